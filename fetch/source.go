package fetch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"
)

const (
	// unknown stands for a size that nobody has stated, and for the end of a file.
	unknown        = -1
	copyBufferSize = 64 << 10
)

var (
	errShort    = badCopyf("the file is shorter than expected")
	errTooLarge = errors.New("the file is larger than the limit")
	errLocal    = errors.New("it is local, so it takes no request")
	errWebPage  = fmt.Errorf("%w: the server sent an HTML page in place of the file", ErrNotFound)

	// These are only marks, and no message has their text.
	errPassing   = errors.New("another try may succeed")
	errSetup     = errors.New("the fault is this machine's, so another try would meet it again")
	errExhausted = errors.New("every mirror has been tried")
)

// markedError reads as its first error, and matches them all.
type markedError []error

func mark(err error, marks ...error) error { return new(append(markedError{err}, marks...)) }

func (e *markedError) Error() string   { return (*e)[0].Error() }
func (e *markedError) Unwrap() []error { return *e }

// request asks for the bytes of a file from start to just before end.
type request struct {
	start, end int64
	// index asks for a whole file that changes in place.
	index bool
	// optional says that the file may well be missing.
	optional bool
}

func (r request) ranged() bool { return r.start > 0 || r.end != unknown }

// response holds the bytes of a file from start, which is at most the start
// that was asked for, to just before end.
type response struct {
	body       io.ReadCloser
	start, end int64
	size       int64
	// source is the file that answered, and redirect its URL if a redirect led there.
	source   mirror
	redirect string
	// validator changes when that file does. It may be empty.
	validator string
	// condition is the header that asks whether it has, or empty if the answer could be wrong.
	condition string
	// rangeIgnored means that the body is the whole file, though less was asked for.
	rangeIgnored bool
	// partial means that the server answered 206.
	partial bool
	// page means that the body is labelled as HTML, though the name is not.
	page bool
}

// identity tells copies of a file apart, as far as their server does.
type identity struct {
	redirect, validator string
	size                int64
}

func (r *response) identity() identity { return identity{r.redirect, r.validator, r.size} }

// open makes one try at one mirror.
func (c *Client) open(ctx context.Context, m mirror, req request) (*response, error) {
	if m.url != nil {
		return c.openRemote(ctx, m, req)
	}
	c.requests.Add(1)
	// Without O_NONBLOCK a named pipe would hold the call for ever.
	file, err := os.OpenFile(m.path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return nil, ErrNotFound
	} else if err != nil {
		return nil, errors.Unwrap(err)
	}
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		_ = file.Close()
		return nil, fmt.Errorf("%w: it is not a regular file", ErrNotFound)
	}
	resp := &response{start: req.start, end: info.Size(), size: info.Size(), source: m, validator: info.ModTime().String()}
	if req.end != unknown {
		resp.end = min(resp.end, req.end)
	}
	section := io.NewSectionReader(file, resp.start, max(resp.end-resp.start, 0))
	resp.body = readCloser{meter{ctx, c, m.health, section}, file}
	return resp, nil
}

type readCloser struct {
	io.Reader
	io.Closer
}
