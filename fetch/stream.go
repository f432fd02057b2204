package fetch

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"time"
)

const (
	// minProgress is how many new bytes a response must bring for the next request
	// to count as a continuation and not as a retry.
	minProgress = 64
	// maxSkipped bounds what is read and dropped to keep a connection usable.
	maxSkipped = 4 << 10
	// maxRepeated bounds what is transferred again of a copy that looks like a bad one.
	maxRepeated = 1 << 20
	// maxRestarts bounds how often a transfer starts over because its parts came
	// from copies that may differ.
	maxRestarts = 2
)

// stream reads part of a file, over as many requests and mirrors as it takes.
type stream struct {
	ctx     context.Context
	client  *Client
	mirrors failover
	// want.start is the position of the next byte to return.
	want request
	// size is what the file's size must be, and limit the most it may be.
	size, limit int64

	from     *candidate
	resp     *response // nil between requests
	at       int64     // the position of resp.body
	progress int64     // the bytes that resp has supplied
	// origin is the response that supplied the first byte since the last seek.
	// Mixed means that later bytes may come from another copy of the file.
	origin     *response
	originFrom *candidate
	mixed      bool
}

func (c *Client) newStream(ctx context.Context, name string, want request) (*stream, error) {
	mirrors := c.failover(name, want.ranged(), !want.optional)
	return &stream{ctx: ctx, client: c, mirrors: mirrors, want: want, size: unknown, limit: math.MaxInt64}, checkName(name)
}

// Open streams a whole file. A broken connection is resumed, on another mirror if need be.
// The bytes are unchecked; to try other copies, use [Client.UntilGood].
func (c *Client) Open(ctx context.Context, name string) (io.ReadCloser, error) {
	s, err := c.newStream(ctx, name, request{end: unknown})
	if err == nil {
		err = s.connect()
	}
	if err != nil {
		return nil, err
	}
	s.size = s.resp.size
	return s, nil
}

// untilGood calls read at a position until check accepts the result. What check rejects counts
// against the mirror, unless it was pieced together from several copies.
func (s *stream) untilGood(start int64, read, check func() error) error {
	for restarts := 0; ; {
		s.seek(start)
		if err := read(); err != nil {
			return err
		}
		switch err := check(); {
		case err == nil:
			return nil
		case s.mixed && restarts < maxRestarts:
			restarts++
		default:
			s.reject(err)
		}
	}
}

// connect makes sure that a response is open.
func (s *stream) connect() error {
	for s.resp == nil {
		from, err := s.mirrors.next(s.ctx)
		if err != nil {
			return err
		}
		s.from, s.progress = from, 0
		if s.resp, err = s.open(); err == nil {
			s.at, from.retryAt, from.busySince = s.resp.start, time.Time{}, time.Time{}
			err = s.vet()
		}
		if err != nil {
			s.reject(err)
		}
	}
	return nil
}

// open resumes where a redirect led, since the next may lead to a copy whose ETag cannot
// be compared.
func (s *stream) open() (*response, error) {
	if s.origin != nil && s.origin.redirect != "" && s.originFrom == s.from && s.from.strikes == 0 {
		if resp, err := s.client.open(s.ctx, s.origin.source, s.want); err == nil {
			resp.redirect = cmp.Or(resp.redirect, s.origin.redirect)
			return resp, nil
		}
	}
	return s.client.open(s.ctx, s.from.mirror, s.want)
}

// vet refuses a response that cannot be the file, before it is transferred.
func (s *stream) vet() error {
	switch size := s.resp.size; {
	case s.resp.page && s.want.ranged() && (s.size == unknown || size != s.size):
		return errWebPage
	case size == unknown:
		return nil
	case s.size != unknown && size != s.size:
		return badCopyf("the file has %d bytes, not the expected %d", size, s.size)
	case size > s.limit:
		return s.tooLarge()
	case size < max(s.want.start, s.want.end):
		return errShort
	case s.from.bypass == reload && s.from.err != nil && s.resp.end-s.resp.start > maxRepeated &&
		s.resp.validator != "" && s.resp.identity() == s.from.rejected:
		return s.from.err // The reload was ignored, or the origin's copy is bad: the detour tells.
	}
	return nil
}

