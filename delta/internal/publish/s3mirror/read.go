package s3mirror

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"

	"github.com/minio/minio-go/v7"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/internal/base/cachecontrol"
)

const (
	// absent stands for the ETag of a file that is not there.
	absent = ""
	// maxChangingSize bounds a file that is read whole, such as the index.
	maxChangingSize = 128 << 20
	// readAhead is the least that one request reads of an object.
	readAhead = 256 << 10
)

// Open implements [publish.Mirror].
func (m *Mirror) Open(ctx context.Context, name string) (publish.File, error) {
	if err := m.uploads.wait(); err != nil {
		return nil, err
	}
	if cachecontrol.IsHashNamed(name) {
		info, err := m.client.StatObject(ctx, m.account.Bucket, m.key(name), minio.StatObjectOptions{})
		if err != nil {
			return nil, m.explain("read", name, err)
		}
		return &object{ctx: ctx, mirror: m, name: name, size: info.Size}, nil
	}
	file, err := m.read(ctx, name)
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, known := m.seen[name]; !known {
		m.seen[name] = file.etag
	}
	if file.etag == absent {
		return nil, fmt.Errorf("%s: %w", publish.Locate(m, name), fs.ErrNotExist)
	}
	return inMemory{bytes.NewReader(file.data)}, nil
}

// revision is a changing file at one moment.
type revision struct {
	etag string
	data []byte
}

// read returns a revision that is absent for a missing file.
func (m *Mirror) read(ctx context.Context, name string) (revision, error) {
	body, info, _, err := m.client.GetObject(ctx, m.account.Bucket, m.key(name), minio.GetObjectOptions{})
	if err = m.explain("read", name, err); errors.Is(err, fs.ErrNotExist) {
		return revision{etag: absent}, nil
	} else if err != nil {
		return revision{}, err
	}
	defer body.Close()
	data, err := io.ReadAll(io.LimitReader(body, maxChangingSize+1))
	switch {
	case len(data) > maxChangingSize:
		err = fmt.Errorf("it is larger than the limit of %d bytes", maxChangingSize)
	case err == nil && info.ETag == absent:
		err = errors.New("the store sent no ETag")
	}
	return revision{info.ETag, data}, m.explain("read", name, err)
}

type inMemory struct{ *bytes.Reader }

func (inMemory) Close() error { return nil }

// object reads by ranges a file that never changes.
type object struct {
	ctx    context.Context
	mirror *Mirror
	name   string
	size   int64

	mu     sync.Mutex
	start  int64
	window []byte
}

func (o *object) Size() int64 { return o.size }
func (*object) Close() error  { return nil }

func (o *object) ReadAt(p []byte, off int64) (n int, err error) {
	if off < 0 || off >= o.size {
		return 0, io.EOF
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	end := min(off+int64(len(p)), o.size)
	if off < o.start || end > o.start+int64(len(o.window)) {
		if err := o.load(off, min(max(end, off+readAhead), o.size)); err != nil {
			return 0, o.mirror.explain("read", o.name, err)
		}
	}
	if n = copy(p, o.window[off-o.start:]); n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (o *object) load(start, end int64) error {
	var opts minio.GetObjectOptions
	opts.Set("Range", fmt.Sprintf("bytes=%d-%d", start, end-1))
	body, info, _, err := o.mirror.client.GetObject(o.ctx, o.mirror.account.Bucket, o.mirror.key(o.name), opts)
	if err != nil {
		return err
	}
	defer body.Close()
	if info.Size != end-start {
		return errors.New("the store did not send the range asked for")
	}
	window := make([]byte, end-start)
	if _, err := io.ReadFull(body, window); err != nil {
		return err
	}
	o.start, o.window = start, window
	return nil
}
