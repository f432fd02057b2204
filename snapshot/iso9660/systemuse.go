package iso9660

import (
	"bytes"
	"errors"
	"slices"

	"github.com/deltafs/deltafs/internal/base/byterange"
)

const (
	entryHeaderSize = 4 // Two letters, a length and a version.
	xaRecordSize    = 14

	maxContinuations = 256
	// maxContinuationSize is more than the one block that is allowed, because
	// genisoimage puts all of a long link's target in one area.
	maxContinuationSize = 8 * sectorSize
)

// withoutXA drops the CD-ROM XA record that may come first in a system use area.
func withoutXA(area []byte) (rest []byte, found bool) {
	if len(area) < xaRecordSize || string(area[6:8]) != "XA" || startsEntry(area) {
		return area, false
	}
	return area[xaRecordSize:], true
}

// sharingIndicator looks for the SP entry in the system use area of a root's own
// record. That entry says how many bytes to skip in every other record.
func sharingIndicator(area []byte) (skip int, found bool) {
	const indicator = "SP\x07\x01\xbe\xef"
	at := bytes.Index(area, []byte(indicator))
	if at < 0 || len(area) <= at+len(indicator) {
		return 0, false
	}
	return int(area[at+len(indicator)]), true
}

func startsEntry(area []byte) bool {
	isLetter := func(c byte) bool { return 'A' <= c && c <= 'Z' }
	return len(area) >= entryHeaderSize && isLetter(area[0]) && isLetter(area[1]) && (area[3] == 1 || area[3] == 2)
}

// readSystemUse applies the entries of a record and of its continuation areas. Damage
// becomes the record's flaw; only a failure of the source is returned.
func (v *volume) readSystemUse(r *record) error {
	area, hasXA := withoutXA(r.systemUse)
	if !hasXA {
		area = area[min(v.systemUseSkip, len(area)):]
	}
	var seen []byterange.Range
	for {
		next := v.applyEntries(&r.rockRidge, area)
		if next.Length == 0 || slices.Contains(seen, next) {
			return nil
		}
		seen = append(seen, next)
		var err error
		switch {
		case len(seen) > maxContinuations:
			err = damaged("a record has more than %d continuations", maxContinuations)
		case next.Length > maxContinuationSize:
			err = damaged("a CE entry points to %d bytes", next.Length)
		default:
			area, err = v.read(next)
		}
		if errors.Is(err, ErrDamaged) {
			// The lost entries may say that the content is compressed, or is a link.
			r.flaw = err
			return nil
		}
		if err != nil {
			return err
		}
		r.rockRidge.continued += next.Length
	}
}

// applyEntries reads one area up to its end, its terminator or bytes that are no
// entry. It returns the area that continues it, which is empty if there is none.
func (v *volume) applyEntries(rr *rockRidge, area []byte) (next byterange.Range) {
	for len(area) >= entryHeaderSize {
		tag, length := string(area[:2]), int(area[2])
		if tag == "SL" {
			length = linkEntryLength(area)
		}
		if tag == "ST" || length < entryHeaderSize || length > len(area) {
			break
		}
		if body := area[entryHeaderSize:length]; tag == "CE" && len(body) >= 24 {
			block, offset := int64(le.Uint32(body)), int64(le.Uint32(body[8:]))
			next = byterange.Range{Offset: block*v.blockSize + offset, Length: int64(le.Uint32(body[16:]))}
		} else {
			rr.apply(tag, area[3], body)
		}
		area = area[length:]
	}
	return next
}

// linkEntryLength returns the length of the SL entry at the start of area. genisoimage
// writes entries of more than 255 bytes, and stores only the low byte of their length.
func linkEntryLength(area []byte) int {
	stated := int(area[2])
	for at := entryHeaderSize + 1; at <= len(area); at += 2 + int(area[at+1]) {
		rest := area[at:]
		isPadding := len(rest) < 2 || rest[0] == 0 && rest[1] == 0 && len(bytes.TrimLeft(rest, "\x00")) == 0
		if at%256 == stated && (isPadding || startsEntry(rest)) {
			return at
		}
		if isPadding || startsEntry(rest) {
			break
		}
	}
	return stated
}
