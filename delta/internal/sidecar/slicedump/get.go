package slicedump

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// maxDumps bounds how often Get starts again because the file is being replaced.
const maxDumps = 3

// Transfer is the outcome of Get, in bytes.
type Transfer struct{ Size, Reused int64 }

// Get makes the file at path a copy of src.File. It takes slices from the alike
// files and from the file itself, and replaces that in one step. What an
// interrupted call has fetched lies in a hidden directory beside it, for the next.
func Get(ctx context.Context, src *format.Source, path string, alikes []string) (Transfer, error) {
	perm, err := permissionsFor(path)
	if err != nil {
		return Transfer{}, err
	}
	work, err := lockWorkDir(path)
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
		err = os.Chmod(builder.Path(), perm)
	}
	if err == nil {
		err = durable.Rename(builder.Path(), path)
	}
	if err != nil {
		return Transfer{}, err
	}
	return Transfer{Size: info.Size(), Reused: reused}, os.RemoveAll(work.Name())
}

// permissionsFor returns those of the file that is to be replaced, if there is one.
func permissionsFor(path string) (fs.FileMode, error) {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return 0o644, nil
	case err != nil:
		return 0, err
	case !info.Mode().IsRegular():
		return 0, fmt.Errorf("%s is not a regular file, so it is not replaced", path)
	}
	return info.Mode().Perm(), nil
}

func lockWorkDir(path string) (*os.File, error) {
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
	target := Target{Spec: fileimage.Spec{File: src.File}}
	if src.Keyring != nil {
		if target.Sums, err = src.Sums(ctx); err != nil {
			return 0, err
		}
		sum, listed := target.Sums.Sums[src.File]
		if !listed {
			return 0, fmt.Errorf("%s does not list %q", src.Mirror.URL(sumfile.Name), src.File)
		}
		target.SHA512 = sum[:]
	}
	var failed []byte
	for range maxDumps {
		target := target
		if err := target.FindDump(ctx, src.Mirror); err != nil {
			return 0, err
		}
		builder.Spec = target.Spec
		if target.dump == nil {
			src.Log.Info(fmt.Sprintf("%s has no dump, so all of it is downloaded", src.Mirror.URL(src.File)))
			return builder.Download(ctx)
		}
		if bytes.Equal(failed, target.SHA1) {
			break
		}
		// A file is replaced before its dump, so a mismatch calls for a fresh one.
		if reused, err = builder.Assemble(ctx, &target.dump.Table); !isMismatch(err) {
			return reused, err
		}
		failed = target.SHA1
	}
	return 0, explainMismatch(err)
}
