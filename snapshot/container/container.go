// Package container finds the filesystem in an image file. It may fill the file, or
// be a SquashFS behind an AppImage's program, in a partition, or at a given offset.
//
// Only a few sectors are read, so the file may still be on a mirror. They are
// untrusted, and nothing in the file is run.
package container

import (
	"errors"
	"fmt"
	"io"

	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/iso9660"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

var (
	// ErrUnsupported marks a file that was recognised, and cannot be mounted.
	ErrUnsupported = errors.New("deltafs mounts only SquashFS and ISO 9660")
	// ErrChoice marks a file that needs a [Choice], or that the given one does not fit.
	ErrChoice = errors.New("the filesystem is not chosen")

	errUnknown = fmt.Errorf("%w, nor an ISO 9660 one", squashfs.ErrNotSquashFS)
)

// Choice says which SquashFS of a file is meant. The zero value takes the only one.
type Choice struct {
	// Offset is where it starts, in bytes.
	Offset int64
	// Partition is the number, from 1, or the GPT name of the partition that holds it.
	Partition string
}

// choiceError matches ErrChoice without repeating its text.
type choiceError struct{ error }

func (choiceError) Is(target error) bool { return target == ErrChoice }

func badChoice(format string, args ...any) error { return choiceError{fmt.Errorf(format, args...)} }

// Location is where a filesystem lies in a file.
type Location struct {
	// Range is the room that the filesystem has. It may use less.
	byterange.Range
	Kind Kind
	// Gaps are the parts of a partitioned file that hold neither a table nor a partition.
	Gaps []byterange.Range
}

// file is an image. It keeps the first error of its source, so that a failed read
// is never taken for a missing mark.
type file struct {
	source io.ReaderAt
	size   int64
	err    error
}

// ReadAt reads only inside the file.
func (f *file) ReadAt(p []byte, off int64) (int, error) {
	if f.err != nil || off < 0 || off > f.size-int64(len(p)) {
		return 0, io.ErrUnexpectedEOF
	}
	n, err := f.source.ReadAt(p, off)
	if n == len(p) {
		return n, nil
	}
	if err != io.EOF { // A wrapped EOF is the source's own failure.
		f.err = err
	}
	return n, err
}

// has reports whether mark lies at off.
func (f *file) has(off int64, mark string) bool {
	found := make([]byte, len(mark))
	_, err := f.ReadAt(found, off)
	return err == nil && string(found) == mark
}

// Find locates the filesystem to mount. Its errors do not name the file.
func Find(source io.ReaderAt, size int64, choice Choice) (Location, error) {
	f := &file{source: source, size: size}
	location, err := f.find(choice)
	if f.err != nil {
		return Location{}, f.err
	}
	return location, err
}

func (f *file) find(choice Choice) (Location, error) {
	if choice.Offset != 0 {
		return f.atOffset(choice.Offset)
	}
	if choice.Partition != "" {
		return f.inChosenPartition(choice.Partition)
	}
	switch kind := f.kindAt(0); kind {
	case SquashFS, ISO9660:
		return Location{Range: byterange.Range{Length: f.size}, Kind: kind}, nil
	case program:
		return f.behindProgram()
	case unknown:
		return f.inOnlyPartition()
	default:
		return Location{}, kind.refusal("it")
	}
}

func (f *file) squashFSFrom(offset int64) Location {
	return Location{Range: byterange.Range{Offset: offset, Length: f.size - offset}, Kind: SquashFS}
}

func (f *file) atOffset(offset int64) (Location, error) {
	if offset < 0 || offset >= f.size {
		return Location{}, badChoice("offset %d lies outside its %d bytes", offset, f.size)
	}
	if kind := f.kindAt(offset); kind != SquashFS {
		return Location{}, badChoice("it holds %s at offset %d, not a SquashFS", kind, offset)
	}
	return f.squashFSFrom(offset), nil
}

// Filesystem is the tree in an image file.
type Filesystem interface {
	snapshot.Snapshot
	// Extents returns the ranges of the image file that a read of a regular file needs.
	Extents(file snapshot.Node) ([]byterange.Range, error)
	// DropCaches releases memory that reading fills again.
	DropCaches()
}

// Open finds the filesystem and reads it on demand.
func Open(source io.ReaderAt, size int64, choice Choice) (tree Filesystem, err error) {
	location, err := Find(source, size, choice)
	switch location.Kind {
	case ISO9660:
		tree, err = iso9660.Open(source, size)
	case SquashFS:
		tree, err = squashfs.OpenAt(source, location.Range)
	}
	if err != nil {
		return nil, err
	}
	return tree, nil
}

// Section returns the filesystem's part of the file.
func (l Location) Section(source io.ReaderAt) io.ReaderAt {
	return io.NewSectionReader(source, l.Offset, l.Length)
}
