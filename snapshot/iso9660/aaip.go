package iso9660

import (
	"github.com/deltafs/deltafs/internal/base/acl"
	"github.com/deltafs/deltafs/snapshot"
)

// AAIP is the extension in which libisofs stores extended attributes, as names and values
// in turn. The value that has the empty name holds the access control lists.

// The types of an entry of such a list, apart from those in aaipTags.
const (
	aaipTranslation = 0 // It pairs a name with a number, and grants nothing.
	aaipSwitch      = 8 // Its lowest bit says whether the default list follows.
)

var aaipTags = map[byte]acl.Tag{1: acl.Owner, 3: acl.OwningGroup, 5: acl.Mask, 6: acl.Other, 10: acl.User, 12: acl.Group}

// accessLists returns the lists among a record's attributes, and the mode that goes with
// them. If they are damaged, only the owner keeps any rights.
func accessLists(attributes []byte, mode snapshot.Mode) (xattrs []snapshot.Xattr, _ snapshot.Mode) {
	value, found := unnamedValue(attributes)
	lists, sound := parseLists(value)
	if !found || !sound {
		return nil, mode &^ 0o077
	}
	if access := lists[0]; len(access) > 0 {
		// For readers that ignore lists, the record's mode has the owning group's rights in place of the mask.
		group := access.Rights(acl.Mask)
		if len(access) <= 3 {
			group = access.Rights(acl.OwningGroup)
		} else {
			xattrs = append(xattrs, snapshot.Xattr{Name: acl.AccessName, Value: access.Encode()})
		}
		mode = mode&^0o777 | snapshot.Mode(access.Rights(acl.Owner)<<6|group<<3|access.Rights(acl.Other))
	}
	if len(lists[1]) > 0 && mode.Type() == snapshot.TypeDir {
		xattrs = append(xattrs, snapshot.Xattr{Name: acl.DefaultName, Value: lists[1].Encode()})
	}
	return xattrs, mode
}

// unnamedValue returns nil if no attribute has the empty name.
func unnamedValue(attributes []byte) (value []byte, sound bool) {
	var texts [][]byte
	for continues := false; len(attributes) > 0 || continues; {
		if len(attributes) < 2 || len(attributes) < 2+int(attributes[1]) {
			return nil, false
		}
		if !continues {
			texts = append(texts, nil)
		}
		end, last := 2+int(attributes[1]), len(texts)-1
		texts[last] = append(texts[last], attributes[2:end]...)
		continues, attributes = attributes[0]&flagContinues != 0, attributes[end:]
	}
	for ; len(texts) >= 2; texts = texts[2:] {
		if len(texts[0]) == 0 {
			return texts[1], true
		}
	}
	return nil, len(texts) == 0
}

// parseLists returns the access list and the default one.
func parseLists(value []byte) (lists [2]acl.List, sound bool) {
	const hasQualifier, qualifierContinues = 0x08, 0x80
	for current := byte(0); len(value) > 0; {
		head, id := value[0], uint32(0)
		value = value[1:]
		for more := head&hasQualifier != 0; more; {
			if len(value) == 0 || len(value) <= int(value[0]&^qualifierContinues) {
				return lists, false
			}
			end := 1 + int(value[0]&^qualifierContinues)
			for _, b := range value[1:end] {
				id = id<<8 | uint32(b)
			}
			more, value = value[0]&qualifierContinues != 0, value[end:]
		}
		switch kind := head >> 4; {
		case kind == aaipSwitch:
			current = head & 1
		case aaipTags[kind] != 0:
			lists[current] = append(lists[current], acl.Entry{Tag: aaipTags[kind], Perm: uint16(head & 0o7), ID: id})
		case kind != aaipTranslation:
			return lists, false
		}
	}
	return lists, true
}
