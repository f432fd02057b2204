// Package acl reads and writes POSIX access control lists, in the form that Linux gives
// them as extended attributes.
package acl

import (
	"cmp"
	"encoding/binary"
	"errors"
	"slices"
)

// The extended attributes that hold a file's list, and the list that a directory hands down.
const (
	AccessName  = "system.posix_acl_access"
	DefaultName = "system.posix_acl_default"
)

// Tag says whom an entry is for.
type Tag uint16

// The tags, in the order that a list must have them.
const (
	Owner Tag = 1 << iota
	User
	OwningGroup
	Group
	// Mask bounds the rights of all but Owner and Other. A file's mode shows it as the group's.
	Mask
	Other
)

// Entry gives the bits of one class of a mode to somebody. Only User and Group have an ID.
type Entry struct {
	Tag  Tag
	Perm uint16
	ID   uint32
}

// List is an access control list.
type List []Entry

const (
	version    = 2
	headerSize = 4
	entrySize  = 8
	allRights  = 0o7
)

var le = binary.LittleEndian

// ErrInvalid reports a value that is no list.
var ErrInvalid = errors.New("acl: invalid access control list")

// Parse decodes the value of an extended attribute.
func Parse(value []byte) (list List, err error) {
	if len(value)%entrySize != headerSize || le.Uint32(value) != version {
		return nil, ErrInvalid
	}
	for b := range slices.Chunk(value[headerSize:], entrySize) {
		entry := Entry{Tag(le.Uint16(b)), le.Uint16(b[2:]), le.Uint32(b[4:])}
		if !slices.Contains([]Tag{Owner, User, OwningGroup, Group, Mask, Other}, entry.Tag) || entry.Perm > allRights {
			return nil, ErrInvalid
		}
		list = append(list, entry)
	}
	return list, nil
}

// Of returns the list that means the same as a mode.
func Of(mode uint32) List {
	owner, group, other := uint16(mode>>6&allRights), uint16(mode>>3&allRights), uint16(mode&allRights)
	return List{{Tag: Owner, Perm: owner}, {Tag: OwningGroup, Perm: group}, {Tag: Mask, Perm: group}, {Tag: Other, Perm: other}}
}

// Rights returns those of the first entry with a tag, or none.
func (l List) Rights(tag Tag) uint16 {
	if i := slices.IndexFunc(l, func(e Entry) bool { return e.Tag == tag }); i >= 0 {
		return l[i].Perm
	}
	return 0
}

// With returns a copy in which entry takes the place of any for the same people.
func (l List) With(entry Entry) List {
	return append(slices.DeleteFunc(slices.Clone(l), func(e Entry) bool { return compare(e, entry) == 0 }), entry)
}

func (e Entry) id() uint32 {
	if e.Tag == User || e.Tag == Group {
		return e.ID
	}
	return 1<<32 - 1
}

func compare(a, b Entry) int { return cmp.Or(cmp.Compare(a.Tag, b.Tag), cmp.Compare(a.id(), b.id())) }

// Encode returns the value of an extended attribute.
func (l List) Encode() []byte {
	value := le.AppendUint32(nil, version)
	for _, e := range slices.SortedFunc(slices.Values(l), compare) {
		value = le.AppendUint32(le.AppendUint16(le.AppendUint16(value, uint16(e.Tag)), e.Perm), e.id())
	}
	return value
}

// Narrow returns the widest mode that, with no list, gives nobody a right that mode and the
// encoded list deny them. An invalid list leaves rights to the owner alone.
func Narrow(mode uint32, value []byte) uint32 {
	list, err := Parse(value)
	if err != nil {
		return mode &^ 0o077
	}
	mask, other := mode>>3&allRights, mode&allRights
	for _, e := range list {
		if e.Tag == Mask {
			mask &= uint32(e.Perm)
		}
	}
	group := mask
	for _, e := range list {
		switch rights := uint32(e.Perm); e.Tag {
		case User: // Nothing says whether this user is in the owning group.
			group, other = group&rights, other&rights&mask
		case OwningGroup:
			group &= rights
		case Group:
			other &= rights & mask
		case Other:
			other &= rights
		}
	}
	return mode&^0o077 | group<<3 | other
}
