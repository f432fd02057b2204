package publish

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
	"github.com/deltafs/deltafs/snapshot/iso9660"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

// source is the directory or the image that a job publishes.
type source struct {
	view *view
	// Of dir and image, one is set.
	dir   *dirtree.Tree
	image io.Reader
	// opened is before anything was read.
	opened time.Time
	// clamped is set if the view has changed any time.
	clamped bool
	verify  func() error
}

// Tree returns what is to be published. It is there from [Plan.Check] on.
func (j *Job) Tree() snapshot.Snapshot { return j.source.view }

// VerifyTree fails unless all that was read of the tree is one state of it. The pipeline
// asks after [Plan.Write], unless the format has asked.
func (j *Job) VerifyTree() error { return j.source.verify() }

// InPlace reports whether the source is the mirror itself, in a format that allows that.
func (j *Job) InPlace() bool { return j.inPlace(j.publisher) }

func (r Request) inPlace(publisher Publisher) bool {
	return publisher.Traits().InPlace && durable.SameFile(r.Source, r.Directory())
}

// withSource opens the paths of the source that keep accepts, and fails if they change during use.
func (j *Job) withSource(ctx context.Context, plan Plan, keep dirtree.Filter, use func() error) (err error) {
	j.source = source{opened: time.Now(), verify: func() error { return nil }}
	if info, err := os.Stat(j.Source); err != nil || !info.IsDir() {
		return fileimage.WithImage(j.Source, func(image io.Reader, tree snapshot.Snapshot) error {
			j.source.image, j.source.view = image, newView(tree)
			if err := j.source.view.filter(keep); err != nil {
				return fmt.Errorf("%s: %w", j.Source, err)
			}
			return use()
		})
	}
	if !j.InPlace() {
		if j.Directory() != "" && !plan.Checksummed && dirtree.Contains(j.Source, j.Directory()) {
			return fmt.Errorf("the mirror %s lies inside the tree %s: choose a directory outside it", j.Mirror, j.Source)
		}
		if name := j.mirrorAtSource(ctx, plan); name != "" {
			return fmt.Errorf("%s is a %s mirror, not a tree: give the tree first and the mirror second, or mount this mirror and publish the mount", j.Source, name)
		}
	}
	if j.source.dir, err = dirtree.OpenFiltered(j.Source, keep); err != nil {
		return err
	}
	if j.source.view = newView(j.source.dir); !plan.Checksummed {
		j.source.verify = sync.OnceValue(j.source.dir.Verify)
	}
	if err := use(); err != nil {
		return err
	}
	return j.VerifyTree()
}

// mirrorAtSource returns the format of the mirror that the source directory is, if it is one.
// An RPM mirror is also a repository, and stands for its version unless it would replace a plain one.
func (j *Job) mirrorAtSource(ctx context.Context, plan Plan) string {
	probe := &Job{Request: j.Request}
	probe.Mirror = NewDirectory(j.Source)
	if plan.Selects(sumfile.Name, snapshot.TypeRegular) && probe.readIndex(ctx) == nil && len(probe.Index.Sums) > 0 {
		all := probe.survey(ctx, j.formats)
		if i := slices.IndexFunc(all, func(h holding) bool { return len(h.repositories) > 0 && !h.Traits().SelfNamed }); i >= 0 {
			return all[i].name()
		}
	}
	has := func(dir, name string) bool {
		_, err := os.Stat(filepath.Join(dir, name))
		return name != "" && err == nil
	}
	for _, format := range j.formats {
		own, name := format.Traits().OwnIndex, format.Describe().Name
		if !has(j.Source, own.History) {
			continue
		}
		if name != j.report.Format && plan.Selects(filepath.Dir(own.History), snapshot.TypeDir) ||
			name == j.report.Format && has(j.Directory(), own.Name) && !has(j.Directory(), own.History) {
			return name
		}
	}
	return ""
}

// CheckCompression is for a format that publishes SquashFS images.
func (j *Job) CheckCompression() error {
	_, err := j.squashFSOptions()
	return err
}

func (j *Job) squashFSOptions() (options squashfs.Options, err error) {
	options.Warn = func(message string) { j.Log.Warn(message) }
	if j.Compression != "" {
		options.Compression, err = squashfs.ParseCompression(j.Compression)
	}
	return options, err
}

// WriteSquashFS fills out with the image of the tree. previous, which may be nil, is an
// earlier image to take unchanged blocks from. A SquashFS source is copied where that serves.
func (j *Job) WriteSquashFS(ctx context.Context, out *os.File, previous *squashfs.Reader) error {
	options, err := j.squashFSOptions()
	if err != nil {
		return err
	}
	reader, isSquashFS := j.source.view.Snapshot.(*squashfs.Reader)
	if isSquashFS && len(j.source.view.hidden) == 0 && !j.source.clamped &&
		(options.Compression == 0 || options.Compression == reader.Header().Compression.Kind) {
		return j.CopyImage(ctx, out)
	}
	options.Previous = previous
	_, err = squashfs.Write(ctx, out, j.Tree(), options)
	return err
}

// IsWholeISO reports whether the source is an ISO 9660 image of which nothing is left out.
func (j *Job) IsWholeISO() bool {
	_, isISO := j.source.view.Snapshot.(*iso9660.Reader)
	return isISO && len(j.source.view.hidden) == 0
}

// CopyImage fills out with the source, an image of any kind, if that is sound.
func (j *Job) CopyImage(ctx context.Context, out *os.File) error {
	if err := fileimage.CheckImage(ctx, j.source.view.Snapshot); err != nil {
		return err
	}
	_, err := io.Copy(out, j.source.image)
	return err
}
