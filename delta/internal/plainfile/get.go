package plainfile

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/draft"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/delta/internal/sumlist"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// Transfer is the outcome of Get, in bytes.
type Transfer struct{ Size, Reused int64 }

// Get makes the file at path a copy of src.File. It takes slices from the alike
// files and from the file itself, and replaces that in one step. What an
// interrupted call has fetched lies in a hidden directory beside it, for the next.
func Get(ctx context.Context, src *format.Source, path string, alikes []string) (Transfer, error) {
	out, err := durable.OutputAt(path, 0o666)
	if err != nil {
		return Transfer{}, err
	}
	work, err := lockWorkDir(out.Path)
	if err != nil {
		return Transfer{}, err
	}
	defer work.Close()
	defer os.Remove(work.Name()) // Only if it is empty.
	builder := &fileimage.Builder{Dir: work.Name(), Client: src.Mirror, Olds: append(slices.Clone(alikes), path)}
	reused, err := build(ctx, src, builder)
	if err != nil {
		return Transfer{}, err
	}
	info, err := os.Stat(builder.Path())
	if err == nil {
		err = out.Take(builder.Path())
	}
	if err != nil {
		return Transfer{}, err
	}
	return Transfer{Size: info.Size(), Reused: reused}, os.RemoveAll(work.Name())
}

func lockWorkDir(path string) (*os.File, error) {
	path = abspath.Canonical(path)
	name := filepath.Join(filepath.Dir(path), fmt.Sprintf(".deltafs-part-%.8x", sha256.Sum256([]byte(filepath.Base(path)))))
	if err := os.Mkdir(name, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("%s: %w", path, errors.Unwrap(err))
	}
	dir, err := os.OpenFile(name, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	var stat unix.Stat_t
	if unix.Fstat(int(dir.Fd()), &stat) == nil && int(stat.Uid) != os.Geteuid() && stat.Uid != ownerOf(filepath.Dir(path)) {
		err = fmt.Errorf("%s belongs to another user", name)
	} else if errors.Is(unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		err = fmt.Errorf("%s: another deltafs is fetching it", path)
	}
	if err != nil {
		_ = dir.Close()
		return nil, err
	}
	return dir, nil
}

// ownerOf serves filesystems that give every file one owner.
func ownerOf(dir string) uint32 {
	var stat unix.Stat_t
	_ = unix.Stat(dir, &stat)
	return stat.Uid
}

func build(ctx context.Context, src *format.Source, builder *fileimage.Builder) (reused int64, err error) {
	var t Target
	t.File = src.File
	if err := t.holdToIndex(ctx, src); err != nil {
		return 0, err
	}
	if reused, err := t.Build(ctx, builder); !errors.Is(err, format.ErrDeclined) {
		return reused, err
	}
	size, err := builder.Client.Size(ctx, t.File)
	if errors.Is(err, fetch.ErrNotFound) {
		if builder.Client, err = t.relocate(ctx, builder.Client, src.Log, err); err != nil {
			return 0, err
		}
		size, err = builder.Client.Size(ctx, t.File)
	}
	if err != nil {
		size = unknownSize // The download will say what is wrong, if anything is.
	}
	if err := t.holdToSidecar(ctx, builder.Client, src.Log, size); err != nil {
		return 0, err
	}
	builder.Spec = t.Spec
	reused, err = t.buildWithoutDump(ctx, &draft.Update{
		Builder: builder, Log: src.Log, Scratch: func() (string, error) { return builder.Dir, nil },
	})
	return reused, t.explain(err)
}

func (t *Target) buildWithoutDump(ctx context.Context, update *draft.Update) (int64, error) {
	if oldSize := sizeOf(update.Builder.Olds); oldSize > 0 && t.HasHash() {
		reused, err := t.zsync(ctx, update, oldSize, draft.Method{})
		if err == nil || ctx.Err() != nil || format.IsDiskFull(err) {
			return reused, err
		}
	}
	if t.sidecarKnown && t.sidecar == nil {
		update.Log.Info(fmt.Sprintf("%s has no dump and no usable zsync sidecar, so all of it is downloaded", update.Builder.Client.URL(t.File)))
	}
	return update.Download(ctx)
}

// holdToIndex gives the target the hash of a list beside it. A keyring demands one.
func (t *Target) holdToIndex(ctx context.Context, src *format.Source) (err error) {
	if t.Sums, err = src.Sums(ctx); t.Lists(t.File) {
		sum := t.Sums.Sums[t.File]
		t.SHA512 = sum[:]
		return checkNotExpired(format.StampOf(t.Sums), src.Mirror.URL(sumfile.Name))
	} else if errors.Is(err, fetch.ErrUnavailable) {
		return err
	}
	list, listErr := sumlist.Naming(ctx, src, t.File)
	switch {
	case listErr == nil:
		t.HoldTo(list)
		return checkNotExpired(list.Stamp, list.URL)
	case !errors.Is(listErr, sumlist.ErrNone):
		return listErr
	case src.Keyring == nil:
		return nil
	}
	return Unvouched(src, t.File, err)
}

func checkNotExpired(stamp cache.Stamp, url string) error {
	if !stamp.Expires.IsZero() && time.Now().After(stamp.Expires) {
		return fmt.Errorf("%s expired at %s: the mirror is out of date, or this machine's clock is wrong", url, stamp.Expires.UTC().Format(time.DateTime))
	}
	return nil
}

// Unvouched is the error for a file that no list names, under a keyring. sumsErr is
// why sha512sum.txt could not be read, if it could not.
func Unvouched(src *format.Source, file string, sumsErr error) error {
	if sumsErr == nil {
		return fmt.Errorf("%s does not list %q, and no %s or %s does", src.Mirror.URL(sumfile.Name), file, sumlist.Names[0], sumlist.Names[1])
	}
	return fmt.Errorf("no signed index vouches for %s: no %s or %s beside it lists it, and %w", src.Mirror.URL(file), sumlist.Names[0], sumlist.Names[1], sumsErr)
}