func (s *stream) tooLarge() error {
	return badCopyf("%w of %d bytes", errTooLarge, s.limit)
}

// reject drops the present response, and counts err against its mirror.
func (s *stream) reject(err error) {
	if s.resp != nil && s.resp.page && errors.Is(err, ErrCorrupt) {
		err = errWebPage
	} else if s.resp != nil && errors.Is(err, ErrCorrupt) {
		s.from.rejected = s.resp.identity()
	}
	s.drop()
	if s.ctx.Err() == nil {
		s.from.fail(err)
	}
}

func (s *stream) drop() {
	if s.resp != nil {
		_ = s.resp.body.Close()
		s.resp = nil
	}
}

// seek moves to another position, keeping the response if that lies ahead in it.
func (s *stream) seek(start int64) {
	if s.resp != nil && (start < s.at || (s.resp.end != unknown && start >= s.resp.end)) {
		s.drop()
	}
	s.want.start, s.origin, s.mixed = start, nil, false
}

func (s *stream) Read(p []byte) (int, error) {
	if s.want.end != unknown {
		if s.want.start == s.want.end {
			return 0, io.EOF
		}
		p = p[:min(int64(len(p)), s.want.end-s.want.start)]
	}
	for len(p) > 0 {
		if err := s.connect(); err != nil {
			return 0, err
		}
		n, err := s.readBody(p)
		if errors.Is(err, io.EOF) && s.atEnd() {
			return n, io.EOF
		}
		if err != nil && (n == 0 || !errors.Is(err, io.EOF)) {
			s.interrupted(err)
		}
		if n > 0 {
			return n, nil
		}
	}
	return 0, nil
}

// readBody skips to the wanted position in the response, and reads there.
func (s *stream) readBody(p []byte) (int, error) {
	if s.at < s.want.start {
		skipped, err := io.CopyN(io.Discard, s.resp.body, s.want.start-s.at)
		if s.at += skipped; err != nil {
			return 0, err
		}
	}
	if s.resp.end != unknown {
		if s.at >= s.resp.end {
			return 0, io.EOF
		}
		p = p[:min(int64(len(p)), s.resp.end-s.at)]
	}
	n, err := s.resp.body.Read(p)
	if n > 0 {
		s.noteOrigin()
	}
	s.at += int64(n)
	s.want.start += int64(n)
	s.progress += int64(n)
	return n, err
}

func (s *stream) noteOrigin() {
	if s.origin == nil {
		s.origin, s.originFrom = s.resp, s.from
	} else if s.origin != s.resp {
		s.mixed = s.mixed || s.originFrom != s.from || s.origin.identity() != s.resp.identity()
	}
}

// atFileEnd reports whether the response, which has ended, ended with the file.
func (s *stream) atFileEnd() bool { return s.resp.end == unknown || s.at == s.resp.size }

// atEnd reports whether the response, which has ended, held all that is wanted.
func (s *stream) atEnd() bool {
	if s.want.end != unknown {
		return s.at == s.want.end
	}
	return s.at == s.want.start && s.atFileEnd()
}

// interrupted deals with a response that ended early.
func (s *stream) interrupted(err error) {
	ended, broke := errors.Is(err, io.EOF), errors.Is(err, errPassing)
	switch {
	case ended && s.atFileEnd():
		s.reject(errShort)
	case (ended || broke) && s.progress >= minProgress && !errors.Is(err, errStalled), errors.Is(err, errInterrupted):
		s.from.strikes = 0 // The server capped the range, or the link is flaky but alive.
		s.drop()
	case ended:
		s.reject(mark(errors.New("the server's answer ended early"), errPassing))
	default:
		if s.progress >= copyBufferSize {
			s.from.strikes = 0
		}
		s.reject(err)
	}
}

func (s *stream) Close() error {
	if s.resp != nil && s.resp.end != unknown && s.resp.end-s.at <= maxSkipped {
		_, _ = io.CopyN(io.Discard, s.resp.body, maxSkipped+1)
	}
	s.drop()
	return nil
}
