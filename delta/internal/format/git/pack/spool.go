package pack

import (
	"errors"
	"io"
	"slices"
)

// SpoolMemory is how many bytes of objects are held before any is written to the [File].
const SpoolMemory = 4 << 20

// ErrNoRoom reports that the objects need a [File], and none was given.
var ErrNoRoom = errors.New("the objects do not fit in memory")

// File takes the unpacked objects. It starts empty.
type File interface {
	io.Writer
	io.ReaderAt
}

// spool is a buffered file that can be read while it grows.
type spool struct {
	file    File
	flushed int64
	buf     []byte
}

func (s *spool) size() int64 { return s.flushed + int64(len(s.buf)) }

func (s *spool) Write(p []byte) (int, error) {
	const smallSpool = 128 << 10
	if len(s.buf)+len(p) > SpoolMemory {
		if s.file == nil {
			return 0, ErrNoRoom
		}
		if _, err := s.file.Write(s.buf); err != nil {
			return 0, err
		}
		s.flushed, s.buf = s.size(), s.buf[:0]
	}
	if len(s.buf)+len(p) > smallSpool {
		s.buf = slices.Grow(s.buf, SpoolMemory-len(s.buf)) // Once, in place of many copies.
	}
	s.buf = append(s.buf, p...)
	return len(p), nil
}

// ReadAt must be given a range that was written.
func (s *spool) ReadAt(p []byte, off int64) (int, error) {
	inFile := min(max(s.flushed-off, 0), int64(len(p)))
	if inFile > 0 {
		if n, err := s.file.ReadAt(p[:inFile], off); int64(n) < inFile {
			return n, err
		}
	}
	copy(p[inFile:], s.buf[max(off-s.flushed, 0):])
	return len(p), nil
}
