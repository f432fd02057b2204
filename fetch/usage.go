package fetch

import (
	"context"
	"io"
	"slices"
	"sync/atomic"
	"time"
)

// usage is what a client, and those derived from it, have received.
type usage struct {
	bytes atomic.Int64
	// supplier is the mirror that sent the last of them.
	supplier atomic.Pointer[health]
	onBytes  func(total int64)
	parent   *usage
}

func (u *usage) add(n int, from *health) {
	for ; u != nil && n > 0; u = u.parent {
		u.supplier.Store(from)
		if total := u.bytes.Add(int64(n)); u.onBytes != nil {
			u.onBytes(total)
		}
	}
}

// Metered returns a client for one job, whose Fetched and Supplier leave out what others
// receive. OnBytes, which may be nil, hears of that count as it grows, and must not block.
func (c *Client) Metered(onBytes func(total int64)) *Client {
	metered := *c
	metered.usage = &usage{onBytes: onBytes, parent: c.usage}
	return &metered
}

// Fetched counts the bytes of content received so far, from local mirrors too.
func (c *Client) Fetched() int64 { return c.usage.bytes.Load() }

// Supplier returns the location, without credentials, of the mirror that last sent
// content to this client, or else that of the preferred one.
func (c *Client) Supplier() string {
	last := c.usage.supplier.Load()
	if i := slices.IndexFunc(c.mirrors, func(m mirror) bool { return m.health == last }); i >= 0 {
		return c.mirrors[i].String()
	}
	return c.String()
}

// Waited sums the time that the requests of this client, and of all related ones, have
// spent waiting for servers. Simultaneous waits each count, and the rate limit does not.
func (c *Client) Waited() time.Duration { return time.Duration(c.waited.Load()) }

// meter counts the bytes read from a mirror, and holds them to the rate limit.
type meter struct {
	ctx    context.Context
	client *Client
	from   *health
	source io.Reader
}

func (m meter) Read(p []byte) (int, error) {
	if err := m.ctx.Err(); err != nil {
		return 0, err
	}
	limiter := m.client.limiter
	if limiter != nil {
		p = p[:min(len(p), limiter.Burst())]
	}
	n, err := m.source.Read(p)
	m.client.usage.add(n, m.from)
	if limiter != nil && limiter.WaitN(m.ctx, n) != nil {
		<-m.ctx.Done() // WaitN gives up early when it foresees the deadline.
	}
	return n, err
}
