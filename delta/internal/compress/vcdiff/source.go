package vcdiff

import (
	"bytes"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// loadSource returns all of r: from memory if it is less than a window, and
// otherwise mapped from a nameless file in dir, which the kernel can page out.
func loadSource(r io.Reader, dir string) (source []byte, release func(), err error) {
	head, err := readWindow(nil, r)
	if err != nil || len(head) < encodeWindow {
		return head, func() {}, err
	}
	file, err := os.CreateTemp(dir, ".vcdiff-source-")
	if err != nil {
		return nil, nil, err
	}
	defer file.Close()
	if err := os.Remove(file.Name()); err != nil {
		return nil, nil, err
	}
	size, err := io.Copy(file, io.MultiReader(bytes.NewReader(head), r))
	if err != nil {
		return nil, nil, err
	}
	if source, err = unix.Mmap(int(file.Fd()), 0, int(size), unix.PROT_READ, unix.MAP_SHARED); err != nil {
		return nil, nil, &os.PathError{Op: "mmap", Path: file.Name(), Err: err}
	}
	return source, func() { _ = unix.Munmap(source) }, nil
}
