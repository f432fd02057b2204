package s3mirror

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"os"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/cachecontrol"
)

// draft is a file in the directory for temporary files. It has no name there, so a
// killed run leaves nothing.
type draft struct {
	mirror *Mirror
	name   string
	file   *os.File
}

// Create implements [publish.Mirror].
func (m *Mirror) Create(name string) (publish.Draft, error) {
	file, err := os.CreateTemp("", "deltafs-")
	if err != nil {
		return nil, fmt.Errorf("make room for an upload (TMPDIR says where): %w", err)
	}
	return draft{m, name, file}, os.Remove(file.Name())
}

func (d draft) Content() *os.File { return d.file }

func (d draft) Discard() { _ = d.file.Close() }

func (d draft) Commit(ctx context.Context) error {
	info, err := d.file.Stat()
	if err != nil {
		return err
	}
	m, content := d.mirror, io.NewSectionReader(d.file, 0, info.Size())
	if !cachecontrol.IsHashNamed(d.name) {
		return m.replace(ctx, d.name, content)
	}
	m.progress.add(0, content.Size())
	if _, err = m.put(ctx, d.name, content, http.Header{"Cache-Control": {cachecontrol.Forever}}); err == nil {
		m.progress.add(content.Size(), 0)
	}
	return err
}

// progress counts the bytes of objects that have been uploaded, and that have begun to be.
type progress struct {
	report      func(done, total int64)
	mu          sync.Mutex
	done, total int64
}

func (p *progress) add(done, total int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.done, p.total = p.done+done, p.total+total; p.report != nil {
		p.report(p.done, p.total)
	}
}

// replace writes a file that changes in place, unless it is no longer what Open found.
func (m *Mirror) replace(ctx context.Context, name string, content *io.SectionReader) error {
	old, known := m.seen.Load(name)
	if !known { // It may be large, or one of thousands.
		err := m.lease.confirm(ctx, leaseRenewal)
		if err == nil {
			_, err = m.put(ctx, name, content, http.Header{"Cache-Control": {cachecontrol.Revalidate}})
		}
		return err
	}
	data, err := io.ReadAll(content)
	if err = cmp.Or(err, m.lease.confirm(ctx, 0)); err != nil {
		return err
	}
	etag, err := m.swap(ctx, name, old.(string), data)
	if isChanged(err) {
		return fmt.Errorf("%s: another publisher has changed it meanwhile, so this version is not published; publish it again", publish.Locate(m, name))
	} else if err == nil {
		m.seen.Store(name, etag)
	}
	return err
}

// putBytes writes a file that changes in place. The header may hold a condition.
func (m *Mirror) putBytes(ctx context.Context, name string, data []byte, header http.Header) (etag string, err error) {
	header.Set("Cache-Control", cachecontrol.Revalidate)
	return m.put(ctx, name, io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data))), header)
}

// put uploads in one request. A store may check its MD5, and the SHA-256 in its signature.
func (m *Mirror) put(ctx context.Context, name string, content *io.SectionReader, header http.Header) (etag string, err error) {
	hash := md5.New()
	if _, err := io.Copy(hash, content); err != nil {
		return "", err
	}
	header.Set("Content-MD5", base64.StdEncoding.EncodeToString(hash.Sum(nil)))
	header.Set("Content-Type", cachecontrol.ContentType(name))
	err = m.client.Do(ctx, fetch.Request{Method: http.MethodPut, Name: name, Header: header, Body: content}, func(answer *http.Response) (err error) {
		etag, err = etagOf(answer)
		return err
	})
	if err != nil {
		return "", fmt.Errorf("write %w", err)
	}
	return etag, nil
}
