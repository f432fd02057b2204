package publish

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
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

// source is the tree that a job publishes.
type source struct {
	view *view
	// Of dir and image, one is set if the view is of that alone.
	dir   *dirtree.Tree
	image io.Reader
	// file is the name in dir of a source that is one plain file.
	file string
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

// CloseTree verifies the tree and frees its memory, for a format that has read all that it needs.
func (j *Job) CloseTree() error {
	err := j.VerifyTree()
	j.source.view.Snapshot, j.source.dir = nil, nil
	return err
}

// InPlace reports whether the source is the mirror itself, in a format that allows that.
func (j *Job) InPlace() bool { return j.inPlace(j.publisher) }

func (r Request) inPlace(publisher Publisher) bool {
	return publisher.Traits().InPlace && !r.SourceIsMirror && !r.Amends() && durable.SameFile(r.Source, r.Directory())
}

// withSource opens the paths of the source that keep accepts, and fails if they change during use.
func (j *Job) withSource(ctx context.Context, plan Plan, keep dirtree.Filter, use func() error) (err error) {
	j.source = source{opened: time.Now(), verify: func() error { return nil }}
	useTree := func(tree snapshot.Snapshot) error {
		j.source.view = j.sourceView(tree)
		if err := j.source.view.filter(keep); err != nil {
			return fmt.Errorf("%s: %w", j.Source, err)
		}
		return use()
	}
	dir := j.Source
	switch info, err := os.Stat(j.Source); {
	case j.input != nil:
	case j.Into != "" && err == nil && info.Mode().IsRegular() && !isImage(j.Source):
		if dir, err = filepath.EvalSymlinks(j.Source); err != nil {
			return err
		}
		dir, j.source.file = filepath.Dir(dir), filepath.Base(dir)
	case err != nil || !info.IsDir():
		return fileimage.WithImage(j.Source, func(image io.Reader, tree snapshot.Snapshot) error {
			j.source.image = image
			return useTree(tree)
		})
	case j.InPlace():
	default:
		if name := j.mirrorAtSource(ctx, plan); name != "" {
			if j.looksSwapped() || j.publisher.Traits().SelfNamed {
				return j.errSwapped(name)
			} else if j.input, err = j.FetchSource(ctx); err != nil {
				return err
			}
			j.Defer(j.input.Close)
			j.Description = cmp.Or(j.Description, j.input.Description)
		} else if j.Directory() != "" && !plan.Checksummed && dirtree.Contains(j.Source, j.Directory()) {
			return fmt.Errorf("the mirror %s lies inside the tree %s: choose a directory outside it", j.Mirror, j.Source)
		}
	}
	if j.input != nil {
		if j.input.Verify != nil {
			j.source.verify = j.input.Verify
		}
		if j.source.view, err = j.changedView(plan, j.input.Tree); err != nil {
			return err
		} else if j.source.view != nil {
			return use()
		}
		if j.input.Complete != nil && (plan.Lacks == nil || !j.hasVersion) {
			err = j.input.Complete(ctx)
		}
		if err == nil {
			err = useTree(j.input.Tree)
		}
		return cmp.Or(err, j.VerifyTree())
	}
	if j.source.file != "" {
		j.source.dir, err = dirtree.OpenFile(dir, j.source.file)
	} else {
		j.source.dir, err = dirtree.OpenFiltered(dir, keep)
	}
	if err != nil {
		return err
	}
	if j.source.view = j.sourceView(j.source.dir); !plan.Checksummed {
		j.source.verify = sync.OnceValue(j.source.dir.Verify)
	}
	if err := use(); err != nil {
		return err
	}
	return j.VerifyTree()
}

// isImage goes by the start of a file, so that a damaged image is not published as a plain file.
func isImage(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	has := func(off int64, magic string) bool {
		found := make([]byte, len(magic))
		_, _ = file.ReadAt(found, off)
		return string(found) == magic
	}
	return has(0, "hsqs") || has(0x8001, "CD001")
}

// looksSwapped reports whether a source that is a mirror is likely a slip: the target is that
// same mirror, or a directory with files that deltafs has not published.
func (r Request) looksSwapped() bool {
	if durable.SameFile(r.Source, r.Directory()) {
		return !r.Purge && !r.Amends()
	}
	entries, _ := os.ReadDir(r.Directory())
	entries = slices.DeleteFunc(entries, func(e os.DirEntry) bool {
		// Packs come before any index, so an interrupted first run leaves them alone.
		return e.Name() == "lost+found" || durable.IsTemp(e.Name()) || e.IsDir() && filepath.Ext(e.Name()) == ".deltapack"
	})
	return len(entries) > 0 && !slices.ContainsFunc(entries, func(e os.DirEntry) bool { return IsReserved(e.Name()) })
}

func (r Request) errSwapped(format string) error {
	return fmt.Errorf("%s is a %s mirror, not a tree: give the tree first and the mirror second, or name the version to take with --from-version", r.Source, format)
}

// mirrorAtSource returns the format of the mirror that the source directory is, if it is one.
// An RPM mirror is also a repository, and stands for its version unless it would replace a plain one.
func (j *Job) mirrorAtSource(ctx context.Context, plan Plan) string {
	if name := j.indexedMirrorAtSource(ctx, j.formats); name != "" && !j.leavesOutByName(plan, sumfile.Name, snapshot.TypeRegular) {
		return name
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
		if name != j.report.Format && !j.leavesOutByName(plan, filepath.Dir(own.History), snapshot.TypeDir) ||
			name == j.report.Format && has(j.Directory(), own.Name) && !has(j.Directory(), own.History) {
			return name
		}
	}
	return ""
}

// leavesOutByName reports whether a mirror's index is left out on purpose, which asks for the
// mirror's files. A pattern such as *.txt is meant for the tree that the mirror holds.
func (j *Job) leavesOutByName(plan Plan, name string, kind snapshot.Mode) bool {
	named := slices.ContainsFunc(j.Rules, func(rule Rule) bool { return rule.Exclude && strings.Contains(rule.Pattern, name) })
	return (named || j.publisher.Traits().SelfNamed) && !plan.Selects(name, kind)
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
	if isSquashFS && j.source.image != nil && len(j.source.view.hidden) == 0 && !j.source.clamped &&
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
	return isISO && j.source.image != nil && len(j.source.view.hidden) == 0
}

// CopyImage fills out with the source, an image of any kind, if that is sound.
func (j *Job) CopyImage(ctx context.Context, out *os.File) error {
	if err := fileimage.CheckImage(ctx, j.source.view.Snapshot); err != nil {
		return err
	}
	_, err := io.Copy(out, j.source.image)
	return err
}
