package treeimage

import (
	"context"
	"errors"
	"io"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/generation"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
)

type verifier struct {
	*generation.Verification
	img *Image
	// lost holds what is counted as damaged already.
	lost map[packs.Key]bool
}

func (img *Image) check(ctx context.Context, result *generation.Verification) error {
	v := verifier{result, img, map[packs.Key]bool{}}
	return img.store.walk(ctx, "", &img.manifest.root, func(parent string, r *record) (bool, error) {
		err := errors.Join(v.checkMetadata(r.listing), v.checkMetadata(r.blocks))
		if err == nil && r.content.Size > 0 {
			err = v.checkFile(ctx, r.file(parent))
		}
		return true, errors.Join(err, ctx.Err())
	})
}

// check reads a whole object, and compares it with its hash: the checksums of its
// pack say only that it is as it was written. Its errors are those of [packs.Store.Read].
func (v verifier) check(k packs.Key, c Content) error {
	store := v.img.store.packs
	err := c.check(io.Discard, copyFrom(store.Reader(k, c.Size)))
	if errors.Is(err, format.ErrMismatch) {
		store.Discard(k)
		return packs.ErrDamaged
	}
	return err
}

// damaged reports whether the damage is news, and is to be repaired.
func (v verifier) damaged(k packs.Key, size int64) bool {
	if v.lost[k] {
		return false
	}
	v.lost[k] = true
	v.Damaged += size
	return v.Repair
}

// checkMetadata restores a bad copy from the good one.
func (v verifier) checkMetadata(m metadata) error {
	hash, _ := NewHash(SHA256, m.key[:])
	for _, k := range m.copies() {
		if m.size == 0 || v.check(k, Content{hash, m.size}) == nil || !v.damaged(k, m.size) {
			continue
		}
		data, err := v.img.store.readMetadata(m)
		if err == nil {
			err = v.img.store.putCopy(k, data)
		}
		if err != nil {
			return err
		}
		v.Repaired += m.size
	}
	return nil
}

func (v verifier) checkFile(ctx context.Context, file File) error {
	k := file.key()
	if !v.ExpectAll && !v.img.store.packs.Has(k) {
		return v.checkPart(ctx, file)
	}
	v.Checked += file.Size
	err := v.check(k, file.Content)
	if lost := errors.Is(err, packs.ErrDamaged) || err != nil && v.ExpectAll; lost && v.damaged(k, file.Size) {
		v.NoteRepair(file.Size, v.img.fetch(ctx, file))
	}
	return nil
}

// checkPart checks the blocks that are here of a missing file.
func (v verifier) checkPart(ctx context.Context, file File) error {
	if file.blocks.size == 0 || !v.img.store.hasPart(file.key()) {
		return nil
	}
	p, err := v.img.openPart(file)
	if err != nil {
		return err
	}
	defer v.img.store.releasePart(p, false)
	result, err := p.Verify(ctx, v.Repair)
	v.Checked, v.Damaged = v.Checked+result.Checked, v.Damaged+result.Damaged
	v.NoteRepair(result.Repaired, err)
	return nil
}
