package treeimage

import (
	"context"
	"time"
)

// Progress implements [format.Image].
func (img *Image) Progress() (have, total int64) {
	total = img.manifest.totals.Bytes
	if img.Complete() {
		return total, total
	}
	missing, err := img.missingBytes()
	if err != nil {
		return 0, total
	}
	if missing == 0 && (img.noteIfComplete() != nil || !img.Complete()) {
		missing = min(1, total)
	}
	return total - missing, total
}

// missingBytes walks the tree, unless the store is as it was at the last walk.
func (img *Image) missingBytes() (int64, error) {
	img.counting.Lock()
	defer img.counting.Unlock()
	changes := img.store.changes.Load()
	if !img.counted || img.countedAt != changes {
		img.counted, img.countedAt, img.missing, img.divisible = false, changes, 0, map[key]int64{}
		err := img.walkMissing(img.ctx, "", func(file File) error {
			img.missing += file.Size
			if file.blocks.size > 0 || file.Size >= resumeSize {
				img.divisible[file.key()] = file.Size
			}
			return nil
		})
		if err != nil {
			return 0, err
		}
		img.counted = true
	}
	if img.missing == 0 {
		return 0, nil
	}
	return max(img.missing-img.store.partialBytes(img.divisible), 1), nil
}

func (img *Image) allPresent() bool {
	return img.walkMissing(img.ctx, "", func(File) error { return ErrMissing }) == nil
}

// noteIfComplete records and announces that nothing is missing any more.
func (img *Image) noteIfComplete() error {
	img.counting.Lock()
	defer img.counting.Unlock()
	if img.ctx.Err() != nil || img.Complete() || !img.allPresent() {
		return nil
	}
	if err := img.save(true); err != nil {
		return err
	}
	img.complete.Store(true)
	img.env.Completed()
	return nil
}

// settleSoon notices when readers alone have completed the image.
func (img *Image) settleSoon() {
	img.mu.Lock()
	defer img.mu.Unlock()
	if img.settle == nil {
		img.settle = time.AfterFunc(settleDelay, func() {
			img.settling.Lock()
			defer img.settling.Unlock()
			if img.ctx.Err() == nil {
				img.packFilledParts()
				_ = img.noteIfComplete() // the image stays incomplete, and the next prefetch says why
			}
		})
	}
	img.settle.Reset(settleDelay)
}

// save writes the manifest, after all that it stands on.
func (img *Image) save(complete bool) error {
	if err := img.store.flush(); err != nil {
		return err
	}
	m := img.manifest
	m.complete = complete
	if err := m.write(img.dir); err != nil {
		return err
	}
	img.savedComplete.Store(complete)
	return nil
}

// noteIfIncomplete records that an eviction has taken some of a complete image.
func (img *Image) noteIfIncomplete() {
	img.counting.Lock()
	defer img.counting.Unlock()
	if img.ctx.Err() != nil || !img.savedComplete.Load() || img.allPresent() {
		return
	}
	img.complete.Store(false)
	if err := img.save(false); err != nil {
		img.env.Report(err)
	}
	img.env.Quota.Incomplete(img.dir)
}

// reserve fails unless all that is missing fits the cache.
func (img *Image) reserve(ctx context.Context) error {
	if img.env.Quota == nil {
		return nil
	}
	missing, err := img.missingBytes()
	if err != nil {
		return err
	}
	return img.env.Quota.Reserve(ctx, missing)
}
