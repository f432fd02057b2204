// Package zsync updates a file by the zsync sidecar that lies beside it on a mirror.
// A sidecar is unsigned and its sums are short, so it only ever yields guesses for a
// draft. docs/formats/zsync.md describes the format.
package zsync

import (
	"bytes"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"math/bits"
	"strconv"
	"strings"

	"golang.org/x/crypto/md4" //nolint:staticcheck // The format prescribes it.

	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/internal/base/bounded"
)

const (
	// Suffix follows a file's name in that of its sidecar.
	Suffix = ".zsync"

	// maxSize and maxBlocks allow for a file of 32 GiB in blocks of the usual size.
	maxSize       = 256 << 20
	maxBlocks     = 1 << 23
	maxHeaderSize = 64 << 10
	minBlockSize  = 16
	maxBlockSize  = 16 << 20
	maxURLs       = 8

	magic = "zsync:"
)

// ErrNotSidecar marks a file that is something else.
var ErrNotSidecar = errors.New("not a zsync sidecar")

var strongHashes = map[string]func() hash.Hash{"MD4": md4.New, "MD5": md5.New, "SHA-224": sha256.New224}

// Sidecar describes one file. Nothing in it can be trusted.
type Sidecar struct {
	rolling.Hints
	// Filename is for people. It is never used as a path.
	Filename string
	// URLs say where the file lies. They may be relative to the sidecar.
	URLs []string
	// At least one of these hashes of the whole file is set.
	SHA1, SHA256 []byte
}

// ReadFile reads a local sidecar. Of another kind of file it reads only the start.
func ReadFile(path string) (*Sidecar, error) {
	data, err := bounded.ReadIf(path, maxSize, func(head []byte) bool { return bytes.HasPrefix(head, []byte(magic)) }, ErrNotSidecar)
	if err != nil {
		return nil, err
	}
	sidecar, err := Parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return sidecar, nil
}

// Parse reads a sidecar, which keeps a part of data.
func Parse(data []byte) (*Sidecar, error) {
	if !bytes.HasPrefix(data, []byte(magic)) {
		return nil, ErrNotSidecar
	}
	s := &Sidecar{Hints: rolling.Hints{Length: -1, WeakSize: 4, Strong: md4.New}}
	for rest := data; ; {
		line, after, found := bytes.Cut(rest, []byte("\n"))
		if rest = after; !found || len(data)-len(rest) > maxHeaderSize {
			return nil, fmt.Errorf("its header is cut short, or longer than the limit of %d bytes", maxHeaderSize)
		}
		key, value, _ := strings.Cut(strings.TrimSpace(string(line)), ":")
		if key == "" {
			s.Records = rest
			if err := s.validate(); err != nil {
				return nil, err
			}
			return s, nil
		}
		if err := s.set(key, strings.TrimSpace(value)); err != nil {
			return nil, fmt.Errorf("its line %.100q %w", line, err)
		}
	}
}

var errValue = errors.New("has a value that is damaged or not supported")

// set passes over unknown keys: if one mattered, the file's hash will show it.
func (s *Sidecar) set(key, value string) (err error) {
	valid := true
	switch key {
	case "Filename":
		s.Filename = value
	case "URL":
		if len(s.URLs) < maxURLs {
			s.URLs = append(s.URLs, value)
		}
	case "Blocksize":
		s.BlockSize, err = strconv.Atoi(value)
		valid = s.BlockSize >= minBlockSize && s.BlockSize <= maxBlockSize && bits.OnesCount(uint(s.BlockSize)) == 1
	case "Length":
		s.Length, err = strconv.ParseInt(value, 10, 64)
		valid = s.Length >= 0
	case "Hash-Lengths":
		var run int
		_, err = fmt.Sscanf(value, "%d,%d,%d", &run, &s.WeakSize, &s.StrongSize)
		s.Paired = run == 2
		valid = (run == 1 || run == 2) && s.WeakSize >= 1 && s.WeakSize <= 4 && s.StrongSize >= 1
	case "Strong-Hash-Algorithm":
		s.Strong, valid = strongHashes[strings.ToUpper(value)]
	case "SHA-1":
		s.SHA1, err = hex.DecodeString(value)
		valid = len(s.SHA1) == sha1.Size
	case "File-Hash":
		if digits, ok := strings.CutPrefix(value, "SHA-256:"); ok {
			s.SHA256, err = hex.DecodeString(digits)
			valid = len(s.SHA256) == sha256.Size
		}
	case "Z-Map2", "Recompress":
		return errors.New("belongs to the gzip mode, which is not supported: run zsyncmake with -Z")
	}
	if err != nil || !valid {
		return errValue
	}
	return nil
}

func (s *Sidecar) validate() error {
	switch {
	case s.BlockSize == 0 || s.Length < 0:
		return errors.New("its header lacks Blocksize or Length")
	case s.SHA1 == nil && s.SHA256 == nil:
		return errors.New("its header has no hash of the whole file")
	case s.Length/int64(s.BlockSize) >= maxBlocks:
		return fmt.Errorf("it has more than the limit of %d blocks", maxBlocks)
	case s.StrongSize > s.Strong().Size():
		return fmt.Errorf("its block hashes have %d bytes, which is more than their algorithm gives", s.StrongSize)
	case s.StrongSize == 0:
		s.StrongSize = s.Strong().Size()
	}
	blocks := (s.Length + int64(s.BlockSize) - 1) / int64(s.BlockSize)
	if want := blocks * int64(s.WeakSize+s.StrongSize); int64(len(s.Records)) != want {
		return fmt.Errorf("it has %d bytes of checksums, where a file of %d bytes needs %d", len(s.Records), s.Length, want)
	}
	return nil
}
