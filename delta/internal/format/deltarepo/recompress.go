package deltarepo

import (
	"cmp"
	"context"
	"errors"
	"io"
	"iter"
	"path"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/patchdir"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
)

func compressionOf(record repodata.Record) filecodec.Kind {
	return filecodec.KindOfSuffix(path.Ext(record.Location.Href))
}

// recipes yields the settings that may give a record's file. An origin keeps its
// habits, so where the old file has the same compression they must explain it.
func recipes(old stored, record repodata.Record) iter.Seq[filecodec.Recipe] {
	kind := compressionOf(record)
	sample, ok := old.Record(record.Type)
	hasSample := ok && kind != filecodec.Plain && compressionOf(sample) == kind && old.has(record.Type)
	return func(yield func(filecodec.Recipe) bool) {
		for _, recipe := range filecodec.Recipes(kind) {
			if recipe.Available() != nil || hasSample && !recipe.Explains(old.section(record.Type), int64(sample.OpenSize)) {
				continue
			}
			if !yield(recipe) {
				return
			}
		}
	}
}

// canRecompress reports whether deltas stand a chance of giving the file of a type.
func (u *update) canRecompress(t repodata.Type) bool {
	if !t.HoldsPackages() {
		return true
	}
	if _, listed := u.old.Record(t); listed && !u.old.has(t) {
		return false
	}
	record, _ := u.files.Record(t)
	for range recipes(u.old, record) {
		return true
	}
	u.job.Log.Info("this system's libraries cannot compress a file as the origin does, so deltas cannot rebuild it", "file", record.Location.Href)
	return false
}

// recompress stores the file of a record if part gives its very bytes. A file that
// comes out differently is no error: it stays missing, to be downloaded.
func (u *update) recompress(ctx context.Context, record repodata.Record, part patchdir.Part, dir string) error {
	content := u.files.contents[record.Type]
	scratch := patchdir.Scratch{Dir: dir, Limit: min(repodata.ContentLimit(content.Size), cmp.Or(int64(record.OpenSize), repodata.MaxFileSize))}
	if file, ok := part.Whole(); ok {
		if !file.Wrapped && file.Checksum != record.Checksum {
			return nil
		}
		err := u.store.Write(content, file.CopyStored)
		if !isDifference(err) {
			return err
		}
	}
	for recipe := range recipes(u.old, record) {
		err := u.store.Write(content, func(w io.Writer) error { return compress(ctx, w, recipe, record, part, scratch) })
		if errors.Is(err, errOtherContent) || errors.Is(err, treeimage.ErrMissing) {
			break
		}
		if !isDifference(err) {
			return err
		}
	}
	u.job.Log.Info("the deltas do not give the origin's file, so it is downloaded", "file", record.Location.Href)
	return nil
}

var errOtherContent = errors.New("the content differs from the origin's")

func isDifference(err error) bool {
	return errors.Is(err, format.ErrMismatch) || errors.Is(err, treeimage.ErrMissing)
}

// compress writes a part's file. It fails with errOtherContent when no recipe can help.
func compress(ctx context.Context, w io.Writer, recipe filecodec.Recipe, record repodata.Record, part patchdir.Part, scratch patchdir.Scratch) error {
	want := cmp.Or(record.OpenChecksum, &record.Checksum)
	hasher, _ := want.Type.New() // The record is checked.
	compressor, err := recipe.NewWriter(w, int64(record.OpenSize))
	if err != nil {
		return err
	}
	defer compressor.Close()
	if err := part.WriteContent(&boundedWriter{ctx, io.MultiWriter(hasher, compressor), scratch.Limit}, scratch); err != nil {
		return err
	}
	if record.OpenChecksum != nil && hasher.Checksum() != *want {
		return errOtherContent
	}
	return compressor.Close()
}

// boundedWriter ends a long rebuild that is cancelled or outgrows its target.
type boundedWriter struct {
	ctx  context.Context
	w    io.Writer
	left int64
}

func (b *boundedWriter) Write(p []byte) (int, error) {
	if err := b.ctx.Err(); err != nil {
		return 0, err
	}
	if b.left -= int64(len(p)); b.left < 0 {
		return 0, errOtherContent
	}
	return b.w.Write(p)
}
