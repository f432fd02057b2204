package speedupdate

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"

	"github.com/andybalholm/brotli"

	"github.com/deltafs/deltafs/delta/internal/compress/vcdiff"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/snapshot"
)

// brotliQuality is that of upstream's 2021 packager.
const brotliQuality = 6

var brotliWriters = sync.Pool{New: func() any { return brotli.NewWriterLevel(nil, brotliQuality) }}

// compress writes to out what fill writes, as one brotli stream.
func compress(out io.Writer, fill func(io.Writer) error) error {
	w := brotliWriters.Get().(*brotli.Writer)
	defer brotliWriters.Put(w)
	w.Reset(out)
	if err := fill(w); err != nil {
		return err
	}
	return w.Close()
}

// standaloneSteps has one step for each entry of the source. old may be nil.
func standaloneSteps(src *source, old *previous) []step {
	steps := make([]step, len(src.entries))
	for i := range src.entries {
		e, s := &src.entries[i], &steps[i]
		if s.Type, s.Path = opMkdir, e.path; e.isDir {
			continue
		}
		s.Type, s.Exe = opAdd, e.exe
		s.FinalSize, s.FinalSha1 = e.fields()
		s.encode = func(ctx context.Context, _ *operation, out *draft) error {
			if old != nil && old.copyPayload(e.content, out) {
				return nil
			}
			return compress(out, func(w io.Writer) error { return src.copy(ctx, w, e) })
		}
	}
	return steps
}

// differ makes the steps of a patch package.
type differ struct {
	src *source
	old *previous
	// oldContent holds the old versions of the changed files.
	oldContent *treeimage.Store
	// standalone are the written steps of the new standalone package, in dataFile.
	standalone []step
	dataFile   string
}

// steps puts the removals first, so that a name is free before it changes type.
func (d *differ) steps(ctx context.Context) []step {
	steps := d.removals()
	for i := range d.src.entries {
		e, s := &d.src.entries[i], d.standalone[i]
		old, existed := d.old.files[e.path]
		switch {
		case e.isDir && d.old.dirs[e.path]:
			continue
		case e.isDir:
		case existed && old.content == e.content:
			s = step{operation: operation{Type: opCheck, Path: e.path, Exe: e.exe}}
			s.LocalSize, s.LocalSha1 = e.fields()
		default:
			s.encode = func(ctx context.Context, op *operation, out *draft) error { return d.encode(ctx, e, op, out) }
		}
		steps = append(steps, s)
	}
	return steps
}

func (d *differ) removals() (steps []step) {
	files, dirs := maps.Clone(d.old.files), maps.Clone(d.old.dirs)
	for _, e := range d.src.entries {
		if e.isDir {
			delete(dirs, e.path)
		} else {
			delete(files, e.path)
		}
	}
	for _, path := range slices.Sorted(maps.Keys(files)) {
		steps = append(steps, step{operation: operation{Type: opRm, Path: path}})
	}
	for _, path := range slices.Backward(slices.Sorted(maps.Keys(dirs))) {
		steps = append(steps, step{operation: operation{Type: opRmdir, Path: path}})
	}
	return steps
}

// encode turns op, an add of the standalone package, into a patch if that is smaller.
func (d *differ) encode(ctx context.Context, e *sourceEntry, op *operation, out *draft) error {
	whole, err := op.payload()
	if err != nil {
		return err
	}
	if old := d.old.files[e.path].content; old.size > 0 && d.oldContent.Has(old.stored()) {
		if err := d.writePatch(ctx, old, e, out); err != nil {
			return fmt.Errorf("patch %q: %w", e.path, err)
		}
		if out.meter.size < whole.size {
			op.Type, op.PatchType = opPatch, patchVCDIFF
			op.LocalSize, op.LocalSha1 = old.fields()
			return nil
		}
		out.reset()
	}
	return copyPayload(out, d.dataFile, whole)
}

// writePatch writes a patch, and applies it as a check.
func (d *differ) writePatch(ctx context.Context, old content, e *sourceEntry, out *draft) error {
	base := d.oldContent.Open(old.stored())
	target, err := snapshot.Open(d.src.snap, e.node)
	if err != nil {
		return err
	}
	err = compress(out, func(w io.Writer) error {
		return vcdiff.Encode(ctx, w, base, target, vcdiff.Options{Dialect: vcdiff.Plain, TempDir: out.dir})
	})
	if err != nil {
		return err
	}
	p := piece{result: e.content, baseSize: old.size, compression: compressionBrotli, patch: patchVCDIFF}
	p.payload.content = out.meter.content()
	return p.write(io.Discard, base, out.reader())
}
