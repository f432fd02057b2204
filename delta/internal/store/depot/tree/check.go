package tree

import (
	"context"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/snapshot"
)

// Check reads the pages and lists of the tree that are in unchecked, removing each from
// it, and returns the first fault that a reader would meet there.
func (r *Reader) Check(ctx context.Context, unchecked map[object.Hash]struct{}) error {
	p, position, err := r.locate(rootNode)
	if err != nil {
		return err
	}
	return checker{r, unchecked}.item(ctx, p, position)
}

// CheckRoot reads the top page and the highest page of the root directory.
func (r *Reader) CheckRoot() error {
	_, err := r.openDir(rootNode)
	return err
}

type checker struct {
	*Reader
	unchecked map[object.Hash]struct{}
}

func (c checker) due(ref object.Ref) bool {
	_, due := c.unchecked[ref.Hash]
	delete(c.unchecked, ref.Hash)
	return due && ref.IsNode()
}

func (c checker) item(ctx context.Context, p *placedPage, position int) error {
	e := p.entry(position)
	if _, _, err := c.owner(p, position); err != nil {
		return err
	}
	if e.Mode.Type() == snapshot.TypeRegular {
		if err := c.list(e.extent(), 0); err != nil {
			return fmt.Errorf("%q: %w", e.Name, err)
		}
		return nil
	}
	if !c.due(e.Ref) {
		return nil
	}
	child, err := c.child(p, position)
	if err != nil {
		return fmt.Errorf("%q: %w", e.Name, err)
	}
	for i := range child.items {
		if err := c.item(ctx, child, i); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (c checker) list(e Extent, height int) error {
	if !c.due(e.Ref) {
		return nil
	}
	items, err := listReader(func(ref object.Ref) ([]Extent, error) { return readList(c.src, ref) }).below(e, height)
	for i := 0; err == nil && i < len(items); i++ {
		err = c.list(items[i], height+1)
	}
	return err
}

// pair is a node of a new version, and what stood in its place in an old one.
type pair struct {
	next, old object.Ref
	isList    bool
}

// Follow finds the nodes of a new version that replace those of an old one which a
// partial store holds, and has fetch bring them there, a level at a time. What the store
// holds of the new version can then be reached from its top, except below pages of a
// directory that have merged. That is fetched again if it is collected before it is read.
func Follow(ctx context.Context, local object.Source, next, old object.Ref, fetch func([]object.Ref) error) error {
	seen := map[object.Hash]struct{}{}
	for level := []pair{{next: next, old: old}}; len(level) > 0; {
		var wanted []object.Ref
		level = slices.DeleteFunc(level, func(p pair) bool {
			_, again := seen[p.next.Hash]
			if again || !p.next.IsNode() || !p.old.IsNode() || p.next == p.old || local.View(p.old, func([]byte) {}) != nil {
				return true
			}
			seen[p.next.Hash], wanted = struct{}{}, append(wanted, p.next)
			return false
		})
		if err := fetch(wanted); err != nil {
			return err
		}
		var below []pair
		for _, p := range level {
			below = append(below, p.below(local)...)
		}
		if level = below; ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return nil
}

// below pairs the items of two nodes. One that cannot be read has none.
func (p pair) below(local object.Source) (pairs []pair) {
	if p.isList {
		items, _ := readList(local, p.next)
		for _, item := range items {
			pairs = append(pairs, pair{item.Ref, p.old, true})
		}
		return pairs
	}
	next, errNext := ReadPage(local, p.next)
	old, errOld := readPacked(local, p.old)
	if errNext != nil || errOld != nil {
		return nil
	}
	for _, e := range next.Entries {
		position, exact := old.find(e.Name)
		switch {
		case next.Height > old.height:
			pairs = append(pairs, pair{next: e.Ref, old: p.old})
		case next.Height > 0 || exact && old.height == 0:
			pairs = append(pairs, pair{e.Ref, old.entry(max(position, 0)).Ref, e.Mode.Type() == snapshot.TypeRegular})
		}
	}
	return pairs
}
