// Package slicedump reads and writes slicesync's dumps: the hashes of a file's slices,
// published beside it. docs/formats/slicesync.md describes them.
//
// A dump gives a route for the images of any mirror, and a plain tool for any file.
package slicedump

import (
	"bytes"
	"crypto/sha1"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

const (
	// MaxDumpSize holds some 4.6 million slices.
	MaxDumpSize = 128 << 20
	maxFileSize = 1 << 42

	dumpDir    = ".slicesync"
	dumpSuffix = ".slicesync"

	dumpVersion  = "1"
	sliceHashing = "adler32+md5"
	sha1Prefix   = "sha1: "
	// sliceLine is the length of a slice's line, with its end.
	sliceLine = 29
)

var headerKeys = [...]string{"Version", "Filename", "Slice", "Slice Hashing", "Length"}

// ErrNoDump reports a file of another kind.
var ErrNoDump = errors.New("not a slicesync dump")

// Dump describes one file.
type Dump struct {
	// Filename is for people. It is never used as a path.
	Filename string
	rolling.Table
	SHA1 [sha1.Size]byte
}

// DumpName returns where the dump of a file lies. Both names are relative to the
// base of the served tree.
func DumpName(file string) string { return path.Join(dumpDir, file) + dumpSuffix }

// SliceFor chooses the slice size for a file that is updated or read in parts.
// Small slices save transfer, and cost 29 bytes of dump each.
func SliceFor(size int64) int {
	slice := 4 << 10
	for slice < 1<<20 && int64(slice)*int64(slice) < 2*size {
		slice *= 2
	}
	return slice
}

// NewDump reads a file to its end and describes it.
func NewDump(filename string, slice int, file io.Reader) (*Dump, error) {
	if strings.Contains(filename, "\n") {
		return nil, errors.New("a dump cannot hold a name with a line break")
	}
	whole := sha1.New()
	table, err := rolling.Compute(rolling.AdlerMD5, slice, io.TeeReader(file, whole))
	if err != nil {
		return nil, err
	}
	if table.Blocks() > MaxDumpSize/sliceLine-100 {
		return nil, fmt.Errorf("slices of %d bytes make a dump above the limit of %d bytes; choose larger ones", slice, MaxDumpSize)
	}
	return &Dump{Filename: filename, Table: *table, SHA1: [sha1.Size]byte(whole.Sum(nil))}, nil
}

// Encode returns the dump as the reference implementation writes it.
func (d *Dump) Encode() []byte {
	text := make([]byte, 0, 200+len(d.Filename)+d.Blocks()*sliceLine)
	values := [...]string{dumpVersion, d.Filename, strconv.Itoa(d.BlockSize), sliceHashing, strconv.FormatInt(d.Length, 10)}
	for i, key := range headerKeys {
		text = fmt.Appendf(text, "%s: %s\n", key, values[i])
	}
	for sum := range slices.Chunk(d.Sums, rolling.SumSize) {
		text = append(base64.StdEncoding.AppendEncode(text, sum), '\n')
	}
	if d.Length > 0 {
		text = fmt.Appendf(text, "%s%x\n", sha1Prefix, d.SHA1)
	}
	return text
}

// ParseDump reads a dump, whatever its line ends and encoding.
func ParseDump(data []byte) (*Dump, error) {
	if textfile.IsHTML(data) {
		return nil, fmt.Errorf("%w but an HTML page", ErrNoDump)
	}
	p := dumpParser{rest: textfile.Decode(data)}
	if !startsLikeDump(p.rest) {
		return nil, ErrNoDump
	}
	dump := &Dump{}
	for _, step := range []func(*Dump) error{p.header, p.slices, p.trailer} {
		if err := step(dump); err != nil {
			return nil, fmt.Errorf("line %d: %w", p.line, err)
		}
	}
	return dump, nil
}

func startsLikeDump(text []byte) bool { return bytes.HasPrefix(text, []byte(headerKeys[0]+":")) }

type dumpParser struct {
	rest []byte
	line int
}

func (p *dumpParser) next() (line []byte) {
	p.line++
	line, p.rest, _ = bytes.Cut(p.rest, []byte{'\n'})
	return line
}

func (p *dumpParser) header(dump *Dump) error {
	for _, key := range headerKeys {
		value, found := strings.CutPrefix(string(p.next()), key+":")
		if !found {
			return fmt.Errorf("the %s line is missing", key)
		}
		trimmed := strings.TrimSpace(value)
		number, notNumber := strconv.ParseInt(trimmed, 10, 64)
		switch {
		case key == "Version" && trimmed != dumpVersion:
			return fmt.Errorf("dump version %.20q is not supported", trimmed)
		case key == "Slice Hashing" && trimmed != sliceHashing:
			return fmt.Errorf("slice hashing %.40q is not supported", trimmed)
		case key == "Slice" && (notNumber != nil || number < 1 || number > rolling.MaxBlockSize):
			return fmt.Errorf("slice size %.20q is not between 1 and %d", trimmed, rolling.MaxBlockSize)
		case key == "Length" && (notNumber != nil || number < 0 || number > maxFileSize):
			return fmt.Errorf("length %.20q is not between 0 and %d", trimmed, int64(maxFileSize))
		case key == "Filename":
			dump.Filename = strings.TrimPrefix(value, " ")
		case key == "Slice":
			dump.BlockSize = int(number)
		case key == "Length":
			dump.Length = number
		}
	}
	return nil
}

func (p *dumpParser) slices(dump *Dump) error {
	count := (dump.Length + int64(dump.BlockSize) - 1) / int64(dump.BlockSize)
	dump.Sums = make([]byte, 0, min(count, int64(len(p.rest)/sliceLine))*rolling.SumSize)
	for i := range count {
		line := bytes.TrimSpace(p.next())
		switch {
		case bytes.HasPrefix(line, []byte("Error:")):
			return fmt.Errorf("the publisher could not read its file: %.100q", line)
		case len(line) == 0 || bytes.HasPrefix(line, []byte(sha1Prefix)):
			return fmt.Errorf("the dump ends after %d of %d slices", i, count)
		}
		var err error
		if dump.Sums, err = base64.StdEncoding.AppendDecode(dump.Sums, line); err != nil || int64(len(dump.Sums)) != (i+1)*rolling.SumSize {
			return fmt.Errorf("%.40q is no slice hash", line)
		}
	}
	return dump.Validate()
}

func (p *dumpParser) trailer(dump *Dump) error {
	line := bytes.TrimSpace(p.next())
	digits, found := bytes.CutPrefix(line, []byte(sha1Prefix))
	sum, err := hex.AppendDecode(nil, digits)
	switch {
	case len(line) == 0 && dump.Length == 0:
		dump.SHA1 = sha1.Sum(nil)
	case !found || err != nil || len(sum) != sha1.Size:
		return fmt.Errorf("the sha1 line must follow %d slices", dump.Blocks())
	default:
		dump.SHA1 = [sha1.Size]byte(sum)
	}
	if len(bytes.TrimSpace(p.rest)) > 0 {
		return errors.New("text follows the end of the dump")
	}
	return nil
}

// ReadFile reads the dump at path.
func ReadFile(path string) (*Dump, error) {
	data, err := bounded.ReadIf(path, MaxDumpSize, func(head []byte) bool { return startsLikeDump(textfile.Decode(head)) }, ErrNoDump)
	if err != nil {
		return nil, err
	}
	return ParseDump(data)
}
