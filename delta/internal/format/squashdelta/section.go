package squashdelta

import (
	"io"
	"os"
	"syscall"

	"github.com/deltafs/deltafs/delta/internal/format/squashdelta/patchfile"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

// section is an open file of known size.
type section struct {
	*io.SectionReader
	io.Closer
}

// openSection gives an empty section for whatever is not a regular file.
func openSection(path string) (section, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return section{}, err
	}
	content, err := sectionOf(file)
	if err != nil {
		_ = file.Close()
	}
	return section{content, file}, err
}

func sectionOf(file *os.File) (*io.SectionReader, error) {
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return io.NewSectionReader(file, 0, 0), err
	}
	return io.NewSectionReader(file, 0, info.Size()), nil
}

func (s section) head() []byte {
	head := make([]byte, len(squashfs.Magic))
	n, _ := s.ReadAt(head, 0)
	return head[:n]
}

func (s section) isImage() bool { return string(s.head()) == squashfs.Magic }

func (s section) isDelta() bool { return patchfile.HasMagic(s.head()) }
