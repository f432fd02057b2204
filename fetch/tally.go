package fetch

import (
	"slices"
	"sync/atomic"
	"time"
)

// tally counts the bytes that a client, and those derived from it, have received.
type tally struct {
	bytes   atomic.Int64
	onBytes func(total int64)
	parent  *tally
}

func (t *tally) add(n int64) {
	for ; t != nil; t = t.parent {
		if total := t.bytes.Add(n); t.onBytes != nil {
			t.onBytes(total)
		}
	}
}

func countedIn(t *tally, mirrors []mirror) []mirror {
	mirrors = slices.Clone(mirrors)
	for i := range mirrors {
		mirrors[i].received = t
	}
	return mirrors
}

// Fetched counts the bytes of content received so far, from local mirrors too.
func (c *Client) Fetched() int64 { return c.mirrors[0].received.bytes.Load() }

// Waited sums the time that the requests of this client, and of all related ones, have
// spent waiting for servers. Simultaneous waits each count, and the rate limit does not.
func (c *Client) Waited() time.Duration { return time.Duration(c.shared.waited.Load()) }

// Metered returns a client for one job, whose Fetched leaves out what others receive.
// OnBytes, which may be nil, hears of that count as it grows, and must not block.
func (c *Client) Metered(onBytes func(total int64)) *Client {
	metered := *c
	metered.mirrors = countedIn(&tally{onBytes: onBytes, parent: c.mirrors[0].received}, c.mirrors)
	return &metered
}
