package fetch

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash"
	"io"
	"math"
	"net/http"
	"os"
	"runtime"

	"github.com/deltafs/deltafs/internal/base/textfile"
)

var errChanging = errors.New("the file keeps changing during the transfer")

// Get returns a file of at most limit bytes that may change in place, such as
// an index. It asks caches to revalidate, and repeats are conditional requests. If
// check is not nil, each copy that it rejects is passed over.
func (c *Client) Get(ctx context.Context, name string, limit int64, check func(data []byte) error) ([]byte, error) {
	return c.getIndex(ctx, name, false, limit, check)
}

// GetListed is Get for a file that an index promises. If it is missing, it is asked for
// again, since a cache, or a server that is out of step, may have answered.
func (c *Client) GetListed(ctx context.Context, name string, limit int64, check func(data []byte) error) ([]byte, error) {
	return c.getIndex(ctx, name, true, limit, check)
}

func (c *Client) getIndex(ctx context.Context, name string, listed bool, limit int64, check func([]byte) error) (data []byte, err error) {
	s, err := c.newStream(ctx, name, request{end: unknown, index: true, optional: !listed})
	if err != nil {
		return nil, err
	}
	defer s.Close()
	s.limit = limit
	var body pieces
	err = s.untilGood(0, func() error {
		body = pieces{}
		return s.copyTo(&body)
	}, func() (err error) {
		switch {
		case body.size > limit:
			err = s.tooLarge()
			body.free()
		case s.mixed:
			err = errChanging
		default:
			data = bytes.Join(body.list, nil)
			err = checkIndex(data, check)
		}
		if err != nil {
			data = nil
			c.forgetIndex(s.from.mirror)
		}
		return err
	})
	if err == nil {
		c.rememberIndex(s.from.mirror, s.origin, data)
	}
	return data, err
}

// pieces collects a body. Unlike a buffer that doubles, it lets an endless one cost
// no more memory than its limit.
type pieces struct {
	list [][]byte
	size int64
}

// free gives the memory back at once, or each further copy that is tried would add as much.
func (p *pieces) free() {
	*p = pieces{}
	runtime.GC()
}

func (p *pieces) Write(data []byte) (int, error) {
	const smallest, largest = 4 << 10, 1 << 20
	if n := len(p.list); n > 0 && len(data) <= cap(p.list[n-1])-len(p.list[n-1]) {
		p.list[n-1] = append(p.list[n-1], data...)
	} else {
		p.list = append(p.list, append(make([]byte, 0, min(max(p.size, smallest), largest)), data...))
	}
	p.size += int64(len(data))
	return len(data), nil
}

func checkIndex(data []byte, check func([]byte) error) (err error) {
	if check != nil {
		if err = BadCopy(check(data)); err == nil {
			return nil
		}
	}
	if textfile.IsHTML(data) {
		return errWebPage
	}
	return err
}

// copyTo writes the rest of the file, but stops once it has passed the limit.
func (s *stream) copyTo(w io.Writer) error {
	_, err := io.Copy(w, io.LimitReader(s, min(s.limit-s.want.start, math.MaxInt64-1)+1))
	return err
}

// Expect describes the file that a download must produce.
type Expect struct {
	// Size is the exact size. Leave it zero, and set MaxSize, if it is unknown.
	Size    int64
	MaxSize int64
	// Hash, such as sha512.New, must give Sum. With none, nothing is checked and
	// a partial file is not resumed.
	Hash func() hash.Hash
	Sum  []byte
}

// Download makes file, which must be open for reading and writing, a copy of
// the named one. It resumes after what file already holds, and starts over if
// that proves wrong. After an error the file is fit for another call. The
// caller syncs it.
func (c *Client) Download(ctx context.Context, name string, file *os.File, expect Expect) error {
	s, err := c.newStream(ctx, name, request{end: unknown})
	if err != nil {
		return err
	}
	defer s.Close()
	s.limit = expect.MaxSize
	if expect.Size > 0 {
		s.size, s.limit = expect.Size, expect.Size
	}
	d := &download{stream: s, name: name, file: file, expect: expect}
	if expect.Hash != nil {
		d.hash = expect.Hash()
		if done, err := d.resume(); done || err != nil {
			return err
		}
	}
	return s.untilGood(0, d.fromStart, d.mismatch)
}

type download struct {
	*stream
	name    string
	file    *os.File
	expect  Expect
	hash    hash.Hash
	written int64
}

func (d *download) Write(p []byte) (int, error) {
	n, err := d.file.WriteAt(p, d.written)
	if d.hash != nil {
		d.hash.Write(p[:n])
	}
	d.written += int64(n)
	total := d.size
	if total == unknown && d.resp != nil {
		total = d.resp.size
	}
	d.client.ReportProgress(d.name, d.written, total)
	return n, err
}

// resume tries to complete what the file holds. Those bytes may be the bad ones,
// so a wrong result is not held against the mirror.
func (d *download) resume() (done bool, err error) {
	if d.written, err = io.Copy(d.hash, io.NewSectionReader(d.file, 0, 1<<62)); err != nil || d.written == 0 {
		return false, err
	}
	if d.mismatch() != nil && d.written < d.limit {
		d.seek(d.written)
		if err := d.copyTo(d); err != nil && !errors.Is(err, ErrCorrupt) {
			return false, err
		}
		d.mirrors.forgive(d.from)
	}
	return d.mismatch() == nil, nil
}

func (d *download) fromStart() error {
	if d.written = 0; d.hash != nil {
		d.hash.Reset()
	}
	if err := d.file.Truncate(0); err != nil {
		return err
	}
	return d.copyTo(d)
}

func (d *download) mismatch() error {
	switch {
	case d.written > d.limit:
		return d.tooLarge()
	case d.written < d.size:
		return errShort
	case d.hash == nil && d.mixed:
		return errChanging
	case d.hash != nil && !bytes.Equal(d.hash.Sum(nil), d.expect.Sum):
		return badCopyf("the file has the wrong hash: it is corrupt, or out of step with the index")
	}
	return nil
}

// Size returns the size of a file without transferring it.
func (c *Client) Size(ctx context.Context, name string) (size int64, err error) {
	if err := checkName(name); err != nil {
		return 0, err
	}
	err = c.failover(name, false, false).try(ctx, func(m mirror) (err error) {
		size, err = c.size(ctx, m)
		return err
	})
	return size, err
}

// size asks with HEAD, and for one byte where that is forbidden or says nothing.
func (c *Client) size(ctx context.Context, m mirror) (int64, error) {
	if m.url != nil {
		answer, err := c.send(ctx, m, message{method: http.MethodHead, header: http.Header{"Accept-Encoding": {"identity"}}})
		if err != nil {
			return 0, err
		}
		_ = answer.Body.Close() // It is empty.
		if answer.StatusCode == http.StatusNotFound {
			return 0, statusError(answer, m)
		}
		if answer.StatusCode == http.StatusOK && answer.ContentLength > 0 &&
			answer.Header.Get("Content-Encoding") == "" && !isPage(answer, m) {
			return answer.ContentLength, nil
		}
	}
	resp, err := c.open(ctx, m, request{end: 1})
	if errors.Is(err, errShort) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	defer resp.body.Close()
	switch {
	case resp.page:
		return 0, errWebPage
	case resp.size == unknown:
		return 0, fmt.Errorf("%w: the server, or its content encoding, hides the file's size", errors.ErrUnsupported)
	}
	return resp.size, nil
}
