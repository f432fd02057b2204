package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/tartree"
)

// StandardInput is the Source that stands for an archive on standard input.
const StandardInput = "-"

// Fetched is a version of a mirror, or the tree of an archive.
type Fetched struct {
	Tree snapshot.Snapshot
	// Name, Version and Description are empty for an archive.
	Name, Version, Description string
	// ID is set for a version whose copy may have the same.
	ID string
	// Complete, if set, fetches at once what Tree would fetch as it is read.
	Complete func(ctx context.Context) error
	// Verify, if set, fails if the tree has changed.
	Verify func() error
	Close  func()
}

// openInput returns the source's tree if it is to be read before the mirror is locked, and
// else nil. A version that it fetches gives the request whatever names that lacks.
func (r *Request) openInput(ctx context.Context, formats []Publisher) (input *Fetched, err error) {
	if r.Source == "" && r.Into == "" && r.Amends() {
		r.Source = "the new version"
		return nil, nil
	}
	info, err := os.Stat(r.Source)
	switch {
	case r.SourceIsMirror:
	case r.Source == StandardInput:
		r.Source = "standard input"
		in, out := io.Pipe() // A signal cannot end a read of standard input itself.
		go func() {
			_, err := io.Copy(out, os.Stdin)
			out.CloseWithError(err)
		}()
		defer in.Close()
		defer context.AfterFunc(ctx, func() { out.CloseWithError(ctx.Err()) })()
		return r.readArchive(ctx, in)
	case err != nil:
		return nil, err
	case info.Mode().IsRegular():
		return r.openArchive(ctx, info)
	case r.Name != "" && r.Version != "" || r.indexedMirrorAtSource(ctx, formats) == "":
		return nil, nil
	case r.looksSwapped():
		return nil, r.errSwapped(r.indexedMirrorAtSource(ctx, formats))
	}
	if input, err = r.FetchSource(ctx); err == nil && !r.Amends() {
		r.Name, r.Version, r.Description = cmp.Or(r.Name, input.Name), cmp.Or(r.Version, input.Version), cmp.Or(r.Description, input.Description)
	}
	return input, err
}

// SourceID returns the id of the version that the tree is an exact copy of, if it has one.
func (j *Job) SourceID() string {
	if j.input == nil || j.Amends() || j.source.clamped || len(j.source.view.hidden)+len(j.source.view.modes) > 0 {
		return ""
	}
	return j.input.ID
}

// openArchive returns nil for a file of another kind.
func (r Request) openArchive(ctx context.Context, before os.FileInfo) (*Fetched, error) {
	file, err := os.Open(r.Source)
	if err != nil {
		return nil, err
	}
	input, err := r.readArchive(ctx, io.NewSectionReader(file, 0, before.Size()))
	if err != nil {
		if _ = file.Close(); errors.Is(err, tartree.ErrNotTar) {
			return nil, nil
		}
		return nil, err
	}
	closeTree := input.Close
	input.Close = func() { closeTree(); _ = file.Close() }
	input.Verify = func() error {
		after, err := file.Stat()
		if err == nil && fileimage.LocalID(r.Source, after) != fileimage.LocalID(r.Source, before) {
			return fmt.Errorf("%s changed while it was being read; try again when nothing writes to it", r.Source)
		}
		return err
	}
	return input, nil
}

func (r Request) readArchive(ctx context.Context, in io.Reader) (*Fetched, error) {
	tree, err := tartree.Read(ctx, in)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", r.Source, err)
	}
	return &Fetched{Tree: tree, Close: tree.Close}, nil
}

// indexedMirrorAtSource returns the format of the source directory, if it has a sha512sum.txt of a mirror.
func (r Request) indexedMirrorAtSource(ctx context.Context, formats []Publisher) string {
	probe := &Job{Request: r}
	probe.Mirror = NewDirectory(r.Source)
	if probe.readIndex(ctx) == nil && len(probe.Index.Sums) > 0 {
		all := probe.survey(ctx, formats)
		if i := slices.IndexFunc(all, func(h holding) bool { return len(h.repositories) > 0 && !h.Traits().SelfNamed }); i >= 0 {
			return all[i].name()
		}
	}
	return ""
}
