// Package fileimage builds and opens generations that are one SquashFS or ISO 9660
// file. A generation's directory holds:
//
//	image       the file, with holes while it is lazy; or a link to a local image
//	image.json  its size, its hashes and its name on the mirror; written last
//	chunks      of a complete image, the SHA-256 of every 32 KiB
//	runs        of a rebuilt one, the content that it shares with the image before it
//	slices      of a lazy one, the mirror's hash of every slice, if it has any
//	present     of a lazy one, which slices are here
//	kept        of a lazy one in a bounded cache, the ranges that were prefetched
//
// Either kind is read through package sparse, which fetches again what has rotted.
// A local image is read as it is until it is written to, and a lazy one without slices is checked once complete.
package fileimage

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/base/rawpath"
)

const (
	recordFile  = "image.json"
	chunksFile  = "chunks"
	runsFile    = "runs"
	slicesFile  = "slices"
	presentFile = "present"

	// maxSize bounds an image.
	maxSize = 1 << 42
)

// Spec says which file is wanted. It is checked against the strongest hash that
// is given; with none, the mirror is believed.
type Spec struct {
	// File is its name on the mirror.
	File string `json:"file"`
	// Size is zero if unknown, which a lazy image does not allow.
	Size   int64  `json:"size"`
	SHA512 []byte `json:"sha512,omitempty"`
	SHA256 []byte `json:"sha256,omitempty"`
	SHA1   []byte `json:"sha1,omitempty"`
	// Validator, if set, must be that of every range that is fetched without a hash
	// to check it.
	Validator string `json:"validator,omitempty"`
}

// HasHash reports whether the whole file has a hash to be held to.
func (s Spec) HasHash() bool { return s.SHA512 != nil || s.SHA256 != nil || s.SHA1 != nil }

// kind is how a generation holds its image.
type kind string

const (
	kindComplete kind = "complete"
	kindSliced   kind = "sliced" // Lazy, with a hash for each slice.
	kindRanged   kind = "ranged" // Lazy, with none.
	kindLocal    kind = "local"
)

// record is the content of image.json.
type record struct {
	Spec
	Kind      kind `json:"kind"`
	ChunkSize int  `json:"chunk_size,omitempty"`
}

// directory is a generation's.
type directory string

func (d directory) path(name string) string { return filepath.Join(string(d), name) }

func (d directory) image() string { return d.path(cache.ImageFile) }

func (d directory) readRecord() (rec record, err error) {
	data, err := os.ReadFile(d.path(recordFile))
	if err != nil {
		return rec, err
	}
	if err := json.Unmarshal(data, rawpath.JSON(&rec)); err != nil {
		return rec, fmt.Errorf("%s is damaged: %w", d.path(recordFile), err)
	}
	return rec, nil
}

func (d directory) writeRecord(rec record) error {
	data, err := json.Marshal(rawpath.JSON(rec))
	if err != nil {
		return err
	}
	return durable.WriteFile(d.path(recordFile), append(data, '\n'), 0o600)
}

// writeSums saves a list of hashes, followed by its own SHA-256: a rotten hash
// would otherwise condemn good data for ever.
func (d directory) writeSums(name string, sums []byte) error {
	sum := sha256.Sum256(sums)
	return durable.WriteFile(d.path(name), slices.Concat(sums, sum[:]), 0o600)
}

func (d directory) readSums(name string) ([]byte, error) {
	data, err := os.ReadFile(d.path(name))
	if err != nil {
		return nil, err
	}
	sums := data[:max(0, len(data)-sha256.Size)]
	if sum := sha256.Sum256(sums); !bytes.Equal(sum[:], data[len(sums):]) {
		return nil, fmt.Errorf("%s is damaged", d.path(name))
	}
	return sums, nil
}

func (d directory) remove(names ...string) error {
	for _, name := range names {
		if err := os.Remove(d.path(name)); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	return nil
}

// seal makes the directory a complete generation. The digest is that of its image.
func (d directory) seal(spec Spec, digest *digest) error {
	if err := durable.Sync(d.image()); err != nil {
		return err
	}
	if err := d.writeSums(chunksFile, digest.chunkSums()); err != nil {
		return err
	}
	complete := Spec{File: spec.File, Size: digest.size, SHA512: digest.sha512.Sum(nil)}
	if err := d.writeRecord(record{Spec: complete, Kind: kindComplete, ChunkSize: chunkSize}); err != nil {
		return err
	}
	return d.remove(slicesFile, presentFile)
}
