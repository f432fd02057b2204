package object

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/deltafs/deltafs/internal/base/bounded"
)

// AppendNumbers appends each number as unsigned LEB128.
func AppendNumbers(b []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		b = binary.AppendUvarint(b, n)
	}
	return b
}

// AppendBytes appends a length and then the text.
func AppendBytes[Text string | []byte](b []byte, text Text) []byte {
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

// Decoder reads the fields that all of deltapack's structures are made of. After a
// field that is cut short or over its limit it gives zeros, and [Decoder.End] fails.
type Decoder struct {
	data []byte
	// read counts the bytes taken. Storing a slice for each field would make work for the garbage collector.
	read int
	bad  bool
}

// NewDecoder returns a decoder whose results point into data.
func NewDecoder(data []byte) Decoder { return Decoder{data: data} }

// Require fails the decoder unless ok is true.
func (d *Decoder) Require(ok bool) {
	if !ok {
		d.read, d.bad = len(d.data), true
	}
}

// Failed reports whether a field was cut short or over its limit.
func (d *Decoder) Failed() bool { return d.bad }

// End returns an error, which names the structure, unless all of it was read and was good.
func (d *Decoder) End(structure string) error {
	if d.bad || d.Len() > 0 {
		return Invalid("the %s is malformed or exceeds a limit", structure)
	}
	return nil
}

// Len counts the bytes that are left.
func (d *Decoder) Len() int { return len(d.data) - d.read }

// Number reads an unsigned number.
func (d *Decoder) Number(limit uint64) uint64 {
	n, size := binary.Uvarint(d.data[d.read:])
	if size <= 0 || n > limit {
		d.Require(false)
		return 0
	}
	d.read += size
	return n
}

// Int reads an unsigned number as an int64.
func (d *Decoder) Int(limit int64) int64 { return int64(d.Number(uint64(limit))) }

// Signed reads a zigzag-coded number.
func (d *Decoder) Signed() int64 {
	n := d.Number(1<<64 - 1)
	return int64(n>>1) ^ -int64(n&1)
}

// Count reads the number of items that follow. Each must take at least a byte, so
// the result is safe to allocate for.
func (d *Decoder) Count(limit int) int { return int(d.Number(uint64(min(limit, d.Len())))) }

// Take reads n bytes.
func (d *Decoder) Take(n int) []byte {
	if n > d.Len() {
		d.Require(false)
		return nil
	}
	d.read += n
	return d.data[d.read-n : d.read : d.read]
}

// Bytes reads a length and that many bytes.
func (d *Decoder) Bytes(limit int) []byte { return d.Take(d.Count(limit)) }

// Ref reads what [Ref.Append] wrote.
func (d *Decoder) Ref() Ref {
	ref := Ref{Address: d.address()}
	d.identity(&ref)
	return ref
}

func (d *Decoder) address() Address {
	address := Address(d.Number(MaxAddress))
	d.Require(address.Ordinal() > 0)
	return address
}

func (d *Decoder) identity(ref *Ref) {
	ref.Size = int32(d.Number(MaxSize))
	d.Require(ref.Size > 0)
	copy(ref.Hash[:], d.Take(len(ref.Hash)))
}

// Seal makes a local file of a first line, a body and a checksum.
func Seal(magic string, body []byte) []byte {
	return slices.Concat([]byte(magic), body, binary.LittleEndian.AppendUint32(nil, crc32.ChecksumIEEE(body)))
}

// ReadSealed has decode read all of the body of such a file, which has at most limit bytes.
func ReadSealed(path, magic string, limit int64, decode func(*Decoder)) error {
	data, err := bounded.ReadFile(path, limit)
	if err != nil {
		return err
	}
	body := bytes.TrimPrefix(data[:max(len(data)-crc32.Size, 0)], []byte(magic))
	d := NewDecoder(body)
	d.Require(bytes.Equal(data, Seal(magic, body)))
	if decode(&d); d.End("file") != nil {
		return fmt.Errorf("%s is damaged", path)
	}
	return nil
}
