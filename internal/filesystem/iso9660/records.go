package iso9660

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// Offsets in a directory record.
	recordAttrSectors = 1
	recordLocation    = 2
	recordSize        = 10
	recordFlags       = 25
	recordInterleave  = 26
	recordNameLength  = 32
	recordName        = 33

	flagAssociated  = 0x04
	flagMoreExtents = 0x80

	maxContinuations = 32
	maxNameLength    = 255
	maxTargetLength  = 4095
)

var (
	le = binary.LittleEndian

	errDamaged = errors.New("the ISO 9660 image is damaged")
)

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", errDamaged, fmt.Sprintf(format, args...))
}

// record is a directory record whose lengths have been checked, with the fields
// that go-diskfs hides or misreads.
type record struct {
	raw     []byte
	extents []Extent
	// continued counts the bytes of its continuation areas.
	continued int64

	name     string // From Rock Ridge; empty if there is none.
	target   string
	rdev     uint32
	mtime    time.Time
	refusal  string // Why the content cannot be served.
	realSize int64  // Of such content.

	attributesLength int    // Of its Rock Ridge mode and owners, or 0.
	sharesProtocol   bool   // Whether it announces system use entries.
	child            uint32 // Where a deep directory has been moved to.
	moved            bool   // Whether this is such a directory, in its hiding place.
	joinsTarget      bool   // Whether the next component of target follows with no slash.
}

func (r *record) identifier() []byte { return r.raw[recordName:][:r.raw[recordNameLength]] }

// isDot reports whether the record stands for "." or "..".
func (r *record) isDot() bool { return len(r.identifier()) == 1 && r.identifier()[0] <= 1 }

// parseRecord reads the record at the start of data.
func (v *volume) parseRecord(data []byte) (*record, error) {
	if len(data) <= recordName || int(data[0]) > len(data) || data[recordNameLength] == 0 || int(data[0]) < recordName+int(data[recordNameLength]) {
		return nil, damaged("a directory record has an impossible length")
	}
	r := &record{raw: data[:data[0]]}
	extent := Extent{
		Offset: (int64(le.Uint32(data[recordLocation:])) + int64(data[recordAttrSectors])) * sectorSize,
		Length: int64(le.Uint32(data[recordSize:])),
	}
	if extent.Length > 0 {
		r.extents = []Extent{extent}
	}
	if data[recordInterleave] != 0 {
		r.refusal, r.realSize = "interleaved", extent.Length
	}
	systemUse := min((recordName+len(r.identifier())+1)&^1, len(r.raw))
	r.sharesProtocol = bytes.HasPrefix(r.raw[systemUse:], []byte("SP"))
	if v.plain {
		r.raw = append([]byte{byte(systemUse)}, r.raw[1:systemUse]...)
		return r, nil
	}
	return r, v.parseSystemUse(r, r.raw[systemUse:])
}

// parseSystemUse reads the entries of area and of its continuations.
func (v *volume) parseSystemUse(r *record, area []byte) error {
	for range maxContinuations {
		var next []byte
		for len(area) >= 4 && area[2] >= 4 {
			if int(area[2]) > len(area) {
				return damaged("a %q entry overruns its record", area[:2])
			}
			tag, body := string(area[:2]), area[4:area[2]]
			area = area[area[2]:]
			var err error
			switch {
			case tag != "CE":
				err = r.apply(tag, body)
			case next != nil:
				err = damaged("a record has two continuations")
			default:
				next, err = v.continuation(body)
				r.continued += int64(len(next))
			}
			if err != nil {
				return err
			}
		}
		if area = next; next == nil {
			return nil
		}
	}
	return damaged("a record has more than %d continuations", maxContinuations)
}

func (v *volume) continuation(body []byte) ([]byte, error) {
	if len(body) < 24 {
		return nil, damaged("a CE entry is too short")
	}
	sector, off, length := int64(le.Uint32(body)), int64(le.Uint32(body[8:])), int64(le.Uint32(body[16:]))
	if sector <= firstDescriptor+1 || length == 0 || length > sectorSize {
		return nil, damaged("a CE entry points to %d bytes in sector %d", length, sector)
	}
	return v.read(Extent{Offset: sector*sectorSize + off, Length: length})
}

var minimumBody = map[string]int{"NM": 1, "SL": 1, "TF": 1, "PN": 16, "CL": 8, "ZF": 12, "Z2": 12}

func (r *record) apply(tag string, body []byte) error {
	if len(body) < minimumBody[tag] {
		return damaged("a %s entry is too short", tag)
	}
	switch tag {
	case "PX":
		r.attributesLength = len(body)
	case "NM":
		if r.name += string(body[1:]); len(r.name) > maxNameLength {
			return damaged("a name is longer than the limit of %d bytes", maxNameLength)
		}
	case "SL":
		return r.extendTarget(body[1:])
	case "TF":
		r.mtime = modificationTime(body[0], body[1:])
	case "PN":
		high, low := le.Uint32(body), le.Uint32(body[8:])
		if r.rdev = low; high != 0 {
			r.rdev = uint32(unix.Mkdev(high, low))
		}
	case "CL":
		r.child = le.Uint32(body)
	case "RE":
		r.moved = true
	case "ZF", "Z2":
		r.refusal, r.realSize = "zisofs-compressed", int64(le.Uint32(body[4:]))
	case "SF":
		r.refusal = "Rock Ridge sparse"
	}
	return nil
}

func (r *record) extendTarget(components []byte) error {
	const continues, current, parent, root = 1, 2, 4, 8
	for len(components) >= 2 {
		flags, end := components[0], 2+int(components[1])
		if end > len(components) {
			return damaged("a link's target overruns its record")
		}
		if r.target != "" && !r.joinsTarget {
			r.target += "/"
		}
		switch {
		case flags&root != 0:
			r.target += "/"
		case flags&parent != 0:
			r.target += ".."
		case flags&current != 0:
			r.target += "."
		default:
			r.target += string(components[2:end])
		}
		if len(r.target) > maxTargetLength {
			return damaged("a link's target is longer than the limit of %d bytes", maxTargetLength)
		}
		r.joinsTarget = flags&(continues|root) != 0
		components = components[end:]
	}
	return nil
}

// modificationTime returns the zero time if a TF entry has none in the short form.
func modificationTime(flags byte, stamps []byte) time.Time {
	const created, modified, longForm, stampSize = 1, 2, 0x80, 7
	at := int(flags&created) * stampSize
	if flags&(modified|longForm) != modified || len(stamps) < at+stampSize {
		return time.Time{}
	}
	s := stamps[at:]
	local := time.Date(1900+int(s[0]), time.Month(s[1]), int(s[2]), int(s[3]), int(s[4]), int(s[5]), 0, time.UTC)
	return local.Add(-time.Duration(int8(s[6])) * 15 * time.Minute)
}

// dotRecord returns the record by which the directory at an offset describes itself.
func (v *volume) dotRecord(offset int64) (*record, error) {
	data, err := v.read(Extent{Offset: offset, Length: sectorSize})
	if err != nil {
		return nil, err
	}
	r, err := v.parseRecord(data)
	if err == nil && (!r.isDot() || len(r.extents) == 0 || r.extents[0].Offset != offset) {
		err = damaged("no directory starts at byte %d", offset)
	}
	return r, err
}
