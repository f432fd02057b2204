package snapshot

import "github.com/deltafs/deltafs/internal/base/acl"

// PlainMode returns the mode for a copy of a node that cannot have an access control
// list. It gives nobody a right that the list among xattrs denies them.
func PlainMode(attr Attr, xattrs []Xattr) Mode {
	for _, xattr := range xattrs {
		if xattr.Name == acl.AccessName {
			attr.Mode = Mode(acl.Narrow(uint32(attr.Mode), xattr.Value))
		}
	}
	return attr.Mode
}

// IsPublic reports whether everybody may read a regular file, or list and enter a
// directory. Other nodes hold nothing that their directory does not show.
func IsPublic(attr Attr, xattrs []Xattr) bool {
	needed := map[Mode]Mode{TypeRegular: 0o044, TypeDir: 0o055}[attr.Mode.Type()]
	return PlainMode(attr, xattrs)&needed == needed
}

// PlainStat is s.Stat with the node's [PlainMode], as a mount shows it.
func PlainStat(s Snapshot, node Node) (Attr, error) {
	attr, err := s.Stat(node)
	if err != nil || attr.Mode.Type() == TypeSymlink {
		return attr, err
	}
	xattrs, err := s.Xattrs(node)
	attr.Mode = PlainMode(attr, xattrs)
	return attr, err
}
