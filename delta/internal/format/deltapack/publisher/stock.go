package publisher

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
)

// stock has the objects that the mirror holds, by kind and hash.
type stock [object.Kinds]map[object.Hash]placed

type placed struct {
	address object.Address
	size    int32
}

// stocks keeps the objects of the trees apart from the rest, which has copies of some. If
// a tree took a copy for the original, its directories would change for no reason.
type stocks struct{ tree, rest stock }

// newStock has room for about as many leaves as the versions have.
func newStock(versions []packfile.Version) stock {
	const mostPresumed = 1 << 18
	var leaves int64
	for _, v := range versions {
		leaves = max(leaves, min(v.Totals.Nodes/2, mostPresumed)) // Half may be duplicates or directories.
	}
	return stock{object.Leaf: make(map[object.Hash]placed, leaves), object.Node: {}}
}

func (s stock) add(ref object.Ref) { s[ref.Address.Kind()][ref.Hash] = placed{ref.Address, ref.Size} }

func (s stock) find(kind object.Kind, hash object.Hash) (object.Ref, bool) {
	at, found := s[kind][hash]
	return object.Ref{Hash: hash, Address: at.address, Size: at.size}, found
}

// isDamage tells a mirror that has lost something from one that cannot be reached.
func isDamage(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, object.ErrInvalid)
}

// takeStock reads the mirror's catalog, layout and directories. It gives up the versions
// that are no longer whole, so that the new one stands on nothing that is lost.
func (p *publication) takeStock() (stocks, error) {
	files, err := p.Mirror.List(p.ctx, p.Name+packfile.DirSuffix)
	if err != nil {
		return stocks{}, err
	}
	p.present = map[string]int64{}
	for _, file := range files {
		if _, _, _, own := packfile.ParseName(file.Name); own {
			p.present[file.Name] = file.Size
		}
	}
	if err := p.readCatalog(); isDamage(err) {
		p.Log.Warn(fmt.Sprintf("the earlier versions are lost, so this one is written whole: %v", err))
		p.catalog, p.archive.layout = packfile.Catalog{}, packfile.Layout{}
		p.offered = slices.AppendSeq(p.offered, maps.Keys(p.present))
	} else if err != nil {
		return stocks{}, err
	}
	held, err := p.survey(p.catalog.Versions)
	if !isDamage(err) {
		return held, err
	}
	p.catalog.Versions = slices.DeleteFunc(p.catalog.Versions, func(v packfile.Version) bool {
		_, err := p.survey([]packfile.Version{v})
		if isDamage(err) {
			p.Log.Warn(fmt.Sprintf("version %s is no longer offered: %v", v.Name, err))
		}
		return isDamage(err)
	})
	return p.survey(p.catalog.Versions)
}

func (p *publication) readCatalog() error {
	name, listed := packfile.Catalogs(p.Index.Sums)[p.Name]
	if !listed {
		return nil
	}
	p.offered = []string{name}
	catalog, err := readFile(p, name, packfile.MaxCatalogSize, packfile.DecodeCatalog)
	if err != nil {
		return err
	}
	layout, err := readFile(p, catalog.Layout.ID.Name(p.Name, packfile.LayoutFile), packfile.MaxLayoutSize, packfile.DecodeLayout)
	if err != nil {
		return err
	}
	p.catalog, p.archive.layout, p.latest = *catalog, *layout, catalog.Head()
	p.offered = append(p.offered, p.files()...)
	for i, v := range p.catalog.Versions {
		if p.present[v.Patch.ID.Name(p.Name, packfile.PatchFile)] != v.Patch.Size {
			p.catalog.Versions[i].Patch = packfile.File{}
		}
	}
	return nil
}

func readFile[T any](p *publication, name string, limit int64, decode func([]byte) (T, error)) (none T, err error) {
	data, err := publish.ReadFile(p.ctx, p.Mirror, name, limit)
	if err != nil {
		return none, err
	}
	if _, id, _, _ := packfile.ParseName(name); id.Check(data) != nil {
		return none, damaged(p.Mirror, name)
	}
	decoded, err := decode(data)
	if err != nil {
		return none, fmt.Errorf("%s: %w", publish.Locate(p.Mirror, name), err)
	}
	return decoded, nil
}

func damaged(mirror publish.Mirror, name string) error {
	return object.Invalid("%s is missing or damaged", publish.Locate(mirror, name))
}

// eachObject calls visit, at least once, with every object at and below the roots.
func (p *publication) eachObject(roots []object.Ref, visit func(object.Ref) error) error {
	return object.Walk(p.ctx, p.archive, roots, object.Known{}, func(level []object.Ref) (err error) {
		for i := 0; err == nil && i < len(level); i++ {
			err = visit(level[i])
		}
		return err
	})
}

// survey returns the objects of the versions, having seen that their packs are there.
func (p *publication) survey(versions []packfile.Version) (stocks, error) {
	held, lost := stocks{newStock(versions), newStock(nil)}, map[packfile.ID]bool{}
	for _, shelf := range p.archive.layout {
		for _, pack := range shelf.Packs {
			lost[pack.Table.ID] = p.present[pack.Name(p.Name)] != pack.Size
		}
	}
	addTo := func(s stock) func(object.Ref) error {
		return func(ref object.Ref) error {
			if pack, found := p.archive.layout.Find(ref.Address); !found || lost[pack.Table.ID] {
				return damaged(p.Mirror, pack.Name(p.Name))
			}
			s.add(ref)
			return nil
		}
	}
	var trees, rest []object.Ref
	for _, v := range versions {
		top, err := tree.ReadPage(p.archive, v.Top)
		if err != nil {
			return held, err
		}
		held.rest.add(v.Top)
		trees = top.Entries[0].AppendRefs(trees)
		for _, part := range top.Entries[1:] {
			rest = part.AppendRefs(rest)
		}
	}
	if err := p.eachObject(trees, addTo(held.tree)); err != nil {
		return held, err
	}
	return held, p.eachObject(rest, addTo(held.rest))
}
