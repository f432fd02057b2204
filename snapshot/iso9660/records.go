package iso9660

import (
	"errors"
	"time"

	"github.com/deltafs/deltafs/internal/base/byterange"
)

const (
	// Offsets in a directory record.
	recordAttrBlocks = 1
	recordLocation   = 2
	recordSize       = 10
	recordTime       = 18
	recordFlags      = 25
	recordInterleave = 26
	recordNameLength = 32
	recordName       = 33

	flagDirectory   = 0x02
	flagAssociated  = 0x04
	flagMoreExtents = 0x80
)

var (
	errRecordLength = damaged("a directory record has an impossible length")
	errInterleaved  = errors.New("interleaved files are not supported")
)

// record is a directory record whose lengths have been checked.
type record struct {
	offset     int64 // Of the record itself, in the image.
	identifier []byte
	flags      byte
	extents    []byterange.Range
	mtime      int64
	systemUse  []byte
	rockRidge  rockRidge
	// flaw says why the content cannot be served.
	flaw error
}

// isDot reports whether the record stands for "." or "..".
func (r *record) isDot() bool { return len(r.identifier) == 1 && r.identifier[0] <= 1 }

func (r *record) isDir() bool { return r.flags&flagDirectory != 0 || r.rockRidge.movedTo != 0 }

// extentOf returns the content of a record, without the extended attributes before it.
func (v *volume) extentOf(record []byte) byterange.Range {
	block := int64(le.Uint32(record[recordLocation:])) + int64(record[recordAttrBlocks])
	return byterange.Range{Offset: block * v.blockSize, Length: int64(le.Uint32(record[recordSize:]))}
}

// parseRecord reads the record at the start of data, which lies at offset.
func (v *volume) parseRecord(data []byte, offset int64) (*record, error) {
	if len(data) <= recordName || int(data[0]) > len(data) || int(data[0]) < recordName+int(data[recordNameLength]) {
		return nil, errRecordLength
	}
	data = data[:data[0]]
	nameEnd := recordName + int(data[recordNameLength])
	r := &record{
		offset: offset, identifier: data[recordName:nameEnd], flags: data[recordFlags],
		mtime: shortTime(data[recordTime:]), systemUse: data[min(nameEnd+nameEnd%2, len(data)):],
	}
	// The location of an empty file means nothing, and may be anything.
	if extent := v.extentOf(data); extent.Length > 0 {
		r.extents = []byterange.Range{extent}
	}
	if data[recordInterleave] != 0 && data[recordInterleave+1] != 0 {
		r.flaw = errInterleaved
	}
	if !v.sharesSystemUse {
		return r, nil
	}
	return r, v.readSystemUse(r)
}

// dotRecord returns the record by which the directory at an offset describes itself.
func (v *volume) dotRecord(offset int64) (*record, error) {
	data, err := v.read(byterange.Range{Offset: offset, Length: v.blockSize})
	if err != nil {
		return nil, err
	}
	r, err := v.parseRecord(data, offset)
	if err != nil {
		return nil, err
	}
	if !r.isDot() || !r.isDir() || len(r.extents) == 0 {
		return nil, damaged("no directory starts at byte %d", offset)
	}
	r.extents[0].Offset = offset
	return r, nil
}

const (
	shortTimeSize = 7
	longTimeSize  = 17
)

// shortTime reads a time of seven binary fields. An unset one is 0.
func shortTime(stamp []byte) int64 {
	if stamp[1] == 0 && stamp[2] == 0 {
		return 0
	}
	local := time.Date(1900+int(stamp[0]), time.Month(stamp[1]), int(stamp[2]), int(stamp[3]), int(stamp[4]), int(stamp[5]), 0, time.UTC)
	return inZone(local, stamp[shortTimeSize-1])
}

// longTime reads a time of sixteen digits and a zone. An unset one is 0.
func longTime(stamp []byte) int64 {
	const layout = "20060102150405"
	local, err := time.Parse(layout, string(stamp[:len(layout)]))
	if err != nil {
		return 0
	}
	return inZone(local, stamp[longTimeSize-1])
}

// inZone applies an offset in quarters of an hour, unless no place has it.
func inZone(local time.Time, zone byte) int64 {
	quarters := int64(int8(zone))
	if quarters < -48 || quarters > 56 {
		quarters = 0
	}
	return local.Unix() - quarters*15*60
}
