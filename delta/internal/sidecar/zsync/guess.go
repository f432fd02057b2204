package zsync

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha1"
	"crypto/sha256"
	"io"
	"os"

	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/store/draft"
)

// writeSize bounds the blocks in a row that are written at once.
const writeSize = 256 << 10

// Guess fills a draft of the sidecar's length with the blocks that old files seem to hold.
func (s *Sidecar) Guess(ctx context.Context, d *draft.Draft, olds []string) error {
	guesser := d.Guesser()
	var run []byte
	var start int64
	err := rolling.NewHintFinder(&s.Hints).SearchFiles(ctx, olds, func(block int, data []byte) (err error) {
		if off := int64(block) * int64(s.BlockSize); off != start+int64(len(run)) || len(run) >= writeSize {
			err, run, start = guesser.Guess(run, start), run[:0], off
		}
		run = append(run, data...)
		return err
	})
	return cmp.Or(err, guesser.Guess(run, start))
}

// Describes reports whether the file at path has the sidecar's hash.
func (s *Sidecar) Describes(path string) (bool, error) {
	file, err := os.Open(path)
	if err != nil {
		return false, err
	}
	defer file.Close()
	whole, want := sha256.New(), s.SHA256
	if want == nil {
		whole, want = sha1.New(), s.SHA1
	}
	_, err = io.Copy(whole, file)
	return bytes.Equal(whole.Sum(nil), want), err
}
