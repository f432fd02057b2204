package treeimage

import (
	"cmp"
	"context"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
	"github.com/deltafs/deltafs/snapshot"
)

func init() {
	packs.RegisterRoots("tree", func(store *packs.Store) packs.RootSource { return rootSource{storeIn(store)} })
}

// rootSource tells the pack store what tree images need. A root is the reference to a listing.
type rootSource struct{ store *Store }

func (rootSource) Root(generationDir string) (packs.Root, error) {
	m, err := readManifest(generationDir)
	return packs.Root(appendMetadata(nil, m.root.listing)), err
}

func recordsOf(roots []packs.Root) (records []record) {
	for _, root := range roots {
		d := object.NewDecoder([]byte(root))
		records = append(records, record{mode: snapshot.TypeDir, listing: decodeMetadata(&d)})
	}
	return records
}

func (s rootSource) Walk(roots, except []packs.Root, visit func(packs.Key)) error {
	seen := map[metadata]bool{}
	each := func(_ string, r *record) (enter bool, err error) {
		if r.content.Size > 0 {
			visit(r.content.key())
		}
		if m := cmp.Or(r.listing, r.blocks); !seen[m] {
			seen[m], enter = true, true
			visitCopies(visit, m)
		}
		return enter, nil
	}
	for _, root := range recordsOf(roots) {
		if err := s.store.walk(context.Background(), "", &root, each, recordsOf(except)...); err != nil {
			return err
		}
	}
	return nil
}

// Broken is never so, since Walk fails at a directory that it cannot read.
func (rootSource) Broken(string) bool { return false }

// spare visits the image's metadata. Evictions call it one at a time.
func (img *Image) spare(_ bool, visit func(packs.Key)) {
	all := img.metadata
	if all == nil {
		err := img.store.walk(context.Background(), "", &img.manifest.root, func(_ string, r *record) (bool, error) {
			if m := cmp.Or(r.listing, r.blocks); m.size > 0 {
				all = append(all, m)
			}
			return true, nil
		})
		if err == nil {
			img.metadata = all
		}
	}
	visitCopies(visit, all...)
}

// spareUntilOpened spares the metadata of the image that is being built in a directory.
func (s *Store) spareUntilOpened(dir string, objects []pendingObject) {
	all := make([]metadata, len(objects))
	for i, object := range objects {
		all[i] = object.metadata
	}
	s.stopSparing(dir)
	s.unopened.Store(dir, s.packs.Attach(&packs.User{Spare: func(_ bool, visit func(packs.Key)) { visitCopies(visit, all...) }}))
}

func (s *Store) stopSparing(dir string) {
	if detach, found := s.unopened.LoadAndDelete(dir); found {
		detach.(func())()
	}
}

// Pin is [packs.Store.Pin] for all that lies at or below the paths. Prefetch does it itself.
func (img *Image) Pin(ctx context.Context, paths []string) error {
	if !img.store.quota.Evicts() {
		return nil
	}
	var keys []packs.Key
	seen, missing := map[packs.Key]bool{}, int64(0)
	visit := func(_ string, r *record) (bool, error) {
		if k := r.content.key(); r.content.Size > 0 && !seen[k] {
			if seen[k], keys = true, append(keys, k); !img.store.packs.Has(k) {
				missing += packs.RecordSize(r.content.Size)
			}
		}
		return true, nil
	}
	for _, path := range paths {
		node, err := snapshot.Resolve(img, path)
		if err != nil {
			return err
		}
		if err := img.walkEveryName(ctx, node, visit); err != nil {
			return err
		}
	}
	return img.store.packs.Pin(ctx, img.dir, keys, missing)
}
