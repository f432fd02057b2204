package speedupdate

import (
	"context"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"sync"

	"github.com/andybalholm/brotli"

	"github.com/deltafs/deltafs/delta/internal/compress/vcdiff"
	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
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
		s.encode = func(ctx context.Context, _ *operation, out *spillBuffer) error {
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
	// standalone are the written steps of the new standalone package, and data its payloads.
	standalone []step
	data       io.ReaderAt
	// oldContent holds the old versions of the changed files, as far as they can be made.
	oldContent *treeimage.Store
}

// addPatch stages a patch package. It makes the old content as a client would, in a cache of its own.
func (p *publication) addPatch(ctx context.Context, patch edge, d *differ) error {
	temporary, err := cache.Open(filepath.Join(p.scratch, "cache"), formatName)
	if err != nil {
		return err
	}
	defer temporary.Close()
	if d.oldContent, err = treeimage.OpenStore(&format.Env{Cache: temporary, Shared: &format.Shared{}}); err != nil {
		return err
	}
	defer d.oldContent.Close()
	steps, changed := d.steps()
	s := &supplier{client: d.old.client, log: p.Log, goal: patch.From, first: d.old.chain}
	if err := s.supply(ctx, d.oldContent, changed); isLocal(err) {
		return err
	} else if err != nil {
		p.Log.Warn("some changed files are sent whole, because their old versions cannot be read", "cause", err)
	}
	_, err = p.addPackage(ctx, patch, steps)
	return err
}

// steps puts the removals first, so that a name is free before it changes type. It also
// returns the old versions of the files that changed.
func (d *differ) steps() (steps []step, changed []file) {
	gone := maps.Clone(d.old.entries)
	for _, e := range d.src.entries {
		if gone[e.path].isDir == e.isDir {
			delete(gone, e.path)
		}
	}
	for _, path := range slices.Backward(slices.Sorted(maps.Keys(gone))) { // A directory's content comes first.
		removal := operation{Type: opRm, Path: path}
		if gone[path].isDir {
			removal.Type = opRmdir
		}
		steps = append(steps, step{operation: removal})
	}
	for i := range d.src.entries {
		e, s := &d.src.entries[i], d.standalone[i]
		switch old := d.old.entries[e.path]; {
		case e.isDir && d.old.made[e.path]:
			continue
		case e.isDir:
		case old.content == e.content:
			s = step{operation: operation{Type: opCheck, Path: e.path, Exe: e.exe}}
			s.LocalSize, s.LocalSha1 = e.fields()
		default:
			changed = append(changed, old.file) // A new file's is empty, and so needs no making.
			s.encode = func(ctx context.Context, op *operation, out *spillBuffer) error { return d.encode(ctx, e, op, out) }
		}
		steps = append(steps, s)
	}
	return steps, changed
}

// encode turns op, an add of the standalone package, into a patch if that is smaller.
func (d *differ) encode(ctx context.Context, e *sourceEntry, op *operation, out *spillBuffer) error {
	whole, err := op.payload()
	if err != nil {
		return err
	}
	if old := d.old.entries[e.path].content; old.size > 0 && d.oldContent.Has(old.stored()) {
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
	return whole.copy(out, d.data)
}

// writePatch writes a patch, and applies it as a check.
func (d *differ) writePatch(ctx context.Context, old content, e *sourceEntry, out *spillBuffer) error {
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
