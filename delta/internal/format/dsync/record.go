package dsync

import (
	"crypto/md5"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/search/rolling"
)

// tag is the type of a record.
type tag uint8

const (
	tagHeader tag = iota
	tagDirMarker
	tagDirStart
	tagDirEnd
	tagFile
	tagSymlink
	tagDevice
	tagDirEntry
	tagFilter
	tagUserMap
	tagGroupMap
	tagHardLink
	tagTrailer
	tagChecksums
	tagAggregate
	tagChecksumsEnd
	tagCount
)

// flags says which optional fields the records of one tag have.
type flags uint32

const (
	hasMode   flags = 1
	hasOwner  flags = 2
	hasMD5    flags = 4
	hasRealID flags = 1
	// specifiedOwner is the written specification's hasOwner for links and devices.
	specifiedOwner flags = 1
)

// knownFlags are the bits that a header may set.
var knownFlags = [tagCount]flags{
	tagDirMarker: hasMode | hasOwner, tagDirStart: hasMode | hasOwner, tagDirEntry: hasMode | hasOwner,
	tagFile: hasMode | hasOwner | hasMD5, tagHardLink: hasMode | hasOwner | hasMD5,
	tagSymlink: specifiedOwner | hasOwner, tagDevice: specifiedOwner | hasOwner,
	tagUserMap: hasRealID, tagGroupMap: hasRealID,
}

const (
	headerSignature  = 0x097e78ab
	trailerSignature = 0x0ba87e79

	// A symlink's compression byte has the length of the prefix that it shares with
	// the previous target, and a bit for a target that ends in the link's name.
	prefixMask = 0x7f
	endsInName = 0x80
)

// header starts a list.
type header struct {
	minor uint16
	// epoch is what the list's times count from.
	epoch int64
	flags []flags
}

func (h *header) equal(other header) bool {
	return h.epoch == other.epoch && slices.Equal(h.flags, other.flags)
}

func (h *header) has(t tag, f flags) bool { return int(t) < len(h.flags) && h.flags[t]&f != 0 }

// hasPerm reports whether records of a tag carry permissions.
func (h *header) hasPerm(t tag) bool { return t == tagDevice || t != tagSymlink && h.has(t, hasMode) }

func (h *header) check() error {
	for t, f := range h.flags[:min(len(h.flags), int(tagCount))] {
		if unknown := f &^ knownFlags[t]; unknown != 0 {
			return fmt.Errorf("unknown flag %#x for tag %d", unknown, t)
		}
	}
	return nil
}

// record is any record after the header. Its tag decides which fields count.
type record struct {
	tag tag
	// name is also a directory's or an aggregate's path, and a filter's pattern.
	name string
	// mtime is in seconds since 1970.
	mtime       int64
	mode        uint16
	user, group uint64
	size        int64
	md5         [md5.Size]byte
	serial      uint64
	target      string
	device      uint64
	exclude     bool
	id, realID  uint64
	blocks      *rolling.Table
}

func (t tag) isFile() bool { return t == tagFile || t == tagHardLink }

func (t tag) isDir() bool { return t == tagDirMarker || t == tagDirStart || t == tagDirEntry }

// isEntry reports whether a tag describes a file, a directory or the like.
func (t tag) isEntry() bool { return t.isFile() || t.isDir() || t == tagSymlink || t == tagDevice }
