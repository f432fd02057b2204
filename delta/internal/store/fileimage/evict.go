package fileimage

import (
	"context"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/delta/internal/store/sparse"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/snapshot/container"
)

// everything is a range that covers any image.
var everything = byterange.Range{Length: maxSize}

// startEviction offers a lazy image's content to the quota, if there is one.
func (i *Image) startEviction() (err error) {
	if i.env.Quota == nil || i.life.Complete() {
		return nil
	}
	i.root, err = i.recordReads(func(tree container.Filesystem) error {
		_, err := tree.ReadDir(tree.Root())
		return err
	})
	if err == nil {
		i.env.Quota.Add(i)
	}
	return err
}

// Victims implements [quota.Holder].
func (i *Image) Victims(pins quota.Pins) []quota.Victim {
	return i.file.VictimsOutside(slices.Concat(i.root, decodePins(pins[string(i.dir)]))...)
}

// decodePins reads an image's pins, which are a JSON list of ranges.
func decodePins(data []byte) (ranges []byterange.Range) {
	_ = json.Unmarshal(data, &ranges) // The next update or prefetch pins again what is lost.
	return ranges
}

// pin spares ranges from eviction, unless that would leave readers too little room.
func (i *Image) pin(ctx context.Context, ranges []byterange.Range) error {
	return i.env.Quota.Pin(ctx, string(i.dir), func(saved []byte) ([]byte, int64) {
		all := i.file.Merge(append(decodePins(saved), ranges...))
		data, _ := json.Marshal(all) // Numbers always encode.
		return data, i.file.Missing(all...)
	})
}

// recordReads opens the image afresh for use, and returns the ranges that were read.
func (i *Image) recordReads(use func(container.Filesystem) error) ([]byterange.Range, error) {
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
	ranges []byterange.Range
}

func (r *recorder) ReadAt(p []byte, off int64) (int, error) {
	r.mu.Lock()
	r.ranges = append(r.ranges, byterange.Range{Offset: off, Length: int64(len(p))})
	r.mu.Unlock()
	return r.source.ReadAt(p, off)
}

// Leftovers is a directory of generations. As a [quota.Holder] it offers the lazy images
// there that are not open, such as that of an update which was cut short.
type Leftovers string

// Victims implements [quota.Holder].
func (l Leftovers) Victims(quota.Pins) (victims []quota.Victim) {
	entries, _ := os.ReadDir(string(l))
	for _, entry := range entries {
		dir := directory(filepath.Join(string(l), entry.Name()))
		// A kill can leave the map of an image that has become complete.
		if rec, _ := dir.readRecord(); rec.Kind == kindComplete {
			continue
		}
		if victim, ok := sparse.Unopened(dir.image(), dir.path(presentFile)); ok {
			victims = append(victims, victim)
		}
	}
	return victims
}
