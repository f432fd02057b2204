// Package index reads the indexes that a source's mirrors have, authenticates them, and
// chooses the one to believe. It builds nothing, and writes nothing but refreshed keys.
//
// [Chooser.Choose] is the whole step. [CheckNotBehind] and [Follow] are the two sides of a
// cache's memory of indexes, and [Keys] says whose signatures count.
package index

import (
	"context"
	"slices"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
)

// Chooser reads the indexes of one source. It is safe for concurrent use.
type Chooser struct {
	Origin *Origin
	Keys   *Keys
	// Formats are those that the source may have, in the order of detection.
	Formats []format.Format
	// Source has what the formats are told of every mirror.
	Source format.Source
	Grace  Grace
}

// Grace is how long other mirrors get to answer once one has answered well, with
// something new or without.
type Grace struct{ WithNews, Without time.Duration }

// DefaultGrace suits mirrors on the internet.
var DefaultGrace = Grace{WithNews: 2 * time.Second, Without: 5 * time.Second}

// Request is one choice among the mirrors.
type Request struct {
	// Client is the origin's, or one derived from it.
	Client *fetch.Client
	State  cache.State
	// Admit says why an offer is of no use. It may be called concurrently, but never
	// while an offer is being used.
	Admit func(Offer) error
	// Overdue says that the cached version will not do, so that a mirror with nothing new
	// is no reason to stop waiting for the others.
	Overdue bool
}

// Offer is one mirror's authenticated index.
type Offer struct {
	format.Index
	Format format.Descriptor
	// Client prefers that mirror.
	Client *fetch.Client
	// File is set when the source names a file. It is known even if there is no index.
	File string
	// Keep and KeepFor are the publisher's promise, where the index has one: the newest
	// Keep versions stay, and all that were current within KeepFor.
	Keep    int
	KeepFor time.Duration
}

// Has reports whether the index lists a generation's very content.
func (o Offer) Has(gen cache.Generation) bool {
	return gen.IDIsHash() && slices.ContainsFunc(o.Releases(), func(r format.Release) bool { return r.Version == gen.Version && r.ID == gen.ID })
}

// Choose passes the admitted indexes to use, the newest first, until that succeeds.
func (c *Chooser) Choose(ctx context.Context, request Request, use func(Offer) error) (err error) {
	v := &survey{Chooser: c, Request: request}
	if v.keyring, err = c.Keys.load(); err != nil {
		return err
	}
	answers := v.readAll(ctx)
	refreshed, err := v.refreshKeys(ctx, answers)
	if err != nil {
		return err
	}
	if refreshed {
		if v.keyring, err = c.Keys.load(); err != nil {
			return err
		}
		answers = v.readAll(ctx)
	}
	err = v.useBest(ctx, answers, use)
	for ; v.worthRetrying(ctx, err); err = v.useBest(ctx, v.readAll(ctx), use) {
		v.retries++
		c.Origin.Client.Close() // A new connection may reach another server.
	}
	return err
}
