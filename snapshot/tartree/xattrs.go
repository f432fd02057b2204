package tartree

import (
	"fmt"
	"maps"
	"os/user"
	"slices"
	"strconv"
	"strings"

	"github.com/deltafs/deltafs/internal/base/acl"
	"github.com/deltafs/deltafs/snapshot"
)

// setXattrs takes extended attributes and access control lists from where GNU tar and libarchive keep them.
func (n *node) setXattrs(records map[string]string) error {
	values := map[string]string{}
	for key, value := range records {
		if name, ok := strings.CutPrefix(key, "SCHILY.xattr."); ok {
			values[name] = value
		}
	}
	for name, key := range map[string]string{acl.AccessName: "SCHILY.acl.access", acl.DefaultName: "SCHILY.acl.default"} {
		if records[key] == "" || values[name] != "" {
			continue
		}
		list, err := parseList(records[key])
		if err != nil {
			return fmt.Errorf("its access control list: %w", err)
		}
		extended := slices.ContainsFunc(list, func(e acl.Entry) bool { return e.Tag == acl.Mask })
		if extended && name == acl.AccessName {
			n.Mode = n.Mode&^0o777 | snapshot.Mode(list.Rights(acl.Owner)<<6|list.Rights(acl.Mask)<<3|list.Rights(acl.Other))
		}
		if extended || name == acl.DefaultName {
			values[name] = string(list.Encode())
		}
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		n.xattrs = append(n.xattrs, snapshot.Xattr{Name: name, Value: []byte(values[name])})
	}
	return nil
}

var tags = map[string]acl.Tag{"user": acl.Owner, "group": acl.OwningGroup, "mask": acl.Mask, "other": acl.Other}

// parseList reads entries such as user:NAME:r-x, which may have the number for NAME as a fourth field.
func parseList(text string) (list acl.List, err error) {
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' || r == '\n' }) {
		line, _, _ = strings.Cut(line, "#")
		fields := strings.Split(strings.TrimSpace(line), ":")
		entry := acl.Entry{Tag: tags[fields[0]]}
		if entry.Tag == 0 || len(fields) < 3 || fields[1] != "" && entry.Tag >= acl.Mask {
			return nil, fmt.Errorf("%.80q is no entry", line)
		}
		for i, right := range "xwr" {
			if strings.ContainsRune(fields[2], right) {
				entry.Perm |= 1 << i
			}
		}
		if who := fields[1]; who != "" {
			if entry.Tag <<= 1; len(fields) > 3 {
				who = fields[3]
			}
			if entry.ID, err = idOf(entry.Tag, who); err != nil {
				return nil, err
			}
		}
		list = list.With(entry)
	}
	return acl.Parse(list.Encode())
}

// idOf takes a name for one of this machine, as tar does.
func idOf(tag acl.Tag, who string) (uint32, error) {
	if id, err := strconv.ParseUint(who, 10, 32); err == nil {
		return uint32(id), nil
	}
	if found, err := user.Lookup(who); err == nil && tag == acl.User {
		return idOf(tag, found.Uid)
	}
	if found, err := user.LookupGroup(who); err == nil && tag == acl.Group {
		return idOf(tag, found.Gid)
	}
	return 0, fmt.Errorf("this machine does not know %.80q", who)
}
