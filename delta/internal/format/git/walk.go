package git

import (
	"context"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/delta/internal/store/depot"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
)

func init() {
	packs.RegisterRoots(formatName, func(store *packs.Store) packs.RootSource { return rootSource{depot.Of(store)} })
}

// root is where the objects of a version start: git's tree, and the top of the one that a mount reads.
type root struct {
	tree gitobject.ID
	top  object.Ref
}

func (m *manifest) root() root { return root{m.tip.commit.Tree, m.Top} }

func (r root) encode() packs.Root { return packs.Root(r.top.Append([]byte(r.tree.String() + " "))) }

func decodeRoots(encoded []packs.Root) (roots []root, err error) {
	for _, text := range encoded {
		name, top, _ := strings.Cut(string(text), " ")
		id, err := gitobject.ParseID(name)
		d := object.NewDecoder([]byte(top))
		d.Require(err == nil)
		roots = append(roots, root{id, d.Ref()})
		if err := d.End("root"); err != nil {
			return nil, err
		}
	}
	return roots, nil
}

// rootSource tells the store what git's generations need.
type rootSource struct{ *depot.Depot }

// Root implements [packs.RootSource].
func (rootSource) Root(generationDir string) (packs.Root, error) {
	m, err := readManifest(generationDir)
	if err != nil {
		return "", err
	}
	return m.root().encode(), nil
}

// Walk implements [packs.RootSource].
func (s rootSource) Walk(encoded, encodedExcept []packs.Root, visit func(packs.Key)) error {
	roots, err := decodeRoots(encoded)
	if err != nil {
		return err
	}
	except, err := decodeRoots(encodedExcept)
	if err != nil {
		return err
	}
	return objects(s).walk(context.Background(), roots, except, func(ref object.Ref) { visit(packs.Key(ref.Hash)) })
}

// walk visits what some versions need, less most of what others need too. It visits a lost
// object, but not what lies below it. A reference has the size 0 where that is not known.
func (s objects) walk(ctx context.Context, roots, except []root, visit func(object.Ref)) error {
	var trees, otherTrees []gitobject.ID
	var tops, otherTops []object.Ref
	for _, r := range roots {
		trees, tops = append(trees, r.tree), append(tops, r.top)
	}
	for _, r := range except {
		otherTrees, otherTops = append(otherTrees, r.tree), append(otherTops, r.top)
	}
	// The pages lead to the content of all files. git's trees lead to the rest.
	entered := map[gitobject.ID]bool{}
	for len(trees) > 0 && ctx.Err() == nil {
		trees, otherTrees = withoutCommon(trees, otherTrees), withoutCommon(otherTrees, trees)
		var below, otherBelow []gitobject.ID
		shared := map[gitobject.ID]bool{}
		for _, id := range otherTrees {
			_, entries, _ := s.readTree(id)
			for _, e := range entries {
				if e.Mode == gitobject.Directory && !shared[e.ID] {
					otherBelow = append(otherBelow, e.ID)
				}
				shared[e.ID] = true
			}
		}
		for _, id := range trees {
			if entered[id] {
				continue
			}
			entered[id] = true
			o, entries, err := s.readTree(id)
			if o.size > maxWhole {
				visit(refOf(object.Leaf, keyOf(id, pointerKind), 0))
				tops = append(tops, o.Ref)
			} else if o.size > 0 || err != nil {
				visit(refOf(object.Leaf, keyOf(id, gitobject.TreeType), int(o.size)))
			}
			for _, e := range entries {
				switch pointer := refOf(object.Leaf, keyOf(e.ID, pointerKind), 0); {
				case e.Mode == gitobject.Directory:
					below = append(below, e.ID)
				case shared[e.ID]:
				case e.Mode == gitobject.Symlink:
					visit(refOf(object.Leaf, keyOf(e.ID, gitobject.BlobType), 0))
				case s.Has(pointer):
					visit(pointer)
				}
			}
		}
		trees, otherTrees = below, otherBelow
	}
	return object.Walk(ctx, s.Partial(), tops, object.Known{Source: s.Partial(), Roots: otherTops}, func(level []object.Ref) error {
		for _, ref := range level {
			visit(ref)
		}
		return ctx.Err()
	})
}

// withoutCommon returns those of ids that are not among the others.
func withoutCommon(ids, others []gitobject.ID) []gitobject.ID {
	common := make(map[gitobject.ID]bool, len(others))
	for _, id := range others {
		common[id] = true
	}
	return slices.DeleteFunc(slices.Clone(ids), func(id gitobject.ID) bool { return common[id] })
}
