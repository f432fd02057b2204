package fileimage

import (
	"context"
	"encoding/json"
	"io"
	"os"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/delta/internal/store/sparse"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/filesystem/container"
	"github.com/deltafs/deltafs/snapshot"
)

// everything is a range that covers any image.
var everything = sparse.Range{Length: maxSize}

// keeper tells a lazy image's file what must not be evicted.
type keeper struct {
	img *Image
	// prefetching orders the changes of prefetched.
	prefetching sync.Mutex

	mu sync.Mutex
	// root is what opening the image reads. It stays, so that the image opens offline.
	root []sparse.Range
	// prefetched stays while the generation is the current one.
	prefetched []sparse.Range
	// whole is set once the image is to become an ordinary generation.
	whole   bool
	current bool
}

// startEviction offers a lazy image's content to the quota, if there is one.
func (i *Image) startEviction() (err error) {
	if i.env.Quota == nil || i.sealed.Load() {
		return nil
	}
	k := &keeper{img: i}
	k.root, err = i.recordReads(func(tree snapshot.Snapshot) error {
		_, err := tree.ReadDir(tree.Root())
		return err
	})
	if err != nil {
		return err
	}
	if data, err := os.ReadFile(i.dir.path(keptFile)); err == nil && json.Unmarshal(data, &k.prefetched) != nil {
		k.prefetched = nil
	}
	i.keeper = k
	k.change(func() {})
	i.env.Quota.Add(k)
	return nil
}

// change alters what is kept, and tells the file.
func (k *keeper) change(alter func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	alter()
	switch {
	case k.whole:
		k.img.file.Keep(everything)
	case k.current:
		k.img.file.Keep(slices.Concat(k.root, k.prefetched)...)
	default:
		k.img.file.Keep(k.root...)
	}
}

// Victims implements [quota.Holder].
func (k *keeper) Victims() []quota.Victim {
	k.change(func() { k.current = k.img.env.Quota.Current() == string(k.img.dir) })
	return k.img.file.Victims()
}

// keep adds to what was prefetched, unless that would leave readers too little room.
func (k *keeper) keep(ctx context.Context, ranges []sparse.Range) error {
	k.prefetching.Lock()
	defer k.prefetching.Unlock()
	before := k.prefetched
	after := k.img.file.Merge(slices.Concat(before, ranges))
	k.change(func() { k.prefetched = after })
	data, err := json.Marshal(after)
	if err == nil {
		err = k.img.env.Quota.CheckKept(ctx, k.img.file.Missing(after...))
	}
	if err == nil {
		err = durable.WriteFile(k.img.dir.path(keptFile), data, 0o600)
	}
	if err != nil {
		k.change(func() { k.prefetched = before })
	}
	return err
}

// recordReads opens the image afresh for use, and returns the ranges that were read.
func (i *Image) recordReads(use func(snapshot.Snapshot) error) ([]sparse.Range, error) {
	source := &recorder{source: i.file}
	tree, err := container.Open(source, i.record.Size, i.env.Choice)
	if err == nil {
		err = use(tree)
	}
	source.mu.Lock()
	defer source.mu.Unlock()
	return source.ranges, err
}

type recorder struct {
	source io.ReaderAt
	mu     sync.Mutex
	ranges []sparse.Range
}

func (r *recorder) ReadAt(p []byte, off int64) (int, error) {
	r.mu.Lock()
	r.ranges = append(r.ranges, sparse.Range{Offset: off, Length: int64(len(p))})
	r.mu.Unlock()
	return r.source.ReadAt(p, off)
}
