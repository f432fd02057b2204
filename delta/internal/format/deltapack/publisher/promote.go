package publisher

import (
	"context"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
)

const (
	// maxCopiedAddress leaves a mirror addresses of its own to give out.
	maxCopiedAddress = object.MaxAddress / 2
	// maxChanges bounds a source that names its directories many times over.
	maxChanges = 1 << 24
)

// Origin is a version of a deltapack mirror, as a client has it.
type Origin interface {
	versionTree
	object.Source
	Version() tree.Root
	// FetchObjects fetches those that are missing, and no others, in few requests.
	FetchObjects(ctx context.Context, refs []object.Ref) error
}

// exactCopy makes a version of another mirror's objects, under the addresses that they have
// there. The two then share their directories, and the next copy need not read those that stay.
type exactCopy struct {
	origin Origin
	// objects are those that the mirror lacks, in order of address.
	objects []object.Ref
}

// planCopy returns nil if the version cannot be taken as it is: it gains profiles, or one of its
// addresses stands for another object too, there or here.
func (p *publication) planCopy(origin Origin) (*publish.Changes, error) {
	root := origin.Version()
	if gains, err := p.gainsProfiles(origin); gains || err != nil || p.Again && root.Top != p.latest.Top || len(p.offered) > 0 && p.latest.Top.IsZero() {
		return nil, err
	}
	c, shared := &exactCopy{origin: origin}, map[object.Ref]bool{}
	w := p.newWalker(origin)
	w.enters, w.prefetch = p.isNew, origin.FetchObjects
	met, ambiguous := map[object.Address]object.Ref{}, false
	w.again = func(ref object.Ref) { ambiguous = ambiguous || met[ref.Address] != ref }
	err := w.walk([]object.Ref{root.Top}, func(ref object.Ref) error {
		if met[ref.Address] = ref; p.isNew(ref) {
			c.objects = append(c.objects, ref)
		} else {
			shared[ref] = true
		}
		return nil
	})
	if err != nil || ambiguous || !p.latest.Top.IsZero() && len(shared) == 0 || slices.ContainsFunc(c.objects, func(ref object.Ref) bool { return ref.Address > maxCopiedAddress }) {
		return nil, err
	}
	if held, err := p.holdsAll(shared); !held {
		return nil, err
	}
	slices.SortFunc(c.objects, byAddress)
	if err := origin.FetchObjects(p.ctx, c.objects); err != nil {
		return nil, err
	}
	p.copy = c
	return p.compareCopy(root)
}

func (p *publication) gainsProfiles(origin Origin) (bool, error) {
	if len(p.profiles) > 0 || p.latest.Top.IsZero() {
		return len(p.profiles) > 0, nil
	}
	here, err := p.current().Profiles()
	if len(here) == 0 || err != nil {
		return false, err
	}
	there, err := origin.Profiles()
	return slices.ContainsFunc(here, func(own tree.Profile) bool {
		return !slices.ContainsFunc(there, func(other tree.Profile) bool { return other.Name == own.Name })
	}), err
}

// holdsAll reports whether the kept versions have the objects. Most lie beside what has changed
// in the current one, so it looks there first.
func (p *publication) holdsAll(refs map[object.Ref]bool) (bool, error) {
	missing := len(refs)
	find := func(ref object.Ref) error {
		if refs[ref] {
			refs[ref], missing = false, missing-1
		}
		return nil
	}
	if missing == 0 {
		return true, nil
	}
	near := p.newWalker(p.archive)
	near.enters = func(ref object.Ref) bool {
		_, sought := refs[ref]
		return !sought && missing > 0
	}
	err := near.walk([]object.Ref{p.latest.Top}, find)
	all := p.newWalker(p.inOnePass())
	all.enters = func(object.Ref) bool { return missing > 0 }
	for i := len(p.catalog.Versions) - 1; err == nil && i >= 0; i-- {
		err = all.walk([]object.Ref{p.catalog.Versions[i].Top}, find)
	}
	return missing == 0 && err == nil, err
}

// compareCopy checks the new directories as a client would, and lists the paths that change.
func (p *publication) compareCopy(root tree.Root) (*publish.Changes, error) {
	both := object.SourceFunc(func(ref object.Ref, use func([]byte)) error {
		if p.isNew(ref) {
			return p.copy.origin.View(ref, use)
		}
		return p.archive.View(ref, use)
	})
	next, nodes := tree.Open(both, root), map[object.Hash]struct{}{}
	for _, ref := range p.copy.objects {
		if ref.IsNode() {
			nodes[ref.Hash] = struct{}{}
		}
	}
	changes := &publish.Changes{Tree: next}
	if err := next.Check(p.ctx, nodes); err != nil || p.latest.Top.IsZero() {
		return changes, err
	}
	before, err := p.current().Entry(next.Root())
	if err != nil {
		return nil, err
	}
	after, err := next.Entry(next.Root())
	if err != nil {
		return nil, err
	}
	return changes, tree.Diff(both, "", before, after, func(path string, old, next tree.Entry) error {
		if old.Name != "" {
			changes.Gone.Add(old.Attr)
		}
		if next.Name != "" {
			changes.Paths = append(changes.Paths, path)
		}
		if len(changes.Paths) > maxChanges {
			return fmt.Errorf("the tree has more than the limit of %d entries", maxChanges)
		}
		return p.ctx.Err()
	})
}

// addCopy packs the objects, and returns the version's root.
func (p *publication) addCopy() (tree.Root, error) {
	for kind := range object.Kinds {
		refs := slices.DeleteFunc(slices.Clone(p.copy.objects), func(ref object.Ref) bool { return ref.Address.Kind() != kind })
		packs, err := p.pack(kind, refs, p.copy.origin)
		if err != nil {
			return tree.Root{}, err
		}
		if shelf := &p.archive.layout[kind]; len(refs) > 0 {
			shelf.Packs, shelf.Issued = append(shelf.Packs, packs...), refs[len(refs)-1].Address.Ordinal()
		}
	}
	return p.copy.origin.Version(), p.uploads.wait()
}
