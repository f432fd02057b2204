package slicedump

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// Target is an image on a mirror of any format.
type Target struct {
	fileimage.Spec
	// Sums is the index in the image's directory, or nil.
	Sums *sumfile.Index
	// Signed is set when a signature other than that of Sums vouches for the image.
	Signed bool

	// dump is final once dumpKnown is set, and then nil if there is none.
	dump      *Dump
	dumpKnown bool
}

// Routes returns the routes that read an image in parts. What they cost is unknown
// until the search has run, so it is a share of the size of the image in use.
func Routes(job *format.Job, target Target) (routes []format.Route) {
	var oldSize, lazyCost int64
	for _, base := range slices.Backward(job.Bases) {
		if image, ok := base.Image.(*fileimage.Image); ok {
			oldSize = image.Size()
			if base.Complete {
				// A small delta gives a complete image for as little.
				lazyCost = oldSize / 10
			}
		}
	}
	if job.Lazy {
		build := func(ctx context.Context) (int64, error) { return target.stageLazy(ctx, job) }
		routes = append(routes, format.Route{Name: "lazy", Cost: lazyCost, Build: build})
	}
	if oldSize > 0 && (!target.dumpKnown || target.dump != nil) {
		build := func(ctx context.Context) (int64, error) { return target.Assemble(ctx, fileimage.For(job, target.Spec)) }
		routes = append(routes, format.Route{Name: "slicesync", Cost: oldSize / 2, Build: build})
	}
	return routes
}

// Lists reports whether the index names a file.
func (t *Target) Lists(name string) bool {
	if t.Sums == nil {
		return false
	}
	_, listed := t.Sums.Sums[name]
	return listed
}

func (t *Target) signed() bool { return t.Signed || t.Sums != nil && t.Sums.Signature.Signer != "" }

// SkipDump keeps FindDump from looking.
func (t *Target) SkipDump() { t.dumpKnown = true }

// HasDump reports whether FindDump has found one.
func (t *Target) HasDump() bool { return t.dump != nil }

// FindDump looks once. A dump that the index lists must match it.
func (t *Target) FindDump(ctx context.Context, client *fetch.Client) (err error) {
	switch name := DumpName(t.File); {
	case t.dumpKnown:
	case t.Lists(name):
		t.dump, err = FetchDump(ctx, client, t.File, func(text []byte) error { return t.Sums.Check(name, text) })
	default:
		t.dump, err = findDump(ctx, client, t.File)
	}
	if t.dumpKnown = err == nil; t.dump != nil && t.dumpKnown {
		t.Size, t.SHA1 = t.dump.Length, t.dump.SHA1[:]
	}
	return err
}

// Assemble makes a builder's file from the slices of its old ones. It declines if the
// file has no dump.
func (t *Target) Assemble(ctx context.Context, builder *fileimage.Builder) (int64, error) {
	if err := t.FindDump(ctx, builder.Client); err != nil {
		return 0, err
	}
	if t.dump == nil {
		return 0, fmt.Errorf("%w: %s has no dump", format.ErrDeclined, builder.Client.URL(t.File))
	}
	builder.Spec = t.Spec
	reused, err := builder.Assemble(ctx, &t.dump.Table)
	return reused, explainMismatch(err)
}

func (t *Target) stageLazy(ctx context.Context, job *format.Job) (reused int64, err error) {
	vouched := !t.signed() || t.Lists(DumpName(t.File))
	if vouched || job.AcceptUnchecked {
		if err := t.FindDump(ctx, job.Client); err != nil {
			return 0, err
		}
	}
	if (!vouched || t.dump == nil) && t.HasHash() && !job.AcceptUnchecked {
		job.WarnNotLazy(fmt.Sprintf("%s is downloaded first: its hash covers only the whole, so a part could not be verified; --accept unchecked would read it on demand",
			job.Client.URL(t.File)))
		return 0, format.ErrDeclined
	}
	if t.dump != nil {
		reused, err = fileimage.For(job, t.Spec).StageLazy(ctx, &t.dump.Table)
		return reused, explainMismatch(err)
	}
	if t.Size == 0 {
		if t.Size, err = job.Client.Size(ctx, t.File); err != nil {
			return 0, err
		}
	}
	return fileimage.For(job, t.Spec).StageLazy(ctx, nil)
}

// IsMismatch reports whether a file, or a part of it, has failed against its hash.
func IsMismatch(err error) bool {
	return errors.Is(err, format.ErrMismatch) || errors.Is(err, fetch.ErrCorrupt)
}

func explainMismatch(err error) error {
	if IsMismatch(err) {
		return fmt.Errorf("%w (the file is corrupt, or out of step with its dump)", err)
	}
	return err
}
