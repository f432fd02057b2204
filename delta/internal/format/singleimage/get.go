package singleimage

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/draft"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// Transfer is the outcome of Get.
type Transfer struct {
	Path string
	// Fetched includes the dump or sidecar.
	Size, Fetched, Reused int64
}

// Get makes the file at path, or one in that directory, a copy of src.File. It takes slices
// from the alike files and from the file itself, and replaces that in one step. What an
// interrupted call has fetched lies in a hidden directory beside it, for the next.
func Get(ctx context.Context, src *format.Source, path string, alikes []string) (Transfer, error) {
	file := src.File
	if describedBy(path) == path { // Or else the sidecar itself is wanted.
		file = describedBy(file)
	}
	if info, err := os.Stat(path); path == "" || err == nil && info.IsDir() {
		path = filepath.Join(path, file)
	}
	out, err := durable.OutputAt(path, 0o666)
	if err != nil {
		return Transfer{}, err
	}
	work, err := out.LockWorkDir()
	if err != nil {
		return Transfer{}, err
	}
	defer work.Close()
	t := targetIn(ctx, src, file)
	if err := t.holdToIndex(ctx, src); err != nil {
		return Transfer{}, err
	}
	builder := &fileimage.Builder{Dir: work.Name(), Client: src.Mirror, Olds: append(slices.Clone(alikes), path)}
	reused, err := t.buildWithDump(ctx, builder)
	if errors.Is(err, format.ErrDeclined) {
		reused, err = t.buildWithoutDump(ctx, builder, src.Log)
	}
	if err != nil {
		return Transfer{}, err
	}
	size := sizeOf([]string{builder.Path()})
	if err := out.Take(builder.Path()); err != nil {
		return Transfer{}, err
	}
	return Transfer{Path: path, Size: size, Reused: reused}, work.Clear()
}

// holdToIndex gives the target the hash of an unexpired list beside it. A keyring demands one.
func (t *target) holdToIndex(ctx context.Context, src *format.Source) error {
	url := src.Mirror.URL(sumfile.Name)
	var expires time.Time
	if t.SHA512 != nil {
		expires = format.StampOf(t.Sums).Expires
	} else if list, err := listBesideSums(ctx, src, t.File); list == nil {
		return err
	} else {
		t.holdTo(list)
		url, expires = list.URL, list.Stamp.Expires
	}
	if !expires.IsZero() && time.Now().After(expires) {
		return fmt.Errorf("%s expired at %s: the mirror is out of date, or this machine's clock is wrong", url, expires.UTC().Format(time.DateTime))
	}
	return nil
}

// maxDumps bounds how often a get starts again because the file is being replaced.
const maxDumps = 3

// buildWithDump declines if the file has none.
func (t *target) buildWithDump(ctx context.Context, builder *fileimage.Builder) (reused int64, err error) {
	var failed []byte
	for range maxDumps {
		// A file is replaced before its dump, so a mismatch calls for a fresh one.
		fresh := t.Target
		if err := fresh.FindDump(ctx, builder.Client); err != nil {
			return 0, err
		} else if failed != nil && bytes.Equal(failed, fresh.SHA1) {
			break
		}
		if reused, err = fresh.Assemble(ctx, builder); !slicedump.IsMismatch(err) {
			break
		}
		failed = fresh.SHA1
	}
	return reused, err
}

func (t *target) buildWithoutDump(ctx context.Context, builder *fileimage.Builder, log *slog.Logger) (int64, error) {
	size, err := builder.Client.Size(ctx, t.File)
	if errors.Is(err, fetch.ErrNotFound) {
		if builder.Client, err = t.relocate(ctx, builder.Client, log, err); err != nil {
			return 0, err
		}
		size, err = builder.Client.Size(ctx, t.File)
	}
	if err != nil {
		size = unknownSize // The download will say what is wrong, if anything is.
	}
	if err := t.holdToSidecar(ctx, builder.Client, log, size); err != nil {
		return 0, err
	}
	builder.Spec = t.Spec
	update := &draft.Update{Builder: builder, Log: log, Scratch: func() (string, error) { return builder.Dir, nil }}
	if oldSize := sizeOf(builder.Olds); oldSize > 0 && t.HasHash() {
		if reused, err := t.zsync(ctx, update, oldSize, draft.Method{}); err == nil || ctx.Err() != nil || format.IsDiskFull(err) {
			return reused, t.explain(err)
		}
	}
	if t.sidecarKnown && t.sidecar == nil {
		log.Info(fmt.Sprintf("%s has no dump and no usable zsync sidecar, so all of it is downloaded", builder.Client.URL(t.File)))
	}
	reused, err := update.Download(ctx)
	return reused, t.explain(err)
}
