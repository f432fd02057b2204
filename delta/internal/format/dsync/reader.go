package dsync

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/search/rolling"
)

const (
	// maxListSize holds some four million files, or the checksums of 200 GB.
	maxListSize = 512 << 20
	maxString   = 8192
)

var (
	le = binary.LittleEndian

	magic = le.AppendUint32([]byte{byte(tagHeader)}, headerSignature)

	errNotAList = errors.New("not a dsync list")
	errCutShort = errors.New("the list is cut short: it has no trailer")
)

// reader decodes a list. After its first error, all fields read as zero.
type reader struct {
	header
	// order is little-endian from dsync-flist, and big-endian by the written specification.
	order    binary.ByteOrder
	data     []byte
	at       int
	err      error
	previous string // symlink target
	// storedLink is the length of the latest symlink's text as stored.
	storedLink int
}

// byteOrderOf returns nil for data that does not start like a list.
func byteOrderOf(data []byte) binary.ByteOrder {
	for _, order := range []binary.ByteOrder{le, binary.BigEndian} {
		if len(data) >= len(magic) && tag(data[0]) == tagHeader && order.Uint32(data[1:]) == headerSignature {
			return order
		}
	}
	return nil
}

func newReader(data []byte) (*reader, error) {
	r := &reader{data: data, at: len(magic), order: byteOrderOf(data)}
	if r.order == nil {
		return nil, errNotAList
	}
	if major := r.order.Uint16(r.take(2)); major != 0 {
		return nil, fmt.Errorf("dsync lists of major version %d are not supported", major)
	}
	r.minor, r.epoch = r.order.Uint16(r.take(2)), int64(r.bounded(1<<40, "the epoch"))
	for range r.take(1)[0] {
		r.flags = append(r.flags, flags(r.order.Uint32(r.take(4))))
	}
	if err := cmp.Or(r.err, r.check()); err != nil {
		return nil, err
	}
	r.settleOwnerBit()
	return r, nil
}

// settleOwnerBit decides what bit 0 means on links and devices. By the written
// specification, of version 0.0, it announces their owners; to dsync-flist, whose
// lists say 0.1, it means nothing. The version decides unless the records cannot be
// read that way.
func (r *reader) settleOwnerBit() {
	specified := *r
	specified.flags = slices.Clone(r.flags)
	for _, t := range []tag{tagSymlink, tagDevice} {
		if r.has(t, specifiedOwner) {
			specified.flags[t] |= hasOwner
		}
	}
	if slices.Equal(specified.flags, r.flags) {
		return
	}
	reads := func(trial reader) bool { return trial.each(func(*record) error { return nil }) == nil }
	if (r.minor == 0 || !reads(*r)) && reads(specified) {
		r.flags = specified.flags
	}
}

func (r *reader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
	r.at = len(r.data)
}

var zeros [maxString]byte

// take returns the next n bytes, n being at most maxString.
func (r *reader) take(n int) []byte {
	if n > len(r.data)-r.at {
		r.fail(errCutShort)
		return zeros[:n]
	}
	r.at += n
	return r.data[r.at-n : r.at]
}

func (r *reader) number() uint64 {
	n, size := binary.Uvarint(r.data[r.at:])
	switch {
	case size == 0:
		r.fail(errCutShort)
	case size < 0:
		r.fail(errors.New("a number overflows 64 bits"))
	default:
		r.at += size
	}
	return n
}

func (r *reader) bounded(limit uint64, what string) uint64 {
	n := r.number()
	if n > limit {
		r.fail(fmt.Errorf("%s is %d, above the limit of %d", what, n, limit))
		return 0
	}
	return n
}

func (r *reader) text() string {
	return string(r.take(int(r.bounded(maxString, "the length of a name"))))
}

func (r *reader) size() int64 { return int64(r.bounded(math.MaxInt64, "a size")) }

// each visits the records up to and including the trailer. A record is valid only
// during its visit.
func (r *reader) each(visit func(*record) error) error {
	var rec record
	for rec.tag != tagTrailer {
		if err := r.next(&rec); err != nil {
			return err
		}
		if err := visit(&rec); err != nil {
			return err
		}
	}
	return nil
}

func (r *reader) next(rec *record) error {
	start := r.at
	*rec = record{tag: tag(r.take(1)[0])}
	if r.decode(rec); r.err != nil {
		return fmt.Errorf("at byte %d: %w", start, r.err)
	}
	return nil
}

func (r *reader) decode(rec *record) {
	switch rec.tag {
	case tagDirMarker, tagDirStart, tagDirEntry, tagFile, tagHardLink, tagSymlink, tagDevice:
		r.decodeEntry(rec)
	case tagDirEnd, tagChecksumsEnd:
	case tagFilter:
		kind := r.take(1)[0]
		if kind != 1 && kind != 2 {
			r.fail(fmt.Errorf("unknown kind of filter %d", kind))
		}
		rec.exclude, rec.name = kind == 2, r.text()
	case tagUserMap, tagGroupMap:
		if rec.id = r.number(); r.has(rec.tag, hasRealID) {
			rec.realID = r.number()
		}
		rec.name = r.text()
	case tagChecksums:
		rec.blocks = r.checksums()
	case tagAggregate:
		rec.name = r.text()
	case tagTrailer:
		if r.order.Uint32(r.take(4)) != trailerSignature {
			r.fail(errors.New("the trailer is wrong"))
		}
	case tagHeader:
		r.fail(errors.New("a second header"))
	default:
		r.fail(fmt.Errorf("unknown tag %d", rec.tag))
	}
}

func (r *reader) decodeEntry(rec *record) {
	rec.mtime = r.epoch + int64(int32(r.order.Uint32(r.take(4))))
	if rec.tag == tagHardLink {
		rec.serial = r.number()
	}
	if r.hasPerm(rec.tag) {
		rec.mode = r.order.Uint16(r.take(2))
	}
	if r.has(rec.tag, hasOwner) {
		rec.user, rec.group = r.number(), r.number()
	}
	if rec.tag == tagDevice {
		rec.device = r.number()
	}
	rec.name = r.text()
	switch {
	case rec.tag.isFile():
		if rec.size = r.size(); r.has(rec.tag, hasMD5) {
			copy(rec.md5[:], r.take(len(rec.md5)))
		}
	case rec.tag == tagSymlink:
		compression := r.take(1)[0]
		shared, stored := int(compression&prefixMask), r.text()
		if shared > len(r.previous) {
			r.fail(fmt.Errorf("link %q shares %d bytes with a previous target of %d", rec.name, shared, len(r.previous)))
			return
		}
		if rec.target = r.previous[:shared] + stored; compression&endsInName != 0 {
			rec.target += rec.name
		}
		r.previous, r.storedLink = rec.target, len(stored)
	}
}

func (r *reader) checksums() *rolling.Table {
	blockSize, size := r.size(), r.size()
	if blockSize == 0 {
		r.fail(errors.New("the block size is 0"))
		return nil
	}
	blocks := size / blockSize
	if size%blockSize > 0 {
		blocks++
	}
	if blocks > int64(len(r.data)-r.at)/rolling.SumSize {
		r.fail(errCutShort)
		return nil
	}
	start := r.at
	r.at += int(blocks) * rolling.SumSize
	return &rolling.Table{Algorithm: rolling.RsyncMD4, BlockSize: int(blockSize), Length: size, Sums: r.data[start:r.at]}
}
