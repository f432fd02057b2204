package rebuild

import (
	"bytes"
	"io"
	"slices"

	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/snapshot/container"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

// minPadding is the least unused room that is worth a guess.
const minPadding = 16 << 10

// guessPadding takes the unused room of a disk image to hold zeros, if all of the old
// one's does.
func (u *update) guessPadding(old, header squashfs.Header) error {
	zeros, buffer := make([]byte, 64<<10), make([]byte, 64<<10)
	oldPadding := paddingOf(u.basePlace, old)
	if len(oldPadding) == 0 {
		return nil
	}
	for _, room := range oldPadding {
		for section := io.NewSectionReader(u.base, room.Offset, room.Length); ; {
			n, err := section.Read(buffer)
			if err == io.EOF {
				break
			}
			if err != nil || !bytes.Equal(buffer[:n], zeros[:n]) {
				return nil
			}
		}
	}
	guesser := u.draft.Guesser()
	for _, room := range paddingOf(u.place, header) {
		for at := int64(0); at < room.Length; at += int64(len(zeros)) {
			if err := guesser.Guess(zeros[:min(int64(len(zeros)), room.Length-at)], room.Offset+at); err != nil {
				return err
			}
		}
	}
	return nil
}

// paddingOf returns the parts of a file that lie between partitions, or in the
// filesystem's own and after its end.
func paddingOf(place container.Location, header squashfs.Header) []byterange.Range {
	slack := byterange.Range{Offset: place.Offset + header.BytesUsed, Length: place.Length - header.BytesUsed}
	return slices.DeleteFunc(append(slices.Clone(place.Gaps), slack), func(room byterange.Range) bool { return room.Length < minPadding })
}
