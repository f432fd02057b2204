package fileimage

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/generation"
	"github.com/deltafs/deltafs/delta/internal/store/sparse"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/container"
)

// Image is an open generation. It is also an io.ReaderAt over the image's bytes,
// which fetches those that are missing or damaged.
type Image struct {
	io.ReaderAt
	env    *format.Env
	dir    directory
	record record
	file   *sparse.File // nil for a local image.
	local  *localFile   // nil for any other.
	// root is what opening the image reads, if content can be evicted. It stays, so that the image opens offline.
	root   []byterange.Range
	closer io.Closer
	tree   container.Filesystem // As the image's reader gives it.
	view   snapshot.Snapshot
	// life is complete once the image has been checked as a whole.
	life *generation.Cycle
}

var _ format.FileImage = (*Image)(nil)

// Open opens a generation that a Builder, Adopt or Link has made. The result is an *Image.
func Open(env *format.Env, gen cache.Generation) (format.Image, error) {
	img := &Image{env: env, dir: directory(env.Cache.GenerationDir(gen.Key))}
	var err error
	if img.record, err = img.dir.readRecord(); err != nil {
		return nil, err
	}
	img.life = generation.Start(env, img.record.Kind == kindComplete || img.record.Kind == kindLocal, img.seal, nil)
	open := img.openStored
	if img.record.Kind == kindLocal {
		open = img.openLocal
	}
	if err := open(); err != nil {
		return nil, err
	}
	return img, nil
}

func (i *Image) openTree(source io.ReaderAt, closer io.Closer) (err error) {
	i.ReaderAt, i.closer = source, closer
	if i.tree, err = container.Open(source, i.record.Size, i.env.Choice); err != nil {
		_ = closer.Close()
		return fmt.Errorf("%s: %w", textfile.Printable(i.record.File), err)
	}
	return nil
}

func (i *Image) openStored() error {
	config, err := i.sparseConfig()
	if err != nil {
		return err
	}
	config.Quota = i.env.Quota
	var opened atomic.Bool
	config.OnComplete = func() {
		if i.life.Complete() { // Damage has been repaired.
			i.env.Completed()
		} else if opened.Load() { // Sealing must follow startEviction.
			i.life.FinishAfter(0)
		}
	}
	config.OnTrouble = i.env.Report
	if i.file, err = sparse.Open(config); err != nil {
		return err
	}
	if err := i.openTree(i.file, i.file); err != nil {
		return err
	}
	i.view = &view{Filesystem: i.tree, HoleFinder: snapshot.HolesOf(i.tree), image: i, runs: sync.OnceValues(i.readRuns)}
	if err := i.startEviction(); err != nil {
		return errors.Join(err, i.file.Close())
	}
	if opened.Store(true); i.file.Complete() {
		i.life.FinishAfter(0)
	}
	return nil
}

func (i *Image) sparseConfig() (config sparse.Config, err error) {
	rec := i.record
	switch rec.Kind {
	case kindRanged:
		return i.dir.partialConfig(rec, nil, i.env.Client), nil
	case kindSliced:
		table := &rolling.Table{Algorithm: rolling.AdlerMD5, BlockSize: rec.ChunkSize, Length: rec.Size}
		if table.Sums, err = i.dir.readSums(slicesFile); err == nil {
			err = table.Validate()
		}
		return i.dir.partialConfig(rec, table, i.env.Client), err
	case kindComplete:
		hashes, err := i.chunkHashes()
		return sparse.Config{
			Path: i.Path(), Size: rec.Size, ChunkSize: chunkSize, Hashes: hashes,
			Origin: originOf(i.env.Client, rec.Spec),
		}, err
	}
	return config, fmt.Errorf("%s: unknown kind of image %q", i.dir.path(recordFile), rec.Kind)
}

// chunkHashes makes the list again if it is lost and the image is whole.
func (i *Image) chunkHashes() (chunkHashes, error) {
	sums, err := i.dir.readSums(chunksFile)
	if err == nil && i.record.ChunkSize == chunkSize && int64(len(sums)/sha256.Size) == (i.record.Size+chunkSize-1)/chunkSize {
		return sums, nil
	}
	digest, err := digestOfFile(context.Background(), i.record.Spec, i.Path())
	if err != nil {
		return nil, fmt.Errorf("%s is damaged: %w", i.dir, err)
	}
	// On a full disk the image still opens.
	_ = i.dir.writeSums(chunksFile, digest.chunkSums())
	return digest.chunkSums(), nil
}

