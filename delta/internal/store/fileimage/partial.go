package fileimage

import (
	"context"
	"errors"
	"fmt"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/sparse"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/snapshot/container"
)

const (
	// rangedChunkSize is the least that is fetched of an image without slice hashes.
	// It grows for a huge one, since memory goes by the number of chunks.
	rangedChunkSize = 8 << 10
	maxRangedChunks = 1 << 20
)

// Assemble builds the complete file from the slices of the old ones, and ranges
// for the rest. It returns the bytes that it did not fetch.
func (b *Builder) Assemble(ctx context.Context, slices *rolling.Table) (reused int64, err error) {
	if err := b.reserve(ctx, slices.Length); err != nil {
		return 0, err
	}
	return b.buildPartial(ctx, slices, func(file *sparse.File) error { return file.Fill(ctx) })
}

// StageLazy takes what the old files hold, and fetches no more than the image's
// root. With nil slices it takes nothing, and later reads go unchecked.
func (b *Builder) StageLazy(ctx context.Context, slices *rolling.Table) (reused int64, err error) {
	return b.buildPartial(ctx, slices, func(file *sparse.File) error {
		defer context.AfterFunc(ctx, func() { _ = file.Close() })()
		tree, err := container.Open(file, file.Size(), b.Choice)
		if err == nil {
			_, err = tree.ReadDir(tree.Root())
		}
		if err != nil {
			return errors.Join(ctx.Err(), fmt.Errorf("%s: %w", b.Client.URL(b.Spec.File), err))
		}
		if b.Client.IgnoresRange() {
			// The whole file is on its way, and would have to come again.
			if err := b.reserve(ctx, file.Size()); err != nil {
				return fmt.Errorf("%s ignores requests for ranges, and %w", b.Client, err)
			}
			return file.Fill(ctx)
		}
		return nil
	})
}

func (b *Builder) buildPartial(ctx context.Context, slices *rolling.Table, fetchSome func(*sparse.File) error) (reused int64, err error) {
	if size, ok := b.finished(ctx); ok {
		return size, nil
	}
	dir := directory(b.Dir)
	rec := record{Spec: b.Spec, Kind: kindRanged, ChunkSize: int(max(rangedChunkSize, min(b.Spec.Size, maxSize)/maxRangedChunks))}
	if slices != nil {
		rec.Kind, rec.ChunkSize, rec.Size = kindSliced, slices.BlockSize, slices.Length
	}
	if rec.Size > maxSize {
		return 0, fmt.Errorf("%s: %d bytes are above the limit of %d", b.Client.URL(rec.File), rec.Size, int64(maxSize))
	}
	if earlier, err := dir.readRecord(); err == nil && earlier.Kind != rec.Kind {
		if err := dir.remove(recordFile, presentFile, cache.ImageFile); err != nil {
			return 0, err
		}
	}
	config := dir.partialConfig(rec, slices, b.Client)
	config.Quota = b.Quota
	file, err := sparse.Open(config)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	staysLazy := b.Quota.CheckImage(rec.Size) != nil
	if staysLazy {
		b.Quota.Add(file)
		defer b.Quota.Remove(file)
	}
	if slices != nil && len(b.Olds) > 0 && !file.Complete() {
		// The old bytes need no check of their own, since each slice is found by its hash.
		if err := rolling.NewFinder(slices, file.HasChunk).SearchFiles(ctx, b.Olds, file.Store); err != nil {
			return 0, err
		}
	}
	reused = file.Stored()
	if err := fetchSome(file); err != nil {
		return 0, err
	}
	if staysLazy || !file.Complete() {
		return reused, dir.keepPartial(rec, slices)
	}
	if err := dir.complete(ctx, rec, file); err != nil {
		return 0, err
	}
	return reused, dir.remove(downloadFile)
}

func (d directory) partialConfig(rec record, slices *rolling.Table, client *fetch.Client) sparse.Config {
	config := sparse.Config{
		Path: d.image(), MapPath: d.path(presentFile), Size: rec.Size, ChunkSize: rec.ChunkSize,
		Identity: fmt.Sprintf("%s %x %x %s", rec.Kind, rec.SHA512, rec.SHA1, rec.Validator),
		Origin:   originOf(client, rec.Spec),
	}
	if rec.SHA256 != nil {
		config.Identity += fmt.Sprintf(" %x", rec.SHA256)
	}
	if slices != nil {
		config.Hashes = slices
	}
	return config
}

// keepPartial makes what is here so far a generation that opens offline.
func (d directory) keepPartial(rec record, slices *rolling.Table) error {
	if slices != nil {
		if err := d.writeSums(slicesFile, slices.Sums); err != nil {
			return err
		}
	}
	if err := errors.Join(durable.Sync(d.image()), durable.Sync(d.path(presentFile))); err != nil {
		return err
	}
	return d.writeRecord(rec)
}

// complete checks a filled image as a whole, and makes it an ordinary generation.
func (d directory) complete(ctx context.Context, rec record, file *sparse.File) error {
	digest, err := digestOf(ctx, rec.Spec, file)
	if errors.Is(err, format.ErrMismatch) && rec.Kind == kindRanged {
		file.Forget() // Nothing says which part is wrong.
	}
	if err != nil {
		return err
	}
	return d.seal(rec.Spec, digest)
}

func originOf(client *fetch.Client, spec Spec) sparse.Remote {
	return sparse.Remote{Client: client, Name: spec.File, Size: spec.Size, Validator: spec.Validator}
}
