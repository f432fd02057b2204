package speedupdate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sort"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/byterange"
)

const (
	// maxGap is how many unwanted bytes are fetched to save a request, when there
	// would be more than fewRequests.
	maxGap      = 16 << 10
	fewRequests = 16
	// spoolSize is the size from which a payload is kept on disk as it arrives.
	spoolSize = 1 << 20
)

// dataStream reads the wanted payloads of one package with few requests, provided
// that they are asked for in order.
type dataStream struct {
	ctx    context.Context
	client *fetch.Client
	name   string
	size   int64
	// runs are the ranges to request.
	runs []byterange.Range

	body                 io.ReadCloser
	start, position, end int64
	// err is the first failure to fetch, which ends the stream.
	err error
}

func newDataStream(ctx context.Context, client *fetch.Client, e edge, recipes []*recipe) *dataStream {
	var wanted []byterange.Range
	for _, r := range recipes {
		for _, p := range r.payloads() {
			wanted = append(wanted, byterange.Range{Offset: p.offset, Length: p.size})
		}
	}
	runs := byterange.Merge(wanted, 0)
	if len(runs) > fewRequests {
		runs = byterange.Merge(runs, maxGap)
	}
	return &dataStream{ctx: ctx, client: client, name: e.name(), size: int64(e.Size), runs: runs}
}

// ReadAt reads within a wanted payload. It is not safe for concurrent use.
func (s *dataStream) ReadAt(p []byte, offset int64) (n int, err error) {
	if s.err != nil {
		return 0, s.err
	}
	n, err = s.read(p, offset)
	if err != nil && !isFatal(err) && s.position > s.start {
		// The bytes are checked later, so they may come from another copy of the file.
		s.close()
		n, err = s.read(p, offset)
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = fmt.Errorf("%s: %w: it is shorter than the index says", s.client.URL(s.name), fetch.ErrCorrupt)
	}
	s.err = err
	return n, err
}

func (s *dataStream) read(p []byte, offset int64) (int, error) {
	if err := s.seek(offset); err != nil {
		return 0, err
	}
	n, err := io.ReadFull(s.body, p)
	s.position += int64(n)
	return n, err
}

func (s *dataStream) seek(offset int64) error {
	const wholeFile = maxNumber
	if offset < s.position || offset >= s.end || offset-s.position > maxGap && s.end != wholeFile {
		s.close()
		run := s.runs[sort.Search(len(s.runs), func(i int) bool { return s.runs[i].Offset > offset })-1]
		body, whole, err := s.open(byterange.Range{Offset: offset, Length: run.End() - offset})
		if err != nil {
			return err
		}
		s.body, s.start, s.end = body, offset, run.End()
		if whole {
			s.start, s.end = 0, wholeFile
		}
		s.position = s.start
	}
	if offset == s.position {
		return nil
	}
	skipped, err := io.CopyN(io.Discard, s.body, offset-s.position)
	s.position += skipped
	return err
}

// open does not ask a server that spoils ranges for a long one, which would be sent in vain.
func (s *dataStream) open(wanted byterange.Range) (body io.ReadCloser, whole bool, err error) {
	if wanted.Length > s.size/2 && s.client.IgnoresRange() {
		body, err = s.client.Open(s.ctx, s.name)
		return body, true, err
	}
	part, err := s.client.OpenPart(s.ctx, s.name, wanted, 0)
	return part, err == nil && part.Whole, err
}

func (s *dataStream) close() {
	if s.body != nil {
		_ = s.body.Close()
		s.body, s.start, s.position, s.end = nil, 0, 0, 0
	}
}

// payloadsOf yields the payloads of a recipe back to back, from a byte on.
func (s *dataStream) payloadsOf(r *recipe, skip int64) io.Reader {
	var parts []io.Reader
	for _, p := range r.payloads() {
		if skip < p.size {
			parts = append(parts, io.NewSectionReader(s, p.offset+skip, p.size-skip))
		}
		skip = max(0, skip-p.size)
	}
	return io.MultiReader(parts...)
}

// spool passes the payloads of a recipe to use, keeping them in dir as they arrive.
// If the stream breaks, the next attempt fetches only the rest.
func (s *dataStream) spool(r *recipe, dir string, use func(io.Reader) error) error {
	path := filepath.Join(dir, fmt.Sprintf("payload-%x", r.payloads()[0].sum))
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	kept, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	err = use(io.MultiReader(io.NewSectionReader(file, 0, kept), io.TeeReader(s.payloadsOf(r, kept), file)))
	if s.err != nil || isLocal(err) {
		return err
	}
	if err := os.Remove(path); err != nil {
		return err
	}
	if err != nil && kept > 0 { // What was kept may be at fault.
		return s.spool(r, dir, use)
	}
	return err
}
