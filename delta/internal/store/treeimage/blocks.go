package treeimage

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/fetch"
)

// blockwiseSize is the size from which a read fetches only the blocks that it
// needs. A smaller file is completed at once.
const blockwiseSize = 256 << 10

// alikeFiles lists what is here, if only in part, of a file's earlier versions and
// of its alike files.
func (img *Image) alikeFiles(file File, info *blockInfo) (olds []Content) {
	seen := map[Content]bool{file.Content: true}
	for _, path := range append([]string{file.Path}, info.alike...) {
		for _, holder := range append([]*Image{img}, img.bases...) {
			old, ok := holder.File(path)
			if ok && !seen[old.Content] && (img.store.Has(old.Content) || old.blocks.size > 0 && img.store.hasPart(old.key())) {
				seen[old.Content] = true
				olds = append(olds, old.Content)
			}
		}
	}
	return olds
}

// reuseBlocks copies into a missing file's part the blocks that other files hold.
// It creates the part only if there are some.
func (img *Image) reuseBlocks(ctx context.Context, file File) error {
	if file.blocks.size == 0 {
		return nil
	}
	info, err := img.store.readBlocks(file)
	if err != nil {
		return err
	}
	olds := img.alikeFiles(file, info)
	if len(olds) == 0 {
		return nil
	}
	p, err := img.openPart(file)
	if err != nil {
		return err
	}
	defer func() { img.store.releasePart(p, p.Stored() == 0 && p.file.Size < blockwiseSize) }()
	return p.search(ctx, olds)
}

// search stores the missing blocks that other files hold, whole or in their parts.
func (p *part) search(ctx context.Context, olds []Content) (err error) {
	if len(olds) == 0 {
		return nil
	}
	store, finder := p.owner.store, rolling.NewFinder(&p.table, p.HasChunk)
	for _, old := range olds {
		if store.Has(old) {
			err = finder.Search(ctx, store.Open(old), p.Store)
		} else {
			err = finder.SearchFiles(ctx, []string{store.packs.PartPath(old.key(), blocksSuffix)}, p.Store)
		}
		if err != nil {
			break
		}
	}
	return err
}

// needsPart reports whether a whole file is to be fetched through its part: to be
// resumed, to keep the blocks that are here, or because nothing else checks it.
func (img *Image) needsPart(file File) bool {
	resumable := file.Size >= resumeSize && img.store.quota == nil // That takes twice the room.
	return file.blocks.size > 0 && (resumable || file.Hash.algorithm == None || img.store.hasPart(file.key()))
}

// readBlockwise serves a read from the file's part.
func (img *Image) readBlockwise(file File, buf []byte, off int64) error {
	p, err := img.openPart(file)
	if err != nil {
		return err
	}
	defer img.store.releasePart(p, false)
	if p.replays != nil {
		return p.replays.read(img, p, buf, off)
	}
	if !p.Has(off, int64(len(buf))) {
		// What the search does not find, or cannot store, is fetched.
		p.searched.Do(func() { _ = p.search(img.Context(), img.alikeFiles(file, p.blockInfo)) })
	}
	if n, err := p.ReadAt(buf, off); n < len(buf) {
		return err
	}
	// Packing a larger file would hold the reader up, and is left to the timer.
	if file.Size < resumeSize {
		img.packIfFilled(p)
	}
	return nil
}

// fetchBlockwise completes the file's part and moves it into a pack.
func (img *Image) fetchBlockwise(ctx context.Context, file File) error {
	p, err := img.openPart(file)
	if err != nil {
		return err
	}
	stored := p.Stored()
	collided := false
	if !img.store.isLarge(file.Content) { // Else it might not fit twice, and is fetched as it is copied.
		err = p.Fill(ctx)
	}
	if err == nil {
		err = img.store.Put(file.Content, io.NewSectionReader(p, 0, file.Size))
		// Blocks that all match and a file that does not: a reused block was a collision.
		collided = errors.Is(err, format.ErrMismatch) && !errors.Is(err, fetch.ErrCorrupt)
	}
	img.store.releasePart(p, err == nil || collided)
	if collided {
		return img.fetcher.Fetch(ctx, img.store, file)
	}
	if err == nil {
		img.reusedBlocks.Add(stored)
	}
	return err
}

// packFilledParts moves the files that readers have fetched in full into packs.
func (img *Image) packFilledParts() {
	img.store.parts.mu.Lock()
	parts := slices.DeleteFunc(slices.Clone(img.store.parts.list), func(p *part) bool { return p.owner != img })
	img.store.parts.mu.Unlock()
	for _, p := range parts {
		img.packIfFilled(p)
	}
}

func (img *Image) packIfFilled(p *part) {
	if p.Complete() && !img.store.isLarge(p.file.Content) {
		if err := img.fetch(img.Context(), p.file); err != nil {
			img.env.Report(err)
		}
	}
}
