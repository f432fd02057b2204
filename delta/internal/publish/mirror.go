package publish

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/durable"
)

// Mirror is where published files lie: a directory, or a prefix in object storage.
// Names are relative and slash-separated. It is safe for concurrent use.
type Mirror interface {
	// String names the mirror in messages.
	fmt.Stringer
	// Lock creates the mirror if need be, and keeps other publishers out until it is closed.
	// A directory that it has created is then removed if it is still empty.
	Lock(ctx context.Context) (io.Closer, error)
	// Open returns an error matching fs.ErrNotExist for a file that is not there.
	Open(ctx context.Context, name string) (bounded.File, error)
	// List returns the files directly in dir, which is "." for the top. A missing one has none.
	List(ctx context.Context, dir string) ([]Entry, error)
	// Create starts a file that is to take, or replace, name.
	Create(name string) (Draft, error)
	// Remove does nothing if the file is not there. A name that ends in a slash is a
	// directory, which stays unless it is empty.
	Remove(ctx context.Context, name string) error
}

// Entry is a file of a mirror.
type Entry struct {
	Name string `json:"name"`
	Size int64  `json:"size"`
}

// Draft is a new file that clients cannot see yet.
type Draft interface {
	// Content is a local file to write and read.
	Content() *os.File
	// Commit gives the content its name, durably and in one step. Where Lock cannot be
	// relied on, it refuses to replace a file that has changed since Open.
	Commit(ctx context.Context) error
	// Discard does nothing after Commit, so it can be deferred.
	Discard()
}

// Locate names a file of the mirror in messages. For a [Directory] that is its path.
func Locate(mirror Mirror, name string) string {
	return strings.TrimSuffix(mirror.String(), "/") + "/" + name
}

// ReadFile returns the content of a file of at most limit bytes.
func ReadFile(ctx context.Context, mirror Mirror, name string, limit int64) ([]byte, error) {
	file, err := mirror.Open(ctx, name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if file.Size() > limit {
		return nil, fmt.Errorf("%s is larger than the limit of %d bytes", Locate(mirror, name), limit)
	}
	data := make([]byte, file.Size())
	_, err = io.ReadFull(file, data)
	return data, err
}

// readOptional returns nil for a file that is not there.
func readOptional(ctx context.Context, mirror Mirror, name string, limit int64) ([]byte, error) {
	data, err := ReadFile(ctx, mirror, name, limit)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}

// NewDraft returns a draft with the content that write gives it.
func NewDraft(mirror Mirror, name string, write func(out *os.File) error) (Draft, error) {
	draft, err := mirror.Create(name)
	if err != nil {
		return nil, err
	}
	if err := write(draft.Content()); err != nil {
		draft.Discard()
		return nil, durable.UnderFinalName(err, Locate(mirror, name))
	}
	return draft, nil
}

func writing(data []byte) func(*os.File) error {
	return func(out *os.File) error {
		// A larger write has the kernel find and clear huge pages, which can cost more than all the rest.
		for piece := range slices.Chunk(data, 128<<10) {
			if _, err := out.Write(piece); err != nil {
				return err
			}
		}
		return nil
	}
}

// WriteFile gives a file its content and its name at once. That suits a file that no
// client reads before an index leads to it; others go through [Job.Add].
func WriteFile(ctx context.Context, mirror Mirror, name string, data []byte) error {
	draft, err := NewDraft(mirror, name, writing(data))
	if err != nil {
		return err
	}
	defer draft.Discard()
	return draft.Commit(ctx)
}
