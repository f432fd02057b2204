package fetch

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/internal/base/byterange"
)

const (
	requestsInFlight = 4
	// maxRange bounds the memory that one range of ReadRanges takes.
	maxRange = 1 << 30
)

// Range is a part of a file.
type Range = byterange.Range

func checkRange(r Range) error {
	if r.Offset < 0 || r.Length < 0 || r.End() < 0 {
		return fmt.Errorf("%d bytes at offset %d are no valid range", r.Length, r.Offset)
	}
	return nil
}

// Batch is a set of ranges, and what to do with them. Check and Store get a
// range's index and its bytes, which they must not keep. They are called from
// several goroutines, in no order.
type Batch struct {
	// Ranges must lie inside the file. Each is held in memory whole, so cut long
	// ones up: adjacent ranges share a request anyway.
	Ranges []Range
	// Gap is how many unwanted bytes may be fetched to save a request.
	Gap int64
	// Size, if not zero, passes over mirrors whose file has another size.
	Size int64
	// Check, if set, rejects a range's bytes, which sends it to the next mirror.
	Check func(i int, data []byte) error
	// Store takes each good range once. Its error ends the batch.
	Store func(i int, data []byte) error
	// Whole, if set, is called at most once, with the file from its first byte,
	// when a server ignores Range. Its result is that of the batch, and the
	// remaining ranges are not stored. The bytes are unchecked; bound them.
	// Without Whole, the ranges are picked from that one response.
	Whole func(file io.Reader) error
}

// ReadAt fills p from a file at off. If check is not nil, a mirror whose bytes it
// rejects is passed over. From a server that ignores Range each call transfers
// all that comes before off: see [Batch.Whole] and [Client.IgnoresRange].
func (c *Client) ReadAt(ctx context.Context, name string, p []byte, off int64, check func(data []byte) error) error {
	if err := checkRange(Range{Offset: off, Length: int64(len(p))}); err != nil {
		return fmt.Errorf("%s: %w", c.URL(name), err)
	}
	s, err := c.newStream(ctx, name, request{start: off, end: off + int64(len(p))})
	if err != nil {
		return err
	}
	defer s.Close()
	return s.readChecked(p, off, check)
}

func (s *stream) readChecked(p []byte, off int64, check func([]byte) error) error {
	return s.untilGood(off, func() error {
		_, err := io.ReadFull(s, p)
		return err
	}, func() error {
		if check == nil || len(p) == 0 {
			return nil
		}
		return BadCopy(check(p))
	})
}

// ReadRanges fetches a batch, with neighbouring ranges merged and a few requests
// in flight. Each request is for a single range, as every server allows.
func (c *Client) ReadRanges(ctx context.Context, name string, batch Batch) error {
	run := &batchRun{Batch: batch, client: c, name: name}
	for _, r := range batch.Ranges {
		if checkRange(r) != nil || r.Length > maxRange {
			return fmt.Errorf("%s: cannot fetch %d bytes at offset %d as one range", c.URL(name), r.Length, r.Offset)
		}
		run.total += r.Length
	}
	run.merge()
	workers, ctx := errgroup.WithContext(ctx)
	var fanOut sync.Once
	addWorkers := func() {
		fanOut.Do(func() {
			for range min(requestsInFlight, len(run.spans)) - 1 {
				workers.Go(func() error { return run.work(ctx, func() {}) })
			}
		})
	}
	// Until a server is known to honour Range, each request may start a whole download.
	if len(run.spans) > 0 && c.ranked(true)[0].health.rangeOK.Load() {
		addWorkers()
	}
	workers.Go(func() error { return run.work(ctx, addWorkers) })
	return workers.Wait()
}

// span is one request: the indexes of its ranges, in order of offset.
type span struct {
	request
	members []int
}

type batchRun struct {
	Batch
	client    *Client
	name      string
	spans     []span
	claimed   atomic.Int64
	tookWhole atomic.Bool

	mu          sync.Mutex
	done, total int64
}

func (b *batchRun) merge() {
	order := make([]int, len(b.Ranges))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(i, j int) int { return cmp.Compare(b.Ranges[i].Offset, b.Ranges[j].Offset) })
	for _, i := range order {
		r := b.Ranges[i]
		if n := len(b.spans); n == 0 || r.Offset < b.spans[n-1].end || r.Offset-b.spans[n-1].end > b.Gap {
			b.spans = append(b.spans, span{request: request{start: r.Offset}})
		}
		last := &b.spans[len(b.spans)-1]
		last.end, last.members = r.End(), append(last.members, i)
	}
}

// work fetches spans until none is left. It calls honoured once a range request
// has been answered with a range.
func (b *batchRun) work(ctx context.Context, honoured func()) error {
	s, err := b.client.newStream(ctx, b.name, request{end: 1})
	if err != nil {
		return err
	}
	defer s.Close()
	s.size = cmp.Or(b.Size, unknown)
	var buffer []byte
	for n := b.claimed.Add(1); n <= int64(len(b.spans)) && !b.tookWhole.Load(); n = b.claimed.Add(1) {
		next := b.spans[n-1]
		s.seek(next.start)
		if s.want.end = next.end; next.end > next.start {
			if err := s.connect(); err != nil {
				return err
			}
			if !s.resp.rangeIgnored {
				honoured()
			} else if b.Whole != nil && s.at == 0 {
				return b.takeWhole(s)
			}
		}
		for _, i := range next.members {
			length := int(b.Ranges[i].Length)
			buffer = slices.Grow(buffer[:0], length)[:length]
			if err := b.deliver(s, i, buffer); err != nil {
				return err
			}
		}
	}
	return nil
}

// takeWhole hands the response to Whole, unless another worker has its own.
func (b *batchRun) takeWhole(s *stream) error {
	if b.tookWhole.Swap(true) {
		return nil
	}
	s.want = request{end: unknown}
	return b.Whole(s)
}

func (b *batchRun) deliver(s *stream, i int, data []byte) error {
	var check func([]byte) error
	if b.Check != nil {
		check = func(data []byte) error { return b.Check(i, data) }
	}
	if err := s.readChecked(data, b.Ranges[i].Offset, check); err != nil {
		return err
	}
	s.mirrors.forgive(s.from)
	if err := b.Store(i, data); err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.done += int64(len(data))
	s.client.ReportProgress(b.name, b.done, b.total)
	return nil
}