// seal makes a filled image an ordinary generation.
func (i *Image) seal(ctx context.Context) (complete bool, err error) {
	q := i.env.Quota
	if i.record.Kind == kindRanged && i.file.Stored() == 0 { // An earlier check has failed.
		return false, fmt.Errorf("%q %w, and has been discarded", i.record.File, format.ErrMismatch)
	}
	if q.CheckImage(i.record.Size) != nil {
		return false, nil // It must be able to give way to the next version.
	}
	q.Pause(func() { q.Remove(i) }) // Nothing is evicted from an ordinary generation.
	if err = i.dir.complete(ctx, i.record, i.file); err != nil {
		q.Add(i)
	}
	return true, err
}

// Path returns the image's file. Bytes read from there are unchecked, and those
// of a lazy image may be missing.
func (i *Image) Path() string { return i.dir.image() }

// LocalFile returns the open file of a local image, or nil.
func (i *Image) LocalFile() *os.File {
	if i.local == nil {
		return nil
	}
	return i.local.File
}

// Size returns the length of the image.
func (i *Image) Size() int64 { return i.record.Size }

// Snapshot implements format.Image.
func (i *Image) Snapshot() snapshot.Snapshot { return i.view }

// Progress implements format.Image.
func (i *Image) Progress() (have, total int64) {
	total = i.record.Size
	switch {
	case i.file == nil:
		return total, total
	case !i.life.Complete():
		return min(i.file.Stored(), total-1), total
	}
	return i.file.Stored(), total
}

// Unverified implements format.FileImage.
func (i *Image) Unverified() bool {
	have, total := i.Progress()
	return i.record.Kind == kindRanged && i.record.HasHash() && have < total
}

// Prefetch implements format.Image.
func (i *Image) Prefetch(ctx context.Context, paths []string) error {
	whole := len(paths) == 0 || slices.ContainsFunc(paths, func(name string) bool { return path.Clean("/"+name) == "/" })
	ranges, err := []byterange.Range{everything}, error(nil)
	if !whole {
		ranges, err = i.rangesToPrefetch(ctx, paths)
	}
	if err == nil && !i.life.Complete() {
		err = i.pin(ctx, ranges)
	}
	if err != nil || len(ranges) == 0 || i.file == nil {
		return err
	}
	if err := i.file.Fill(ctx, ranges...); err != nil || !whole {
		return err
	}
	return i.life.Finish(ctx)
}

// rangesToPrefetch includes the metadata if that could be evicted.
func (i *Image) rangesToPrefetch(ctx context.Context, paths []string) (content []byterange.Range, err error) {
	if i.root == nil {
		return rangesBelow(ctx, i.tree, paths)
	}
	metadata, err := i.recordReads(func(tree container.Filesystem) (err error) {
		content, err = rangesBelow(ctx, tree, paths)
		return err
	})
	return append(content, metadata...), err
}

// Verify implements format.Image. A local image has no hashes, so it is only read.
func (i *Image) Verify(ctx context.Context, repair bool) (result format.Verification, err error) {
	if i.file == nil {
		_, err = digestOf(ctx, Spec{File: i.record.File, Size: i.record.Size}, i)
		return format.Verification{Checked: i.record.Size}, err
	}
	if result, err = i.file.Verify(ctx, repair); i.life.Complete() {
		result.Checked = i.record.Size
	}
	return result, err
}

// Stranded implements format.FileImage.
func (i *Image) Stranded(ctx context.Context) bool {
	if i.local != nil {
		return i.local.isOverwritten()
	}
	if i.record.Kind != kindRanged || i.record.Validator == "" || i.file.Complete() {
		return false
	}
	return originOf(i.env.Client.Fresh(), i.record.Spec).Replaced(ctx)
}

// Trim implements format.Image.
func (i *Image) Trim() { i.tree.DropCaches() }

// Close implements format.Image.
func (i *Image) Close() (err error) {
	i.life.Stop(func() { err = i.closer.Close() })
	i.env.Quota.Remove(i)
	return err
}
