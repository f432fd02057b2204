package s3mirror

import (
	"bytes"
	"context"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"path"

	"github.com/minio/minio-go/v7"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/internal/base/cachecontrol"
)

// draft is a file in the directory for temporary files. It has no name there, so a
// killed run leaves nothing.
type draft struct {
	mirror *Mirror
	name   string
	file   *os.File
	// committed means that the file is no longer the caller's to discard.
	committed bool
}

// Create implements [publish.Mirror].
func (m *Mirror) Create(name string) (publish.Draft, error) {
	file, err := os.CreateTemp("", "deltafs-")
	if err != nil {
		return nil, fmt.Errorf("make room for an upload (TMPDIR says where): %w", err)
	}
	d := &draft{mirror: m, name: name, file: file}
	m.uploads.expect(d)
	return d, os.Remove(file.Name())
}

func (d *draft) Content() *os.File { return d.file }

func (d *draft) Discard() {
	if !d.committed {
		d.mirror.uploads.forget(d)
		_ = d.file.Close()
	}
}

// Commit only starts the upload of a file that is named for its hash, so that several
// go at once. No client knows such a name before another file tells it, and every
// other call waits for these uploads and fails if one did.
func (d *draft) Commit(ctx context.Context) error {
	m := d.mirror
	info, err := d.file.Stat()
	if err != nil {
		return err
	}
	content := io.NewSectionReader(d.file, 0, info.Size())
	if !cachecontrol.IsHashNamed(d.name) {
		if err := m.uploads.wait(); err != nil {
			return err
		}
		return m.replace(ctx, d.name, content)
	}
	d.committed = true
	return m.uploads.start(ctx, d, info.Size(), func(ctx context.Context) error {
		_, err := m.put(ctx, d.name, content, minio.PutObjectOptions{CacheControl: cachecontrol.Forever})
		return err
	})
}

// replace writes a file that changes in place, unless it is no longer what Open found.
func (m *Mirror) replace(ctx context.Context, name string, content *io.SectionReader) error {
	if err := m.lease.confirm(ctx, 0); err != nil {
		return err
	}
	data, err := io.ReadAll(content)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	etag, known := m.seen[name]
	if known {
		etag, err = m.swap(ctx, name, etag, data)
	} else {
		etag, err = m.putBytes(ctx, name, data)
	}
	if errors.Is(err, errChanged) {
		return fmt.Errorf("%s: another publisher has changed it meanwhile, so this version is not published; publish it again", publish.Locate(m, name))
	} else if err == nil {
		m.seen[name] = etag
	}
	return err
}

func (m *Mirror) putBytes(ctx context.Context, name string, data []byte) (etag string, err error) {
	opts := minio.PutObjectOptions{CacheControl: cachecontrol.Revalidate}
	if ext := path.Ext(name); ext == ".txt" || ext == ".asc" {
		opts.ContentType = "text/plain; charset=utf-8"
	}
	return m.put(ctx, name, io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data))), opts)
}

// put uploads in one request, with both of the hashes that a store may check.
func (m *Mirror) put(ctx context.Context, name string, content *io.SectionReader, opts minio.PutObjectOptions) (etag string, err error) {
	weak, strong := md5.New(), sha256.New()
	if _, err := io.Copy(io.MultiWriter(weak, strong), io.NewSectionReader(content, 0, content.Size())); err != nil {
		return "", err
	}
	opts.DisableContentSha256 = true // It would be a signature for each chunk, which not every store takes.
	info, err := m.client.PutObject(ctx, m.account.Bucket, m.key(name), content, content.Size(),
		base64.StdEncoding.EncodeToString(weak.Sum(nil)), hex.EncodeToString(strong.Sum(nil)), opts)
	return info.ETag, m.explain("write", name, err)
}
