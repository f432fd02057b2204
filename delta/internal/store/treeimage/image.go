// Package treeimage keeps the generations of formats that publish single files.
//
// A generation is one small manifest that names a root directory. Directories and
// content lie in the cache's [Store] under their hashes, so generations share all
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
	"sync"
	"sync/atomic"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/snapshot"
)

// directoryBudget bounds the memory of one image's cached directories.
const directoryBudget = 32 << 20

// Image is an open generation, and its own snapshot.
type Image struct {
	env      *format.Env
	store    *Store
	dir      string
	manifest manifest
	fetcher  Fetcher
	// bases lend blocks to an image that is being built.
	bases        []*Image
	reusedBlocks atomic.Int64
	// ctx ends when the image is closed.
	ctx    context.Context
	cancel context.CancelFunc

	// dirs caches directories by their number in a walk of the tree, the root's being 0.
	dirs      []atomic.Pointer[directory]
	dirsBytes atomic.Int64

	complete atomic.Bool
	// savedComplete is what the manifest says. A reader's miss clears only complete.
	savedComplete atomic.Bool
	// waiting counts the readers that wait for the network.
	waiting atomic.Int32

	mu      sync.Mutex
	flights map[key]*flight
	settle  *time.Timer
	// settling is held by the timer's work, for Close to wait on.
	settling sync.Mutex

	// counting guards the last count of missing bytes, and the manifest's file.
	counting  sync.Mutex
	counted   bool
	countedAt uint64
	missing   int64
	divisible map[key]int64 // the sizes of missing files that can be here in part
}

var (
	_ format.Image           = (*Image)(nil)
	_ format.Trimmer         = (*Image)(nil)
	_ format.Store           = (*Store)(nil)
	_ snapshot.Partial       = (*Image)(nil)
	_ snapshot.Fingerprinter = (*Image)(nil)
)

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
	img := newImage(env, store, dir, m, fetcher)
	if _, err := img.directory(0); err != nil {
		return nil, errors.Join(err, img.Close())
	}
	return img, nil
}

func newImage(env *format.Env, store *Store, dir string, m manifest, fetcher Fetcher) *Image {
	img := &Image{
		env: env, store: store, dir: dir, manifest: m, fetcher: fetcher,
		dirs: make([]atomic.Pointer[directory], 1+m.root.allBelow), flights: map[key]*flight{},
	}
	img.ctx, img.cancel = context.WithCancel(context.Background())
	img.complete.Store(m.complete)
	img.savedComplete.Store(m.complete)
	store.mu.Lock()
	defer store.mu.Unlock()
	store.images[img] = struct{}{}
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
	img.cancel()
	img.settling.Lock()
	defer img.settling.Unlock()
	img.store.partsMu.Lock()
	img.store.closeIdleParts(func(p *part) bool { return p.owner == img })
	img.store.partsMu.Unlock()
	img.store.mu.Lock()
	defer img.store.mu.Unlock()
	delete(img.store.images, img)
	return nil
}

// Trim implements [format.Trimmer].
func (img *Image) Trim() {
	img.dirsBytes.Store(0)
	for i := range img.dirs {
		img.dirs[i].Store(nil)
	}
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

// childNumber returns the number of the directory at a position.
func (d *directory) childNumber(position int) uint32 { return d.number + 1 + d.dirsBefore[position] }

// directory returns a directory by number, descending from the root if it is not cached.
func (img *Image) directory(number uint32) (*directory, error) {
	if int(number) >= len(img.dirs) {
		return nil, fs.ErrInvalid
	}
	if d := img.dirs[number].Load(); d != nil {
		return d, nil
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
	if int(number) >= len(img.dirs) || r.mode.Type() != snapshot.TypeDir {
		return nil, fs.ErrInvalid
	}
	if d := img.dirs[number].Load(); d != nil {
		return d, nil
	}
	l, err := img.store.readListing(r.listing)
	if err != nil {
		return nil, err
	}
	d := &directory{listing: l, number: number, path: path.Join(parent, string(r.name))}
	const overhead = 128
	if img.dirsBytes.Add(int64(overhead+len(d.path)+len(l.data)+8*cap(l.offsets))) > directoryBudget {
		img.Trim()
	}
	img.dirs[number].Store(d)
	return d, nil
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
func (img *Image) Totals() snapshot.Totals { return img.manifest.totals }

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
	if err := img.store.read(r.content.key(), r.content.Size, p[:n], off); err != nil {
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

// Complete implements [snapshot.Partial].
func (img *Image) Complete() bool { return img.complete.Load() }

// Present implements [snapshot.Partial].
func (img *Image) Present(file snapshot.Node) bool {
	r, _, err := img.entry(file)
	return err == nil && img.store.Has(r.content)
}
