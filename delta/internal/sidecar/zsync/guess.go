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
	finder := rolling.NewHintFinder(&s.Hints)
	w := &runWriter{guesser: d.Guesser()}
	found := func(block int, _ int64, data []byte) error { return w.add(data, int64(block)*int64(s.BlockSize)) }
	for _, path := range olds {
		// An old file that cannot be read only saves nothing.
		if old, err := os.Open(path); err == nil {
			_ = finder.Search(ctx, old, found)
			_ = old.Close()
		}
		if err := cmp.Or(w.flush(), ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// runWriter joins neighbouring guesses, and keeps the first error.
type runWriter struct {
	guesser *draft.Guesser
	off     int64
	run     []byte
	err     error
}

func (w *runWriter) add(data []byte, off int64) error {
	if off != w.off+int64(len(w.run)) || len(w.run) >= writeSize {
		w.err, w.off = w.flush(), off
	}
	w.run = append(w.run, data...)
	return w.err
}

func (w *runWriter) flush() error {
	if w.err == nil {
		w.err = w.guesser.Guess(w.run, w.off)
	}
	w.run = w.run[:0]
	return w.err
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
