package depot

import (
	"context"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
)

// RegisterRoots is [packs.RegisterRoots] for generations that need all below one top object.
func RegisterRoots(kind string, topOf func(generationDir string) (object.Ref, error)) {
	packs.RegisterRoots(kind, func(store *packs.Store) packs.RootSource { return rootSource{of(store), topOf} })
}

// NoteTop is [packs.Store.NoteRoot] for such a generation.
func (d *Depot) NoteTop(kind string, top object.Ref) error {
	return d.Store.NoteRoot(kind, packs.Root(top.Append(nil)))
}

type rootSource struct {
	*Depot
	topOf func(generationDir string) (object.Ref, error)
}

func (s rootSource) Root(generationDir string) (packs.Root, error) {
	top, err := s.topOf(generationDir)
	return packs.Root(top.Append(nil)), err
}

func (s rootSource) Walk(roots, except []packs.Root, visit func(packs.Key)) error {
	known := object.Known{Source: s.Partial(), Roots: topsOf(except)}
	return object.Walk(context.Background(), s.Partial(), topsOf(roots), known, func(level []object.Ref) error {
		for _, ref := range level {
			visit(packs.Key(ref.Hash))
		}
		return nil
	})
}

func topsOf(roots []packs.Root) (tops []object.Ref) {
	for _, root := range roots {
		d := object.NewDecoder([]byte(root))
		tops = append(tops, d.Ref())
	}
	return tops
}
