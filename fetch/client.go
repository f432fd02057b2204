// Package fetch reads files from mirrors: equivalent directories on web servers,
// in object storage or on local disks.
//
// Every call of a [Client] resumes broken connections, retries passing failures
// with backoff, and moves to the next mirror when one is down, stalls, lacks the
// file or holds a copy that fails the caller's check. Mirrors lag, so a missing
// file is never remembered. A bad copy is asked for again past the caches on the
// way, and a host that says it is busy gets fewer requests and the time it asks for.
//
// The package knows no format and vouches for nothing: bytes are only as good as
// the hash or check that the caller supplies.
//
// Names are slash-separated, unescaped and relative, and cannot leave the
// directory. Credentials in a location go to that host only, and appear in no
// error. Proxies come from the environment, as in net/http.
package fetch

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/deltafs/deltafs/fetch/bucket"
	"github.com/deltafs/deltafs/internal/base/lru"
)

var (
	// ErrNotFound means that every mirror that answered lacks the file, or sent a
	// web page in its place.
	ErrNotFound = errors.New("not found")
	// ErrRefused means that a mirror denied access. Many hosts answer so for a file
	// that they lack; where that may be the case, ErrNotFound matches too.
	ErrRefused = errors.New("access is refused")
	// ErrCorrupt means that a mirror's copy has the wrong size or hash, or failed
	// the caller's check, whose error then matches too.
	ErrCorrupt = errors.New("bad copy")
	// ErrUnavailable means that no mirror answered, so asking for another file is
	// of no use for now.
	ErrUnavailable = errors.New("no mirror is available")
)

const defaultStallTimeout = 30 * time.Second

// Options tunes a Client. The zero value is ready to use.
type Options struct {
	// LimitRate caps all transfers together, in bytes a second. Zero is no limit.
	LimitRate int64
	// StallTimeout is how long a server may stay silent, or send less than 256
	// bytes a second, before it is given up. The default is 30 seconds. A server
	// that asks for patience gets four times as long.
	StallTimeout time.Duration
	// Progress follows Download and ReadRanges. The total is -1 while unknown.
	// Calls for different files can be simultaneous.
	Progress func(name string, done, total int64) `json:"-"`
	// CAFile holds certificate authorities, in PEM or DER, that are trusted beside
	// the system's, for every host.
	CAFile      string
	Credentials Credentials
	// Getenv supplies the variables that choose proxies. The default is os.Getenv.
	Getenv func(name string) string `json:"-"`
}

// Client reads files from one or more mirrors. It is safe for concurrent use.
// Clients derived from it share its connections, counters and rate limit.
type Client struct {
	*shared
	mirrors   []mirror
	preferred *health
	usage     *usage
}

func (c *Client) only(m mirror) *Client {
	return &Client{shared: c.shared, mirrors: []mirror{m}, usage: c.usage}
}

// shared is what a Client and those derived from it have in common.
type shared struct {
	opts     Options
	limiter  *rate.Limiter
	indexes  *lru.Cache[string, *cachedIndex]
	samples  *lru.Cache[string, string]
	requests atomic.Int64
	waited   atomic.Int64

	mu sync.Mutex
	// pools has one for each way to set up TLS, so that a connection which was opened with
	// the client certificate never carries a request that must go without.
	pools map[tlsSetup]*http.Transport
	// throttles has one for each host.
	throttles map[string]*throttle
}

