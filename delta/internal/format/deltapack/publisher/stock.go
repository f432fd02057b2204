package publisher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/snapshot"
)

// recentVersions is how many versions a publication searches for the objects that it
// needs, so that it takes no longer for a mirror that keeps more.
const recentVersions = 8

// entrySize is about what an entry takes of its directory on the mirror.
const entrySize = 45

// stock has the addresses of the objects that the mirror holds.
type stock map[stockKey]object.Address

// stockKey stands for an object's kind, size and hash, in half their memory. Its seeds are
// random, so that nobody can make two objects with one key.
type stockKey [2]uint64

var stockSeeds = [...]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}

func keyOf(kind object.Kind, hash object.Hash, size int) stockKey {
	return stockKey{maphash.Bytes(stockSeeds[0], hash[:]) + uint64(size), maphash.Bytes(stockSeeds[1], hash[:]) + uint64(kind)}
}

// stocks keeps the objects of the trees apart from the rest, which has copies of some. If
// a tree took a copy for the original, its directories would change for no reason.
type stocks struct{ tree, rest stock }

// add keeps the first address of an object that has several, or else the lowest.
func (s stock) add(ref object.Ref, lowest bool) {
	if key := keyOf(ref.Address.Kind(), ref.Hash, int(ref.Size)); s[key] == 0 || lowest && ref.Address < s[key] {
		s[key] = ref.Address
	}
}

func (s stock) find(kind object.Kind, hash object.Hash, size int) (object.Ref, bool) {
	address, found := s[keyOf(kind, hash, size)]
	return object.Ref{Hash: hash, Address: address, Size: int32(size)}, found
}

// readBudget is how much of the mirror a change of so many bytes may read beyond what it needs.
func readBudget(changed int64) int64 { return 256<<10 + 8*changed }

// affordsDirectories reports whether a change of so many bytes pays for reading every directory.
func (p *publication) affordsDirectories(changed int64) bool {
	return p.latest.Totals.Nodes*entrySize <= readBudget(changed)
}

// isPartial reports whether the version is made without reading every directory.
func (p *publication) isPartial() bool { return p.amendment != nil || p.copy != nil }

// isNew reports whether an object's address was not given out at the start.
func (p *publication) isNew(ref object.Ref) bool {
	return ref.Address.Ordinal() > p.issued[ref.Address.Kind()]
}

func ignoreDamage(err error) error {
	if isDamage(err) {
		return nil
	}
	return err
}

// isDamage tells a mirror that has lost something from one that cannot be reached.
func isDamage(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, object.ErrInvalid)
}

// list sets present. A first run takes over what earlier ones have left, under whatever name.
func (p *publication) list() error {
	p.present = map[string]int64{}
	dirs := slices.DeleteFunc(p.Names(), func(name string) bool {
		return len(p.Index.Sums) > 0 || name == p.dir() || !strings.HasSuffix(name, packfile.DirSuffix+"/")
	})
	for _, dir := range append(dirs, p.dir()) {
		files, err := p.Mirror.List(p.ctx, path.Clean(dir))
		if err != nil {
			return err
		}
		for _, file := range files {
			if _, _, _, own := packfile.ParseName(file.Name); own {
				p.present[file.Name] = file.Size
			}
		}
	}
	return nil
}

// dir is the repository's directory, as the ledger names it.
func (p *publication) dir() string { return p.Name + packfile.DirSuffix + "/" }

// openMirror reads the catalog and the layout, and finds out which of their files are lost.
func (p *publication) openMirror() error {
	if p.lostPacks = map[packfile.ID]bool{}; p.present == nil {
		if err := p.list(); err != nil {
			return err
		}
	}
	if err := p.readCatalog(); isDamage(err) {
		p.Log.Warn(fmt.Sprintf("the earlier versions are lost, so this one is written whole: %v", err))
		p.catalog, p.archive.layout = packfile.Catalog{}, packfile.Layout{}
		p.offered = slices.AppendSeq(p.offered, maps.Keys(p.present))
	} else if err != nil {
		return err
	}
	for i, v := range p.catalog.Versions {
		if p.present[v.Patch.ID.Name(p.Name, packfile.PatchFile)] != v.Patch.Size {
			p.catalog.Versions[i].Patch = packfile.File{}
		}
	}
	if p.present[p.backward.Patch.ID.Name(p.Name, packfile.PatchFile)] != p.backward.Patch.Size {
		p.backward = packfile.Backward{}
	}
	for kind, shelf := range p.archive.layout {
		p.issued[kind] = shelf.Issued
		for _, pack := range shelf.Packs {
			if p.present[pack.Name(p.Name)] != pack.Size {
				p.lostPacks[pack.Table.ID] = true
			}
		}
	}
	return nil
}

// takeStock reads the mirror's directories. It gives up the versions that are no longer
// whole, so that the new one stands on nothing that is lost.
func (p *publication) takeStock() (stocks, error) {
	if err := p.open(); err != nil || p.copy != nil {
		return stocks{}, err
	}
	if len(p.lostPacks) == 0 {
		if held, err := p.recentStock(); !isDamage(err) {
			return held, err
		}
	}
	if err := p.dropDamaged(); err != nil {
		return stocks{}, err
	} else if p.amendment != nil && p.head().Top != p.latest.Top {
		return stocks{}, fmt.Errorf("version %s in %s is damaged, so it cannot be changed: publish a whole tree", p.latest.Name, p.Mirror)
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
		return p.archive.damaged(pack)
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
	p.backward = catalog.Backward(p.Remember(packfile.BackwardNote, nil))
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
// the same tree gives its objects again. A small amendment gets only those that it replaces.
func (p *publication) recentStock() (stocks, error) {
	versions := p.catalog.Versions[max(len(p.catalog.Versions)-recentVersions, 0):]
	held, trees, rest := stocks{stock{}, stock{}}, p.newWalker(p.archive), p.newWalker(p.archive)
	// Of the current version's addresses for one object the lowest counts, since an amendment
	// gives a later one to few files.
	takesLowest := p.amendment == nil
	addTo := func(s stock) func(object.Ref) error {
		return func(ref object.Ref) error {
			s.add(ref, takesLowest)
			return p.checkPresent(ref)
		}
	}
	if p.amendment != nil {
		var size publish.Size
		err := snapshot.Walk(p.Tree(), p.Tree().Root(), func(_ string, _ snapshot.Node, attr snapshot.Attr) error {
			size.Add(attr)
			return nil
		})
		if err = cmp.Or(err, trees.walk(p.amendment.replaced, addTo(held.tree))); err != nil {
			return held, err
		}
		if !p.affordsDirectories(size.Bytes + size.Entries*entrySize) {
			versions, trees.enters = versions[len(versions)-1:], func(object.Ref) bool { return false }
		}
	}
	for _, v := range slices.Backward(versions) {
		top, err := tree.ReadPage(p.archive, v.Top)
		if err != nil {
			return held, err
		}
		held.rest.add(v.Top, false)
		err = trees.walk(top.Entries[0].AppendRefs(nil), addTo(held.tree))
		for i := 1; err == nil && i < len(top.Entries); i++ {
			err = rest.walk(top.Entries[i].AppendRefs(nil), addTo(held.rest))
		}
		if err != nil {
			return held, err
		}
		takesLowest = false
	}
	return held, nil
}
