package treeimage

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"path"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/snapshot"
)

// Build does what a [format.Route] must: it makes the job's directory a durable
// generation. Unless the job is lazy it first fetches, in parallel, all content
// that the store lacks. It returns the bytes of content that were here already.
func (b *Builder) Build(ctx context.Context, job *format.Job, fetcher Fetcher) (reused int64, err error) {
	store, err := OpenStore(job.Env)
	if err != nil {
		return 0, err
	}
	defer func() {
		if err != nil {
			store.packs.ExpectGarbage()
			store.stopSparing(job.Dir)
		}
	}()
	root, err := b.writeTree(store, job.Dir)
	if err != nil {
		return 0, err
	}
	img := newImage(job.Env, store, job.Dir, manifest{totals: b.totals, root: root}, fetcher, Bases(job))
	defer img.Close()
	if !job.Lazy {
		if job.Quota != nil {
			have, _ := img.Count()
			if err := job.Quota.Reserve(ctx, b.totals.Bytes-have); err != nil {
				return 0, err
			}
		}
		missing, err := img.fetchBelow(ctx, []string{""})
		if err != nil {
			return 0, err
		}
		return b.totals.Bytes - missing + img.reusedBlocks.Load(), img.Save(true)
	}
	// The old versions may be gone by the time a reader comes.
	if len(img.bases) > 0 {
		reuse := store.missingOnly(func(file File) error { return img.reuseBlocks(ctx, file) })
		if err := store.walk(ctx, "", &root, reuse, img.bases[0].manifest.root); err != nil {
			return 0, err
		}
	}
	reused, all := img.Count()
	if !all {
		reused, _ = img.Progress() // That counts the parts too.
	}
	return reused, img.Save(all)
}

// pendingObject is a metadata object that is yet to be stored.
type pendingObject struct {
	metadata
	data []byte
}

func (b *Builder) addObject(data []byte) metadata {
	if len(data) == 0 {
		return metadata{}
	}
	m := metadata{key: sha256.Sum256(data), size: int64(len(data))}
	b.objects = append(b.objects, pendingObject{m, data})
	return m
}

// writeTree stores the metadata objects that are new, and returns the root.
func (b *Builder) writeTree(store *Store, dir string) (record, error) {
	if err := b.addHardLinks(); err != nil {
		return record{}, err
	}
	root := b.dirs[""]
	var old record
	if b.base != nil {
		old = b.base.manifest.root
	}
	if err := b.encode(store, root, old); err != nil {
		return record{}, err
	}
	store.spareUntilOpened(dir, b.objects)
	// One pass for each copy keeps the two apart on the disk.
	for nth := range len(metadata{}.copies()) {
		for _, object := range b.objects {
			if err := store.putCopy(object.copies()[nth], object.data); err != nil {
				return record{}, err
			}
		}
	}
	if !b.grafted {
		store.lostMetadata.Store(false)
	}
	b.dirs, b.links, b.objects = nil, nil, nil
	return root.self, nil
}

// encode completes the record of d, children first. old is the record at the same
// path in the image that lends its times, or zero.
func (b *Builder) encode(store *Store, d *pendingDir, old record) error {
	if g := d.graft; g != nil {
		d.self.listing, d.self.subdirs, d.self.allBelow = g.listing, g.subdirs, g.allBelow
		return nil
	}
	var before listing
	if old.listing.size > 0 {
		before, _ = store.readListing(old.listing) // without it, times are merely new
	}
	for _, child := range d.children {
		if err := b.encode(store, child, before.named(child.self.name)); err != nil {
			return err
		}
		d.self.subdirs++
		d.self.allBelow += 1 + child.self.allBelow
		d.add(&child.self)
	}
	records := make([][]byte, len(d.ends))
	start := uint32(0)
	for i, end := range d.ends {
		records[i], start = d.data[start:end], end
	}
	slices.SortFunc(records, func(a, b []byte) int { return bytes.Compare(nameOf(a), nameOf(b)) })
	data := make([]byte, 0, len(d.data))
	for i, encoded := range records {
		name := nameOf(encoded)
		if i > 0 && bytes.Equal(name, nameOf(records[i-1])) {
			return d.clash(name)
		}
		if !b.dated {
			data = append(data, encoded...)
			continue
		}
		r := recordAt(encoded)
		b.date(&r, before.named(name))
		data = r.append(data)
	}
	d.self.listing, d.data, d.ends = b.addObject(data), nil, nil
	if b.dated {
		b.date(&d.self, old)
	}
	return nil
}

func (d *pendingDir) clash(name []byte) error {
	full := path.Join(d.path, string(name))
	if slices.ContainsFunc(d.children, func(child *pendingDir) bool { return child.path == full }) {
		return fmt.Errorf("path %q is listed as a file or link, but other paths pass through it as a directory", full)
	}
	return fmt.Errorf("path %q is listed twice", full)
}

// named returns a record, or zero.
func (l *listing) named(name []byte) record {
	i, err := l.find(string(name))
	if err != nil {
		return record{}
	}
	return l.record(i)
}

func (b *Builder) date(r *record, old record) {
	if r.mtime != 0 {
		return
	}
	r.mtime = b.now
	if r.mode.Type() == old.mode.Type() && r.content == old.content && r.listing == old.listing &&
		(r.mode.Type() != snapshot.TypeSymlink || bytes.Equal(r.target, old.target)) {
		r.mtime = old.mtime
	}
}
