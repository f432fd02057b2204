package git

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/delta/internal/format/git/pack"
	"github.com/deltafs/deltafs/delta/internal/format/git/remote"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/internal/base/durable"
)

const (
	// spoolName is the file, in a generation's directory, that a pack is unpacked into.
	spoolName = "unpacked"
	// maxTries is how often one mirror may break off. git cannot resume, so each try starts anew.
	maxTries = 3
)

// update brings one commit into the store.
type update struct {
	env     *format.Env
	dir     string
	objects objects
	tip     *tip
	// kept are the tips of the generations here. Files keep the times that they have in previous, if any.
	kept     []*tip
	previous *manifest
	begun    *transfer
	// whole asks for every object, and takes none in the store for granted.
	whole bool

	// The results.
	manifest *manifest
	reused   int64
}

// build is a [format.Route]'s Build.
func (u *update) build(ctx context.Context) (reused int64, err error) {
	defer u.objects.Store.Attach(&packs.User{Dir: u.dir})()
	err = u.fetch(ctx)
	if u.needsWhole(err) {
		u.env.Log.Warn(fmt.Sprintf("%v, so the whole commit is downloaded", err))
		u.whole = true
		err = u.fetch(ctx)
	}
	if err != nil {
		return 0, err
	}
	return u.reused, durable.WriteFile(filepath.Join(u.dir, manifestName), u.manifest.encode(), privateFile)
}

// fetch continues the transfer that has begun, and failing that asks each mirror.
func (u *update) fetch(ctx context.Context) (failure error) {
	// done reports whether no further try can help.
	done := func(err error) bool {
		return err == nil || ctx.Err() != nil || format.IsDiskFull(err) || errors.Is(err, errTree) || u.needsWhole(err)
	}
	if t := u.begun; t.resume() {
		defer context.AfterFunc(ctx, t.cancel)()
		if failure = u.receive(ctx, t); done(failure) {
			return failure
		}
	}
	for _, mirror := range u.env.Client.Mirrors() {
		for range maxTries {
			t, _, err := dial(ctx, mirror, "")
			if err == nil {
				err = u.receive(ctx, t)
			}
			if done(err) {
				return err
			}
			if failure = cmp.Or(failure, err); !errors.Is(err, remote.ErrBroken) {
				break
			}
		}
	}
	return failure
}

// needsWhole reports whether a pack has failed for want of what the cache should hold.
func (u *update) needsWhole(err error) bool {
	return errors.Is(err, pack.ErrMissing) && len(u.kept) > 0 && !u.whole
}

// receive asks for the pack unless the transfer has one, stores it, and closes the transfer.
func (u *update) receive(ctx context.Context, t *transfer) (err error) {
	defer t.close()
	if t.pack == nil && u.whole {
		t.pack, err = t.Fetch(u.tip.id, nil)
	} else if t.pack == nil {
		t.pack, err = t.Fetch(u.tip.id, commitsOf(u.kept))
	}
	if err == nil {
		err = u.store(ctx, t.pack)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", t.mirror, err)
	}
	return nil
}

// store unpacks a pack, and stores the commit's tree. Nothing enters the store unless the pack is whole.
func (u *update) store(ctx context.Context, packed io.Reader) error {
	file, err := os.OpenFile(filepath.Join(u.dir, spoolName), os.O_RDWR|os.O_CREATE|os.O_TRUNC, privateFile)
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	unpacked, err := pack.NewUnpacker(ctx, packed, u.tip.id.Algorithm, u.writeBase, boundedFile{file, ctx, u.env.Quota})
	if err == nil {
		err = unpacked.Finish()
	}
	if err != nil {
		return err
	}
	if err := u.importTree(ctx, unpacked); err != nil {
		u.objects.Store.ExpectGarbage()
		return err
	}
	return u.objects.NoteTop(formatName, u.manifest.Top)
}

// writeBase is a [pack.Bases].
func (u *update) writeBase(id gitobject.ID, w io.Writer) (gitobject.Type, error) {
	o, err := u.objects.find(id)
	if err != nil {
		return basesIn(u.kept)(id, w)
	}
	return o.kind, u.objects.copy(w, o)
}

// boundedFile counts against the size of the cache.
type boundedFile struct {
	*os.File
	ctx   context.Context
	quota *quota.Quota
}

func (f boundedFile) Write(p []byte) (n int, err error) {
	err = f.quota.Write(f.ctx, int64(len(p)), func() error {
		written, err := f.File.Write(p[n:])
		n += written
		return err
	})
	return n, err
}
