package git

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/generation"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
	"github.com/deltafs/deltafs/snapshot"
)

// repairPause keeps the readers of a damaged version from each starting a download that fails.
const repairPause = 30 * time.Second

// View implements [object.Source]. If the object is lost, it repairs the version first.
func (img *image) View(ref object.Ref, use func([]byte)) error {
	top, err := img.top(), img.view(ref, use)
	if !errors.Is(err, packs.ErrMissing) {
		return err
	}
	img.repairing.Lock()
	defer img.repairing.Unlock()
	// The object may be here, behind a damaged index. If healing fails, it is fetched.
	_ = img.objects.Store.Heal()
	if err = img.view(ref, use); !errors.Is(err, packs.ErrMissing) {
		return err
	}
	if ref.IsNode() && img.repairErr == nil && img.top() != top {
		return err // Another reader's repair has replaced the directory.
	}
	if img.repairErr == nil || time.Since(img.repairedAt) > repairPause {
		_ = img.Miss(func() error { return img.repair(img.Context()) }) // It is in repairErr.
	}
	if img.repairErr != nil {
		// The repository may have dropped the commit, and then only a newer one helps.
		img.env.Trouble(img.repairErr, true)
		return img.repairErr
	}
	return img.view(ref, use)
}

func (img *image) view(ref object.Ref, use func([]byte)) error {
	if ref == img.firstTop {
		ref = img.top()
	}
	return img.objects.ViewNearby(ref, use)
}

func (img *image) check(ctx context.Context, v *generation.Verification) error {
	img.repairing.Lock()
	defer img.repairing.Unlock()
	m, before := img.manifest.Load(), v.Damaged
	v.ExpectAll = true // Nothing is fetched lazily, or evicted.
	err := img.objects.Verify(ctx, m.Top, v, m.tip.matches, nil)
	if err == nil && v.Repair && v.Damaged > before {
		v.NoteRepair(v.Damaged-before, img.repair(ctx))
	}
	return err
}

// repair downloads the commit again, since a server need not send single objects. No server
// has the times, so those below a lost directory become the commit's. All nodes keep their
// numbers, which depend only on names.
func (img *image) repair(ctx context.Context) error {
	damaged := img.manifest.Load()
	u := &update{env: img.env, dir: img.dir, objects: img.objects, tip: damaged.tip, previous: damaged, whole: true}
	if _, img.repairErr = u.build(ctx); img.repairErr == nil {
		img.manifest.Store(u.manifest)
		img.Reader.Trim()
	} else {
		img.repairErr = fmt.Errorf("version %s in the cache is damaged, and cannot be downloaded again: %w", damaged.tip.version(), img.repairErr)
	}
	img.repairedAt = time.Now()
	return img.repairErr
}

// retried starts a call again from the top if a repair has replaced a directory on its way.
func retried[T any](call func() (T, error)) (T, error) {
	result, err := call()
	if errors.Is(err, packs.ErrMissing) {
		return call()
	}
	return result, err
}

// Stat implements [snapshot.Snapshot].
func (img *image) Stat(node snapshot.Node) (snapshot.Attr, error) {
	return retried(func() (snapshot.Attr, error) { return img.Reader.Stat(node) })
}

// Lookup implements [snapshot.Snapshot].
func (img *image) Lookup(dir snapshot.Node, name string) (snapshot.Node, error) {
	return retried(func() (snapshot.Node, error) { return img.Reader.Lookup(dir, name) })
}

// ReadDir implements [snapshot.Snapshot].
func (img *image) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	return retried(func() ([]snapshot.Entry, error) { return img.Reader.ReadDir(dir) })
}

// ReadAt implements [snapshot.Snapshot].
func (img *image) ReadAt(file snapshot.Node, p []byte, off int64) (int, error) {
	return retried(func() (int, error) { return img.Reader.ReadAt(file, p, off) })
}

// Readlink implements [snapshot.Snapshot].
func (img *image) Readlink(link snapshot.Node) (string, error) {
	return retried(func() (string, error) { return img.Reader.Readlink(link) })
}

// Xattrs implements [snapshot.Snapshot]. git has none.
func (img *image) Xattrs(snapshot.Node) ([]snapshot.Xattr, error) { return nil, nil }
