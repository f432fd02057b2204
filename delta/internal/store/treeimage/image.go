// Package treeimage keeps the generations of formats that publish single files.
//
// A generation is one small manifest that names a root directory. Directories and
// content lie in the cache's pack store under their hashes, so generations share all
// that did not change. docs/internals/tree-images.md describes the files.
//
// A format's route lists the tree to a [Builder], and its Open calls [Open]. Both
// take a [Fetcher], which supplies whatever content the store lacks: for an eager
// update, for a lazy read, and after damage. A route may also put content into the
// store beforehand, such as files that it patches from their old versions.
package treeimage

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"path"
	"sort"
	"strings"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/demand"
	"github.com/deltafs/deltafs/delta/internal/store/generation"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
	"github.com/deltafs/deltafs/internal/base/lru"
	"github.com/deltafs/deltafs/snapshot"
)

// directoryBudget bounds the memory of one image's cached directories.
const directoryBudget = 32 << 20

// Image is an open generation, and its own snapshot.
type Image struct {
	*generation.Generation
	env      *format.Env
	store    *Store
	dir      string
	manifest manifest
	fetcher  Fetcher
	fetches  demand.Scheduler[packs.Key, keys]
	// bases lend blocks to an image that is being built.
	bases        []*Image
	reusedBlocks atomic.Int64

	// dirs caches directories by their number in a walk of the tree, the root's being 0.
	dirs *lru.Cache[uint32, *directory]
	// recent is the one last asked for by number, since a listing is followed by a stat of each entry.
	recent atomic.Pointer[directory]
	// divisible has the sizes of the files that can be here in part, and were missing at the last count.
	divisible atomic.Pointer[map[packs.Key]int64]
	// metadata lists all of the tree's, once an eviction has asked.
	metadata []metadata
}

var _ interface {
	format.Image
	snapshot.Partial
	snapshot.Fingerprinter
} = (*Image)(nil)

// Open opens the generation that [Builder.Build] left in dir.
func Open(env *format.Env, dir string, fetcher Fetcher) (*Image, error) {
	m, err := readManifest(dir)
	if err != nil {
		return nil, err
	}
	store, err := OpenStore(env)
	if err != nil {
		return nil, err
	}
	img := newImage(env, store, dir, m, fetcher, nil)
	store.stopSparing(dir)
	if _, err := img.directory(0); err != nil {
		return nil, errors.Join(err, img.Close())
	}
	return img, nil
}

func newImage(env *format.Env, store *Store, dir string, m manifest, fetcher Fetcher, bases []*Image) *Image {
	img := &Image{
		env: env, store: store, dir: dir, manifest: m, fetcher: fetcher, bases: bases,
		dirs: lru.New[uint32](directoryBudget, (*directory).memory),
	}
	img.Generation = generation.Open(generation.Config{
		Env: env, Store: store.packs, Dir: dir, Bytes: m.totals.Bytes, Complete: m.complete,
		ManifestName: manifestName, Manifest: m.encode, Count: img.count, HasAll: img.hasAll,
		Fetch: img.pinAndFetch, Check: img.check, Spare: img.spare, Settle: img.packFilledParts,
	})
	return img
}

// Bases returns the tree images among a job's bases, the current one first.
func Bases(job *format.Job) []*Image {
	var images []*Image
	for _, base := range job.Bases {
		if img, ok := base.Image.Snapshot().(*Image); ok {
			images = append(images, img)
		}
	}
	return images
}

// Close implements [format.Image].
func (img *Image) Close() error {
	err := img.Generation.Close()
	img.fetches.Close()
	img.store.closePartsOf(img)
	return err
}

// Trim implements [format.Image].
func (img *Image) Trim() {
	img.recent.Store(nil)
	img.dirs.Clear()
}

// A node is the number of its directory and its position there, counted from 1.
// The root, which is in no directory, is node 0.
func nodeAt(dir uint32, position int) snapshot.Node {
	return snapshot.Node(dir)<<32 | snapshot.Node(position+1)
}

