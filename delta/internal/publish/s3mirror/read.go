package s3mirror

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/cachecontrol"
)

const (
	// absent stands for the ETag of a file that is not there.
	absent = ""
	// maxChangingSize bounds a file that is read whole, such as the index.
	maxChangingSize = 128 << 20
)

// Open implements [publish.Mirror].
func (m *Mirror) Open(ctx context.Context, name string) (none bounded.File, err error) {
	missing := fmt.Errorf("%s: %w", publish.Locate(m, name), fs.ErrNotExist)
	if cachecontrol.IsHashNamed(name) {
		size, err := m.client.Size(ctx, name)
		if isMissing(err) {
			return none, missing
		}
		return fileOf(object{ctx, m.client, name}, size), err
	}
	file, err := m.read(ctx, name)
	if err != nil {
		return none, err
	}
	if m.seen.LoadOrStore(name, file.etag); file.etag == absent {
		return none, missing
	}
	return fileOf(bytes.NewReader(file.data), int64(len(file.data))), nil
}

func fileOf(content io.ReaderAt, size int64) bounded.File {
	return bounded.File{SectionReader: io.NewSectionReader(content, 0, size), Closer: io.NopCloser(nil)}
}

// revision is a changing file at one moment.
type revision struct {
	etag string
	data []byte
}

// read returns a revision that is absent for a missing file.
func (m *Mirror) read(ctx context.Context, name string) (file revision, err error) {
	request := fetch.Request{Method: http.MethodGet, Name: name, Header: http.Header{"Cache-Control": {"no-cache"}}}
	err = m.client.Do(ctx, request, func(answer *http.Response) (err error) {
		if file.etag, err = etagOf(answer); err != nil {
			return err
		}
		if file.data, err = io.ReadAll(io.LimitReader(answer.Body, maxChangingSize+1)); len(file.data) > maxChangingSize {
			return fmt.Errorf("it is larger than the limit of %d bytes", maxChangingSize)
		}
		return err
	})
	if isMissing(err) {
		return revision{etag: absent}, nil
	} else if err != nil {
		return revision{}, fmt.Errorf("read %w", err)
	}
	return file, nil
}

func etagOf(answer *http.Response) (string, error) {
	etag := strings.Trim(strings.TrimPrefix(answer.Header.Get("ETag"), "W/"), `"`)
	if etag == absent {
		return "", errors.New("the store sent no ETag")
	}
	return etag, nil
}

// object reads by ranges a file that never changes.
type object struct {
	ctx    context.Context
	client *fetch.Client
	name   string
}

func (o object) ReadAt(p []byte, off int64) (int, error) {
	if err := o.client.ReadAt(o.ctx, o.name, p, off, nil); err != nil {
		return 0, err
	}
	return len(p), nil
}
