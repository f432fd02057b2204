package fetch

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
)

func badCopyf(format string, args ...any) error { return BadCopy(fmt.Errorf(format, args...)) }

// BadCopy returns an error that reads as err, and matches both it and
// [ErrCorrupt]. It returns nil for nil.
func BadCopy(err error) error {
	if err == nil {
		return nil
	}
	return mark(err, ErrCorrupt)
}

// bypass is how hard a request tries to get past the caches on its way. A cache
// that stored a file while it was old or half uploaded would otherwise give the
// same bad copy to every later try.
type bypass int

const (
	throughCaches bypass = iota
	// reload asks caches to replace their copy, which mends them for other clients too.
	reload
	// detour also adds a query that no cache has seen, for those that ignore a
	// client's wishes, as nginx and most CDNs do by default.
	detour
)

const detourParameter = "deltafs-retry"

// harder returns m with the next kind of bypass, or false if there is none.
func (m mirror) harder() (mirror, bool) {
	if m.url == nil || m.endpoint != nil || m.bypass == detour || m.isBucket() && m.bypass == reload {
		return m, false
	}
	if m.bypass++; m.bypass == detour {
		m.detour = rand.Text()
	}
	return m, true
}

// bypassCaches changes a request as m's bypass demands.
func (m mirror) bypassCaches(target *url.URL, header http.Header) {
	if m.bypass >= reload {
		header.Set("Cache-Control", "no-cache")
		header.Set("Pragma", "no-cache")
	}
	if m.bypass == detour {
		if target.RawQuery != "" {
			target.RawQuery += "&"
		}
		target.RawQuery += detourParameter + "=" + m.detour
	}
}

// Fresh returns a client that asks the caches on the way, and its own, for a new
// copy of each file. It is for files that change in place and have no hash.
func (c *Client) Fresh() *Client {
	fresh := *c
	fresh.mirrors = slices.Clone(c.mirrors)
	for i, m := range fresh.mirrors {
		if m.bypass == throughCaches {
			fresh.mirrors[i], _ = m.harder()
		}
	}
	return &fresh
}

// UntilGood is for callers that check bytes after reading them, as from Open and
// OpenPart; the calls that take a hash or a check do all this themselves.
//
// It calls use with a client like c. If use rejects what it read, with an error
// that matches [ErrCorrupt] (see [BadCopy]), it is called again for each mirror
// alone, past the caches on the way, until it succeeds. When no copy is good, the
// result is the first rejection.
func (c *Client) UntilGood(ctx context.Context, use func(*Client) error) error {
	first := c.Metered(nil)
	rejection := use(first)
	if !isRejection(rejection) {
		return rejection
	}
	if culprit := first.usage.supplier.Load(); culprit != nil {
		culprit.noteFailure()
	}
	for queue := c.ranked(false); len(queue) > 0 && ctx.Err() == nil; queue = queue[1:] {
		m, harder := queue[0].harder()
		if !harder && (m.url != nil || len(c.mirrors) == 1) {
			continue
		}
		err := use(c.only(m))
		switch {
		case isRejection(err) && harder:
			queue = append(queue, m)
		case !isRejection(err) && !errors.Is(err, errExhausted):
			return err
		}
	}
	return rejection
}

// isRejection tells a caller's verdict on a copy from that of this package, which
// has asked past the caches already.
func isRejection(err error) bool { return errors.Is(err, ErrCorrupt) && !errors.Is(err, errExhausted) }
