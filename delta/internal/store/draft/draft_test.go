package draft

import (
	"bytes"
	"context"
	"crypto/sha512"
	"errors"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

const size = 64 * pieceSize

// fixture is a file on a mirror, and the directories of an update to it.
type fixture struct {
	*testing.T
	server       *mirror.Server
	content      []byte
	dir, scratch string
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{T: t, server: mirror.New(t, t.TempDir()), content: make([]byte, size), dir: t.TempDir(), scratch: t.TempDir()}
	_, _ = rand.NewChaCha8([32]byte{}).Read(f.content)
	testenv.WriteFile(t, filepath.Join(f.server.Dir, "file"), f.content)
	return f
}

// update starts as a new process would.
func (f *fixture) update() *Update {
	client, err := fetch.New([]string{f.server.URL}, fetch.Options{})
	testenv.Check(f, err)
	f.Cleanup(client.Close)
	sum := sha512.Sum512(f.content)
	return &Update{
		Builder: &fileimage.Builder{Dir: f.dir, Client: client, Spec: fileimage.Spec{File: "file", SHA512: sum[:]}},
		Scratch: func() (string, error) { return f.scratch, nil }, Log: slog.New(slog.DiscardHandler),
	}
}

// expect checks the staged file, and what the mirror has sent for it.
func (f *fixture) expect(u *Update, sent int64) {
	f.Helper()
	if !bytes.Equal(testenv.ReadFile(f, u.Builder.Path()), f.content) || f.server.Bytes() != sent {
		f.Errorf("the file is wrong, or %d bytes were sent, want %d", f.server.Bytes(), sent)
	}
}

func method(guess func(context.Context, *Draft) error) Method {
	return Method{OldSize: size, Guess: guess}
}

func guessing(data []byte, doubts ...Doubt) Method {
	return method(func(_ context.Context, d *Draft) error {
		d.Doubt(doubts...)
		return d.Guesser().Guess(data, 0)
	})
}

func TestWrongGuessesCostBytesButNeverTheResult(t *testing.T) {
	const wrong = 40 * pieceSize
	block := byterange.Range{Offset: wrong - 9999, Length: 10000}
	other := byterange.Range{Length: 10000}
	for name, c := range map[string]struct {
		guess func(content []byte) Method
		sent  int64
	}{
		"right half":    {func(content []byte) Method { return guessing(content[:size/2]) }, size / 2},
		"all wrong":     {func([]byte) Method { return guessing(make([]byte, size)) }, size},
		"doubted first": {func(content []byte) Method { return guessing(flipped(content, wrong), Doubt{Range: block}) }, block.Length + 2*pieceSize},
		"wrong edge": {func(content []byte) Method {
			return guessing(flipped(content, wrong), Doubt{Range: other, Tail: 4}, Doubt{Range: block, Tail: 4})
		}, 4 + block.Length},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			u := f.update()
			if reused, err := u.Try(t.Context(), c.guess(f.content)); err != nil || reused != size-c.sent {
				t.Fatalf("%d bytes were reused: %v", reused, err)
			}
			f.expect(u, c.sent)
		})
	}
}

func flipped(content []byte, at int) []byte {
	content = slices.Clone(content)
	content[at]++
	return content
}

// fetchingSome ends with the result of then.
func fetchingSome(then func() error) Method {
	return method(func(ctx context.Context, d *Draft) error {
		return errors.Join(d.Fetch(ctx, byterange.Range{Offset: 7, Length: size / 4}), then())
	})
}

func TestDownloadKeepsWhatAMethodThatDeclinedHasFetched(t *testing.T) {
	for _, ignoresRange := range []bool{false, true} {
		f := newFixture(t)
		f.server.Set(mirror.Faults{IgnoreRange: ignoresRange})
		u := f.update()
		if _, err := u.Try(t.Context(), fetchingSome(func() error { return Declined("of no use") })); !errors.Is(err, format.ErrDeclined) {
			t.Fatalf("got %v", err)
		}
		_, err := u.Download(t.Context())
		testenv.Check(t, err)
		f.expect(u, size)
	}
}

func TestInterruptedUpdateResumes(t *testing.T) {
	f := newFixture(t)
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := f.update().Try(ctx, fetchingSome(func() error { cancel(); return ctx.Err() })); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	u := f.update()
	_, err := u.Try(t.Context(), guessing(nil))
	testenv.Check(t, err)
	f.expect(u, size)
}

func TestWrongFileOnTheMirrorIsFetchedOnceAndThenNotGuessedAt(t *testing.T) {
	f := newFixture(t)
	testenv.WriteFile(t, filepath.Join(f.server.Dir, "file"), flipped(f.content, 5))
	u := f.update()
	_, err := u.Try(t.Context(), guessing(make([]byte, size/2)))
	_, again := u.Download(t.Context())
	if !errors.Is(err, format.ErrMismatch) || !errors.Is(again, format.ErrMismatch) || f.server.Bytes() > size+4*sampleSize {
		t.Errorf("%d bytes were sent: %v, then %v", f.server.Bytes(), err, again)
	}
	if next := f.update(); !errors.Is(next.Ready(false), format.ErrDeclined) || next.Ready(true) != nil {
		t.Error("the next update must guess only if the user insists")
	}
}
