package depot

import (
	"context"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
)

// TopReader reads from a generation's manifest its top object, and whether it is complete.
type TopReader func(generationDir string) (top object.Ref, complete bool, err error)

// RegisterRoots is [packs.RegisterRoots] for generations that need all below one top object.
func RegisterRoots(kind string, topOf TopReader) {
	packs.RegisterRoots(kind, func(store *packs.Store) packs.RootSource { return rootSource{of(store), topOf} })
}

// NoteTop is [packs.Store.NoteRoot] for such a generation.
func (d *Depot) NoteTop(kind string, top object.Ref) error {
	return d.Store.NoteRoot(kind, packs.Root(top.Append(nil)))
}

type rootSource struct {
	*Depot
	topOf TopReader
}

func (s rootSource) Root(generationDir string) (packs.Root, error) {
	top, _, err := s.topOf(generationDir)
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

func (s rootSource) Broken(generationDir string) bool {
	top, complete, err := s.topOf(generationDir)
	return err == nil && complete && !s.Holds(context.Background(), top, object.Known{})
}

func topsOf(roots []packs.Root) (tops []object.Ref) {
	for _, root := range roots {
		d := object.NewDecoder([]byte(root))
		tops = append(tops, d.Ref())
	}
	return tops
}
