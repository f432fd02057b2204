// Package bounded reads local files whose size nothing vouches for.
package bounded

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"syscall"
)

// ReadFile is os.ReadFile for a file of at most limit bytes. Its errors name the file.
func ReadFile(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	// A pipe or a device states no size, so the reading is bounded too.
	var size int64
	if info, err := file.Stat(); err == nil {
		size = info.Size()
	}
	if size <= limit {
		data := bytes.NewBuffer(make([]byte, 0, size+bytes.MinRead))
		if _, err := data.ReadFrom(io.LimitReader(file, limit+1)); int64(data.Len()) <= limit {
			return data.Bytes(), err
		}
	}
	return nil, fmt.Errorf("%s: the file is larger than the limit of %d bytes", path, limit)
}

// ReadIf is ReadFile for a file whose first bytes recognises accepts. Any other gives errOther.
func ReadIf(path string, limit int64, recognises func(head []byte) bool, errOther error) ([]byte, error) {
	file, err := Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if !recognises(file.Head()) {
		return nil, errOther
	}
	return ReadFile(path, limit)
}

// File is an open file, up to the size that it had then.
type File struct {
	*io.SectionReader
	io.Closer
}

// Open never waits for a pipe: whatever is not a regular file seems empty.
func Open(path string) (File, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return File{}, err
	}
	content, err := Content(file)
	if err != nil {
		_ = file.Close()
	}
	return File{content, file}, err
}

// Content returns what [Open] would show of a file that is open already.
func Content(file *os.File) (*io.SectionReader, error) {
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return io.NewSectionReader(file, 0, 0), err
	}
	return io.NewSectionReader(file, 0, info.Size()), nil
}

// Head returns enough of the start to tell the file's kind.
func (f File) Head() []byte {
	head := make([]byte, 32)
	n, _ := f.ReadAt(head, 0)
	return head[:n]
}
