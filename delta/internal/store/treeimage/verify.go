package treeimage

import (
	"context"
	"errors"
	"io"

	"github.com/deltafs/deltafs/delta/internal/format"
)

// Verify implements [format.Image]. What a lazy image has yet to fetch is no damage.
func (img *Image) Verify(ctx context.Context, repair bool) (format.Verification, error) {
	v := verifier{img: img, repair: repair, buf: make([]byte, batchChunks*chunkSize), lost: map[key]struct{}{}}
	if err := img.store.healIndexes(); err != nil {
		return v.result, err
	}
	saved, err := readManifest(img.dir)
	v.wasComplete = saved.complete
	if err != nil {
		size := int64(len(manifestMagic))
		v.result.Damaged += size
		if repair && img.save(img.Complete()) == nil {
			v.result.Repaired += size
		}
	}
	err = img.store.walk(ctx, "", &img.manifest.root, &record{}, func(parent string, r *record) (bool, error) {
		err := errors.Join(v.checkMetadata(r.listing), v.checkMetadata(r.blocks))
		if err == nil && r.content.Size > 0 {
			err = v.checkFile(ctx, r.file(parent))
		}
		return true, err
	})
	if err == nil && v.result.Repaired > 0 {
		err = errors.Join(img.store.flush(), img.noteIfComplete())
	}
	return v.result, errors.Join(err, v.repairErr)
}

type verifier struct {
	img                 *Image
	repair, wasComplete bool
	buf                 []byte
	// lost holds what is counted as damaged already.
	lost      map[key]struct{}
	result    format.Verification
	repairErr error
}

// check reads a whole object, and compares it with its hash: the checksums of its
// pack say only that it is as it was written. It fails with ErrMissing if the object
// is absent, and with errRotten too if it is damaged, which makes it absent.
func (v *verifier) check(k key, c Content) error {
	store := v.img.store
	err := c.check(io.Discard, func(w io.Writer) error {
		_, err := io.CopyBuffer(w, io.NewSectionReader(objectReader{store, k, c.Size}, 0, c.Size), v.buf)
		return err
	})
	if !errors.Is(err, format.ErrMismatch) {
		return err
	}
	store.mu.RLock()
	at, _ := store.locate(k)
	store.mu.RUnlock()
	store.Condemn(Bundle{at})
	return errLostToRot
}

// damaged reports whether the damage is news.
func (v *verifier) damaged(k key, size int64) bool {
	if _, known := v.lost[k]; known {
		return false
	}
	v.lost[k] = struct{}{}
	v.result.Damaged += size
	return true
}

// checkMetadata restores a bad copy from the good one.
func (v *verifier) checkMetadata(m metadata) error {
	hash, _ := NewHash(SHA256, m.key[:])
	for _, k := range m.copies() {
		if m.size == 0 || v.check(k, Content{hash, m.size}) == nil || !v.damaged(k, m.size) || !v.repair {
			continue
		}
		data, err := v.img.store.readMetadata(m)
		if err == nil {
			err = v.img.store.putCopy(k, data)
		}
		if err != nil {
			return err
		}
		v.result.Repaired += m.size
	}
	return nil
}

func (v *verifier) checkFile(ctx context.Context, file File) error {
	k := file.key()
	if !v.wasComplete && !v.img.store.has(k) {
		return v.checkPart(ctx, file)
	}
	v.result.Checked += file.Size
	err := v.check(k, file.Content)
	if evicted := v.img.store.quota.Evicts() && !errors.Is(err, errRotten); err == nil || evicted || !v.damaged(k, file.Size) {
		return ctx.Err()
	}
	v.img.complete.Store(false)
	if !v.repair {
		return nil
	}
	v.noteRepair(file.Size, v.img.fetch(ctx, file))
	return ctx.Err()
}

// checkPart checks the blocks that are here of a missing file.
func (v *verifier) checkPart(ctx context.Context, file File) error {
	if file.blocks.size == 0 || !v.img.store.hasPart(file.key()) {
		return ctx.Err()
	}
	p, err := v.img.openPart(file)
	if err != nil {
		return err
	}
	defer v.img.store.releasePart(p, false)
	v.result.Checked += p.Stored()
	lost, err := p.Check(ctx)
	var damaged int64
	for _, r := range lost {
		damaged += r.Length
	}
	v.result.Damaged += damaged
	if err != nil || damaged == 0 || !v.repair {
		return err
	}
	v.noteRepair(damaged, p.Fill(ctx, lost...))
	return ctx.Err()
}

// noteRepair counts a repair, or keeps the first failure, which ends nothing.
func (v *verifier) noteRepair(size int64, err error) {
	if err == nil {
		v.result.Repaired += size
	} else if v.repairErr == nil {
		v.repairErr = err
	}
}
