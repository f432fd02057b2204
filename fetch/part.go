package fetch

import (
	"context"
	"fmt"
)

// Part is an open range of a file.
type Part struct {
	// Whole means that the server ignored Range, and that the reader gives the
	// file from its first byte to its last.
	Whole bool
	// Size is that of the file, or -1 if the server does not say.
	Size int64

	stream *stream
	// copy is the answer that Validator and Matches speak of.
	copy *response
}

// OpenPart is like Open, for callers that keep parts of a file: it hands over all
// of an answer that holds the whole file, and it fails rather than resume from a
// copy that may differ. A size other than zero passes over files of another size.
func (c *Client) OpenPart(ctx context.Context, name string, part Range, size int64) (*Part, error) {
	if checkRange(part) != nil || part.Length == 0 {
		return nil, fmt.Errorf("%s: cannot fetch %d bytes at offset %d", c.URL(name), part.Length, part.Offset)
	}
	s, err := c.newStream(ctx, name, request{start: part.Offset, end: part.End()})
	if err != nil {
		return nil, err
	}
	if size > 0 {
		s.size = size
	}
	if err := s.connect(); err != nil {
		return nil, err
	}
	whole := s.resp.rangeIgnored || s.from.url != nil && !s.resp.partial
	if whole {
		s.want = request{end: unknown}
	}
	return &Part{Whole: whole, Size: s.resp.size, stream: s, copy: s.resp}, nil
}

func (p *Part) Read(data []byte) (int, error) {
	n, err := p.stream.Read(data)
	if p.stream.mixed {
		return 0, badCopyf("the file changed during the transfer")
	}
	return n, err
}

// Close leaves Validator and Matches usable.
func (p *Part) Close() error { return p.stream.Close() }

// ReadChecked fills data with the next bytes of a part that [Client.OpenPart]
// returned. Bytes that check rejects are asked for again, from other mirrors too.
// While check runs, Validator and Matches speak of the copy that they came from.
func (p *Part) ReadChecked(data []byte, check func(data []byte) error) error {
	s := p.stream
	err := s.readChecked(data, s.want.start, func(data []byte) error {
		if s.mixed {
			return errChanging
		}
		p.copy = s.origin
		return check(data)
	})
	if err == nil {
		s.mirrors.forgive(s.from)
	}
	return err
}