// directory is a listing at its place in one image.
type directory struct {
	listing
	number uint32
	path   string
}

// memory understates a huge directory, which would else be decoded again for each of its names.
func (d *directory) memory() int {
	const overhead = 128
	return min(overhead+len(d.path)+len(d.data)+8*cap(d.offsets), directoryBudget/2)
}

// childNumber returns the number of the directory at a position.
func (d *directory) childNumber(position int) uint32 { return d.number + 1 + d.dirsBefore[position] }

// directory returns a directory by number, descending from the root if it is not cached.
func (img *Image) directory(number uint32) (*directory, error) {
	if d := img.recent.Load(); d != nil && d.number == number {
		return d, nil
	}
	if d, cached := img.dirs.Peek(number); cached {
		img.recent.Store(d)
		return d, nil
	}
	if number > img.manifest.root.allBelow {
		return nil, fs.ErrInvalid
	}
	d, err := img.load(0, "", &img.manifest.root)
	for err == nil && d.number != number {
		position := sort.Search(len(d.offsets), func(i int) bool { return d.childNumber(i) > number }) - 1
		if position < 0 {
			return nil, errBadListing
		}
		r := d.record(position)
		d, err = img.load(d.childNumber(position), d.path, &r)
	}
	return d, err
}

// load returns the directory that r describes.
func (img *Image) load(number uint32, parent string, r *record) (*directory, error) {
	if r.mode.Type() != snapshot.TypeDir {
		return nil, fs.ErrInvalid
	}
	return img.dirs.Get(number, func() (*directory, error) {
		l, err := img.store.readListing(r.listing)
		return &directory{listing: l, number: number, path: path.Join(parent, string(r.name))}, err
	})
}

// entry returns a node's record, and the path of its directory.
func (img *Image) entry(node snapshot.Node) (r record, parent string, err error) {
	r, _, parent, err = img.place(node)
	return r, parent, err
}

// place is entry, with the number that the node has if it is a directory.
func (img *Image) place(node snapshot.Node) (r record, number uint32, parent string, err error) {
	if node == img.Root() {
		return img.manifest.root, 0, "", nil
	}
	d, err := img.directory(uint32(node >> 32))
	if err != nil {
		return r, 0, "", err
	}
	position := int(uint32(node)) - 1
	if position < 0 || position >= len(d.offsets) {
		return r, 0, "", fs.ErrInvalid
	}
	return d.record(position), d.childNumber(position), d.path, nil
}

func (img *Image) openDir(node snapshot.Node) (*directory, error) {
	r, number, parent, err := img.place(node)
	if err != nil {
		return nil, err
	}
	return img.load(number, parent, &r)
}

// node returns the node at a position, which for a hard link is its owner's.
func (img *Image) node(d *directory, position int, r *record) (node snapshot.Node, err error) {
	if r.mode.Type() != snapshot.TypeRegular || len(r.target) == 0 {
		return nodeAt(d.number, position), nil
	}
	for name := range strings.SplitSeq(string(r.target), "/") {
		if d, err = img.openDir(node); err != nil {
			return 0, err
		}
		if position, err = d.find(name); err != nil {
			return 0, errBadListing
		}
		node = nodeAt(d.number, position)
	}
	return node, nil
}

// Snapshot implements [format.Image].
func (img *Image) Snapshot() snapshot.Snapshot { return img }

// Root implements [snapshot.Snapshot].
func (img *Image) Root() snapshot.Node { return 0 }

// Totals implements [snapshot.Snapshot].
func (img *Image) Totals() snapshot.Totals {
	totals := img.manifest.totals
	totals.Xattrs = snapshot.XattrsUnsupported
	return totals
}

// Stat implements [snapshot.Snapshot].
func (img *Image) Stat(node snapshot.Node) (snapshot.Attr, error) {
	r, _, err := img.entry(node)
	return r.attr(), err
}

