package publisher

import (
	"context"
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

// recentVersions is how many versions a publication searches for the objects that it
// needs, so that it takes no longer for a mirror that keeps more.
const recentVersions = 8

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

// add keeps the first address of an object that has several.
func (s stock) add(ref object.Ref) {
	if _, held := s[ref.Address.Kind()][ref.Hash]; !held {
		s[ref.Address.Kind()][ref.Hash] = placed{ref.Address, ref.Size}
	}
}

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
	p.present, p.lostPacks = map[string]int64{}, map[packfile.ID]bool{}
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
	for i, v := range p.catalog.Versions {
		if p.present[v.Patch.ID.Name(p.Name, packfile.PatchFile)] != v.Patch.Size {
			p.catalog.Versions[i].Patch = packfile.File{}
		}
	}
	for _, shelf := range p.archive.layout {
		for _, pack := range shelf.Packs {
			if p.present[pack.Name(p.Name)] != pack.Size {
				p.lostPacks[pack.Table.ID] = true
			}
		}
	}
	if len(p.lostPacks) == 0 {
		if held, err := p.recentStock(); !isDamage(err) {
			return held, err
		}
	}
	if err := p.dropDamaged(); err != nil {
		return stocks{}, err
	}
	return p.recentStock()
}

// dropDamaged takes the versions that are not whole out of the catalog.
func (p *publication) dropDamaged() error {
	var whole []packfile.Version
	w := p.newWalker(p.archive)
	for _, v := range p.catalog.Versions {
		before := maps.Clone(w.seen)
		switch err := w.walk([]object.Ref{v.Top}, p.checkPresent); {
		case isDamage(err):
			p.Log.Warn(fmt.Sprintf("version %s is no longer offered: %v", v.Name, err))
			w.seen = before
		case err != nil:
			return err
		default:
			whole = append(whole, v)
		}
	}
	p.catalog.Versions = whole
	return nil
}

func (p *publication) checkPresent(ref object.Ref) error {
	if pack, found := p.archive.layout.Find(ref.Address); !found || p.lostPacks[pack.Table.ID] {
		return damaged(p.Mirror, pack.Name(p.Name))
	}
	return nil
}

func (p *publication) loadCatalog() error {
	name, listed := packfile.Catalogs(p.Index.Sums)[p.Name]
	if !listed {
		return nil
	}
	p.offered = []string{name}
	catalog, err := readFile(p.ctx, p.Mirror, name, packfile.MaxCatalogSize, packfile.DecodeCatalog)
	if err != nil {
		return err
	}
	layout, err := readFile(p.ctx, p.Mirror, catalog.Layout.ID.Name(p.Name, packfile.LayoutFile), packfile.MaxLayoutSize, packfile.DecodeLayout)
	if err != nil {
		return err
	}
	p.catalog, p.archive.layout, p.latest = *catalog, *layout, catalog.Head()
	p.offered = append(p.offered, p.files()...)
	return nil
}

func readFile[T any](ctx context.Context, mirror publish.Mirror, name string, limit int64, decode func([]byte) (T, error)) (none T, err error) {
	data, err := publish.ReadFile(ctx, mirror, name, limit)
	if err != nil {
		return none, err
	}
	if _, id, _, _ := packfile.ParseName(name); id.Check(data) != nil {
		return none, damaged(mirror, name)
	}
	decoded, err := decode(data)
	if err != nil {
		return none, fmt.Errorf("%s: %w", publish.Locate(mirror, name), err)
	}
	return decoded, nil
}

func damaged(mirror publish.Mirror, name string) error {
	return object.Invalid("%s is missing or damaged", publish.Locate(mirror, name))
}

// recentStock returns the objects of the latest versions. The newest comes first, so that
// the same tree gives its objects again.
func (p *publication) recentStock() (stocks, error) {
	versions := p.catalog.Versions[max(len(p.catalog.Versions)-recentVersions, 0):]
	held, trees, rest := stocks{newStock(versions), newStock(nil)}, p.newWalker(p.archive), p.newWalker(p.archive)
	addTo := func(s stock) func(object.Ref) error {
		return func(ref object.Ref) error {
			s.add(ref)
			return p.checkPresent(ref)
		}
	}
	for _, v := range slices.Backward(versions) {
		top, err := tree.ReadPage(p.archive, v.Top)
		if err != nil {
			return held, err
		}
		held.rest.add(v.Top)
		err = trees.walk(top.Entries[0].AppendRefs(nil), addTo(held.tree))
		for i := 1; err == nil && i < len(top.Entries); i++ {
			err = rest.walk(top.Entries[i].AppendRefs(nil), addTo(held.rest))
		}
		if err != nil {
			return held, err
		}
	}
	return held, nil
}
