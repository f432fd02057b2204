package fileimage

import (
	"context"
	"encoding/hex"
	"hash"
	"io"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/snapshot/container"
)

const downloadFile = "download"

// Builder makes a directory a generation. Each of its methods can follow the
// failure of another, and resumes its own interrupted work.
type Builder struct {
	Dir    string
	Client *fetch.Client
	Spec   Spec
	Choice container.Choice
	Quota  *quota.Quota
	// Olds are files that may hold slices of the wanted one, the likeliest first.
	Olds []string
}

// For returns the builder of a job's generation.
func For(job *format.Job, spec Spec) *Builder {
	b := &Builder{Dir: job.Dir, Client: job.Client, Spec: spec, Choice: job.Choice, Quota: job.Quota}
	for _, base := range job.Bases {
		if image, ok := base.Image.(*Image); ok {
			b.Olds = append(b.Olds, image.Path())
		}
	}
	return b
}

// Path returns where the image lies once it is built.
func (b *Builder) Path() string { return filepath.Join(b.Dir, cache.ImageFile) }

// Stage checks the finished file at path, which is on the cache's filesystem, and
// moves it into place. A wrong one gives format.ErrMismatch and stays where it is.
func (b *Builder) Stage(ctx context.Context, path string) error {
	digest, err := digestOfFile(ctx, b.Spec, path)
	if err != nil {
		return err
	}
	return b.install(path, digest)
}

func (b *Builder) install(path string, digest *digest) error {
	if err := b.Quota.CheckImage(digest.size); err != nil {
		return err
	}
	dir := directory(b.Dir)
	if err := dir.remove(recordFile, presentFile); err != nil {
		return err
	}
	if err := os.Chmod(path, 0o600); err != nil {
		return err
	}
	if err := os.Rename(path, dir.image()); err != nil {
		return err
	}
	if err := dir.seal(b.Spec, digest); err != nil {
		return err
	}
	return dir.remove(downloadFile)
}

// finished returns the size of the image if an attempt that was cut off before
// its commit has already completed it.
func (b *Builder) finished(ctx context.Context) (size int64, ok bool) {
	dir := directory(b.Dir)
	if rec, err := dir.readRecord(); err != nil || rec.Kind != kindComplete || !b.Spec.HasHash() {
		return 0, false
	}
	digest, err := digestOfFile(ctx, b.Spec, dir.image())
	if err != nil || dir.seal(b.Spec, digest) != nil {
		return 0, false
	}
	return digest.size, true
}

// Download fetches the whole file. It returns the bytes that an earlier attempt
// saved it.
func (b *Builder) Download(ctx context.Context) (reused int64, err error) {
	if size, ok := b.finished(ctx); ok {
		return size, nil
	}
	if err := b.reserve(ctx, b.Spec.Size); err != nil {
		return 0, err
	}
	path := directory(b.Dir).path(downloadFile)
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	digest := newDigest(b.Spec)
	expect := fetch.Expect{Size: b.Spec.Size, MaxSize: maxSize, Sum: digest.want}
	if digest.want != nil {
		expect.Hash = func() hash.Hash { return digest }
	}
	before := b.Client.Fetched()
	if err := b.Client.Download(ctx, b.Spec.File, file, expect); err != nil {
		return 0, err
	}
	if digest.want == nil {
		return 0, b.Stage(ctx, path)
	}
	return max(0, digest.size-(b.Client.Fetched()-before)), b.install(path, digest)
}

// reserve makes room for the whole image, whose size is zero if unknown.
func (b *Builder) reserve(ctx context.Context, size int64) error {
	if b.Quota == nil {
		return nil
	}
	if size == 0 {
		size, _ = b.DownloadSize(ctx) // If the mirror does not say, install checks it.
	}
	if err := b.Quota.CheckImage(size); err != nil {
		return err
	}
	return b.Quota.Reserve(ctx, max(0, size-quota.Usage(b.Dir)))
}

// Adopt makes dir a generation holding the image at path, by a hard link where it
// can. It returns the image's SHA-512 in hex.
func Adopt(dir, path string) (id string, err error) {
	d := directory(dir)
	if err := d.remove(recordFile, cache.ImageFile); err != nil {
		return "", err
	}
	if os.Link(path, d.image()) != nil {
		if err := copyFile(path, d.image()); err != nil {
			return "", err
		}
	}
	spec := Spec{File: filepath.Base(path)}
	digest, err := digestOfFile(context.Background(), spec, d.image())
	if err != nil {
		return "", err
	}
	return hex.EncodeToString(digest.Sum(nil)), d.seal(spec, digest)
}

func copyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	target, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer target.Close()
	if _, err := io.Copy(target, source); err != nil {
		return err
	}
	return target.Close()
}

// DownloadSize asks the mirror for the size of the whole file.
func (b *Builder) DownloadSize(ctx context.Context) (int64, error) {
	return b.Client.Size(ctx, b.Spec.File)
}
