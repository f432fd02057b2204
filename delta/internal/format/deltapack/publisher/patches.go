package publisher

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
)

// A backward patch is for a version that adds at least one part in leastBackwardShare of its
// size, at most one in mostBackwardShare, and at most maxBackward bytes. With less the packs
// serve, and with more it would take long to make.
const leastBackwardShare, mostBackwardShare, maxBackward = 2000, 10, 16 << 20

// addPatches gives the current version its patch, and the one that leads back, if they are worth having.
func (p *publication) addPatches(from object.Ref) (err error) {
	version := &p.catalog.Versions[len(p.catalog.Versions)-1]
	near := sync.OnceValues(func() (object.Source, error) { return p.nearChanges(from, version.Top, version.Added) })
	source := object.Source(p.archive)
	if p.isPartial() && !p.affordsDirectories(version.Added) {
		if source, err = near(); err != nil {
			return err
		}
	}
	if version.Patch, err = p.addPatch(source, from, version.Top, version.Totals.Bytes); version.Patch.Size == 0 || err != nil {
		return err
	}
	version.From = packfile.OriginOf(from)
	size := version.Totals.Bytes
	if p.Again || p.Kept < 2 || version.Added < size/leastBackwardShare || version.Added > min(size/mostBackwardShare, maxBackward) {
		return nil
	}
	if source, err = near(); err == nil {
		p.backward = packfile.Backward{From: packfile.OriginOf(version.Top), To: version.From}
		p.backward.Patch, err = p.addPatch(source, version.Top, from, p.catalog.Versions[len(p.catalog.Versions)-2].Totals.Bytes)
	}
	return err
}

// addPatch returns no file for a patch that is not worth having. It leads to files of so many bytes.
func (p *publication) addPatch(source object.Source, from, to object.Ref, bytes int64) (none packfile.File, err error) {
	// A patch that saves under a tenth would mostly double what the mirror holds.
	const worthwhile = 0.9
	added := p.catalog.Head().Added
	data, err := patch.Make(p.ctx, source, from, to, bytes, func(done, total int64) { p.Progress("making the patch", done, total) })
	switch {
	case errors.Is(err, patch.ErrTooLarge):
		return none, nil
	case isDamage(err):
		p.Log.Warn(fmt.Sprintf("version %s gets no patch: %v", p.Version, err))
		return none, nil
	case err != nil || added > 0 && float64(len(data)) > worthwhile*float64(added):
		return none, err
	}
	file := packfile.FileOf(data)
	name := file.ID.Name(p.Name, packfile.PatchFile)
	p.Report(publish.Entry{Name: name, Size: file.Size})
	return file, p.uploads.start(name, data)
}

// restorePatch makes the current version's patch again if that is gone.
func (p *publication) restorePatch() error {
	versions := p.catalog.Versions
	if head := p.catalog.Head(); len(versions) > 1 && head.Patch.Size == 0 && versions[len(versions)-2].Top != head.Top {
		return p.addPatches(versions[len(versions)-2].Top)
	}
	return nil
}

// nearChanges returns the archive without the directories and large files that two versions
// share. Of the small files that they share beside the changes, it gives as many as so many
// added bytes pay for.
func (p *publication) nearChanges(from, to object.Ref, added int64) (object.Source, error) {
	shown := map[object.Address]bool{}
	var show func(ref object.Ref) error
	show = func(ref object.Ref) error {
		if shown[ref.Address] = true; !ref.IsNode() {
			return nil
		}
		node, err := object.ReadNode(p.archive, ref)
		isList := err == nil && tree.IsList(node)
		for i := 0; isList && err == nil && i < len(node.Refs); i++ {
			if !shown[node.Refs[i].Address] {
				err = show(node.Refs[i])
			}
		}
		return err
	}
	// Each walk stops at what the one before has met, and the first at all that is old.
	enters := p.isNew
	for _, top := range []object.Ref{to, from, to} {
		w := p.newWalker(p.archive)
		w.enters = enters
		err := w.walk([]object.Ref{top}, func(ref object.Ref) error {
			if w.enters(ref) {
				return show(ref)
			}
			return nil
		})
		if err != nil {
			return p.archive, ignoreDamage(err) // Making the patch reports it.
		}
		enters = func(ref object.Ref) bool { return !w.met(ref) }
	}
	var mu sync.Mutex
	limit := p.archive.fetched.Load() + readBudget(added)
	return object.SourceFunc(func(ref object.Ref, use func([]byte)) error {
		mu.Lock()
		allowed := shown[ref.Address] || !ref.IsNode() && p.archive.fetched.Load() < limit
		shown[ref.Address] = allowed // What a patch is made from is read again.
		mu.Unlock()
		switch {
		case allowed:
			return p.archive.View(ref, use)
		case ref.IsNode():
			return object.ErrSkip
		}
		return fs.ErrNotExist
	}), nil
}