// New returns a client for directories given as http, https, s3 or file URLs or as
// paths, in order of preference. It makes no request. For s3://BUCKET/PREFIX, the
// endpoint, region and keys come from the variables and files of AWS's own tools.
func New(locations []string, opts Options) (*Client, error) {
	mirrors, err := parseMirrors(locations)
	if err != nil {
		return nil, err
	}
	opts.StallTimeout = cmp.Or(max(opts.StallTimeout, 0), defaultStallTimeout)
	if opts.Getenv == nil {
		opts.Getenv = os.Getenv
	}
	if err := opts.Credentials.check(mirrors[0]); err != nil {
		return nil, err
	}
	c := &Client{mirrors: mirrors, usage: new(usage), shared: &shared{
		opts: opts, pools: map[tlsSetup]*http.Transport{}, throttles: map[string]*throttle{},
		indexes: lru.New[string](maxCachedIndexes, func(index *cachedIndex) int { return cap(index.data) }),
		samples: lru.New[string](maxSamples, func(hash string) int { return len(hash) }),
	}}
	if opts.LimitRate > 0 {
		c.limiter = rate.NewLimiter(rate.Limit(opts.LimitRate), int(min(opts.LimitRate/8+1, copyBufferSize)))
	}
	for i, m := range mirrors {
		mirrors[i].private = opts.Credentials != Credentials{} && m.url != nil && sameOrigin(m.url, mirrors[0].url)
		if m.isBucket() {
			location, _ := bucket.Parse(locations[i]) // parseMirror has checked it.
			mirrors[i].bucket = c.account(location, mirrors[i].private)
		}
	}
	return c, nil
}

// Mirrors returns a client for each mirror alone, the most promising first.
func (c *Client) Mirrors() []*Client {
	var clients []*Client
	for _, m := range c.ranked(false) {
		clients = append(clients, c.only(m))
	}
	return clients
}

// Prefer returns a metered client that asks first one of the results of Mirrors, and
// then the other mirrors.
func (c *Client) Prefer(mirror *Client) *Client {
	preferring := c.Metered(nil)
	preferring.preferred = mirror.mirrors[0].health
	return preferring
}

// Sub returns a client for a directory relative to this one. Unlike a name, dir
// may contain "..", so check one that comes from a mirror.
func (c *Client) Sub(dir string) *Client {
	sub := &Client{shared: c.shared, preferred: c.preferred, usage: c.usage}
	for _, m := range c.mirrors {
		sub.mirrors = append(sub.mirrors, m.join(dir))
	}
	return sub
}

// At returns a client for equivalent directories that a mirror's metadata names by
// absolute http or https URLs, in order of preference. It refuses anything else, and
// carries none of this client's credentials.
func (c *Client) At(locations ...string) (*Client, error) {
	mirrors, err := parseMirrors(locations)
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(mirrors, func(m mirror) bool { return m.url == nil || m.isBucket() || m.endpoint != nil }); i >= 0 {
		return nil, fmt.Errorf("%s: a mirror may refer only to http and https URLs", Redact(locations[i]))
	}
	return &Client{shared: c.shared, mirrors: mirrors, usage: c.usage}, nil
}

// IsLocal reports whether every mirror is a local directory.
func (c *Client) IsLocal() bool {
	return !slices.ContainsFunc(c.mirrors, func(m mirror) bool { return m.url != nil })
}

// IgnoresRange reports whether every mirror answered its latest range request
// with the whole file, so that reading parts saves nothing.
func (c *Client) IgnoresRange() bool {
	return !slices.ContainsFunc(c.mirrors, func(m mirror) bool { return !m.health.ignoresRange() })
}

// String returns the location of the first or preferred mirror, without credentials.
func (c *Client) String() string { return c.URL("") }

// URL returns a file's location on the first or preferred mirror, without
// credentials. For a local mirror it is an absolute path.
func (c *Client) URL(name string) string {
	i := slices.IndexFunc(c.mirrors, func(m mirror) bool { return m.health == c.preferred })
	return c.mirrors[max(i, 0)].join(name).String()
}

// Close releases idle connections. The client stays usable.
func (c *Client) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, pool := range c.pools {
		pool.CloseIdleConnections()
	}
}

// ReportProgress calls Options.Progress, which so can follow other work on what was fetched too.
func (c *Client) ReportProgress(name string, done, total int64) {
	if c.opts.Progress != nil {
		c.opts.Progress(name, done, total)
	}
}