// Lookup implements [snapshot.Snapshot].
func (img *Image) Lookup(dir snapshot.Node, name string) (snapshot.Node, error) {
	d, err := img.openDir(dir)
	if err != nil {
		return 0, err
	}
	position, err := d.find(name)
	if err != nil {
		return 0, err
	}
	r := d.record(position)
	return img.node(d, position, &r)
}

// ReadDir implements [snapshot.Snapshot].
func (img *Image) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	d, err := img.openDir(dir)
	if err != nil {
		return nil, err
	}
	entries := make([]snapshot.Entry, len(d.offsets))
	for i := range entries {
		r := d.record(i)
		node, err := img.node(d, i, &r)
		if err != nil {
			return nil, err
		}
		entries[i] = snapshot.Entry{Name: string(r.name), Node: node, Type: r.mode.Type()}
	}
	return entries, nil
}

// ReadAt implements [snapshot.Snapshot].
func (img *Image) ReadAt(file snapshot.Node, p []byte, off int64) (int, error) {
	r, parent, err := img.entry(file)
	if err != nil {
		return 0, err
	}
	if r.mode.Type() != snapshot.TypeRegular || off < 0 {
		return 0, fs.ErrInvalid
	}
	n := int(min(int64(len(p)), max(r.content.Size-off, 0)))
	if err := img.store.packs.Read(r.content.key(), r.content.Size, p[:n], off); err != nil {
		if err := img.readMissing(r.file(parent), p[:n], off, err); err != nil {
			return 0, err
		}
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// Readlink implements [snapshot.Snapshot].
func (img *Image) Readlink(link snapshot.Node) (string, error) {
	r, _, err := img.entry(link)
	if err == nil && r.mode.Type() != snapshot.TypeSymlink {
		return "", fs.ErrInvalid
	}
	return string(r.target), err
}

// Xattrs implements [snapshot.Snapshot]. No format of trees has any.
func (img *Image) Xattrs(snapshot.Node) ([]snapshot.Xattr, error) { return nil, nil }

// Fingerprint implements [snapshot.Fingerprinter].
func (img *Image) Fingerprint(node snapshot.Node) (snapshot.Fingerprint, bool) {
	r, _, _ := img.entry(node)
	switch r.mode.Type() {
	case snapshot.TypeDir:
		return snapshot.Fingerprint(r.listing.key), true
	case snapshot.TypeRegular:
		return snapshot.Fingerprint(r.content.key()), true
	}
	return snapshot.Fingerprint{}, false
}

// Progress implements [format.Image]. It estimates from disk usage what is here of files in parts.
func (img *Image) Progress() (have, total int64) {
	have, total = img.Generation.Progress()
	if divisible := img.divisible.Load(); have < total && divisible != nil {
		for k, part := range img.store.packs.Parts() {
			have += min(part.Usage(), (*divisible)[k])
		}
		have = min(have, total-1)
	}
	return have, total
}

func (img *Image) count(ctx context.Context) (bytes int64, all bool) {
	var missing int64
	divisible := map[packs.Key]int64{}
	err := img.WalkMissing(ctx, "", func(file File) error {
		if missing += file.Size; file.blocks.size > 0 || file.Size >= resumeSize || img.store.isLarge(file.Content) {
			divisible[file.key()] = file.Size
		}
		return nil
	})
	if img.divisible.Store(&divisible); err != nil {
		return 0, false
	}
	return img.manifest.totals.Bytes - missing, missing == 0
}

func (img *Image) hasAll(ctx context.Context) bool {
	return img.WalkMissing(ctx, "", func(File) error { return ErrMissing }) == nil
}

// Present implements [snapshot.Partial].
func (img *Image) Present(file snapshot.Node) bool {
	r, _, err := img.entry(file)
	return err == nil && img.store.Has(r.content)
}
