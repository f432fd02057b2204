package fetch

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
)

// A git server computes its answers, so they cannot be resumed or asked for in parts. This
// file has what it takes to hold them to the same limits as files.

var (
	errNoFiles = fmt.Errorf("%w: it serves only git", ErrNotFound)

	endpointSchemes = []string{"ssh", "git+ssh", "ssh+git", "git"}
	// scpPattern matches ssh's short form. A path can have a colon too, so this wants a user or ".git".
	scpPattern = regexp.MustCompile(`^(?:([^/:@]+)@([^/:@]+):(.+)|([^/:@]+):(.+\.git/?))$`)
)

// Endpoint is a git repository that is reached by ssh, or by git's own protocol.
type Endpoint struct {
	// Scheme is "ssh" or "git". User and Port may be empty.
	Scheme, User, Host, Port string
	// Path is as the server is to be given it.
	Path string
}

// IsPath reports whether a location is a local path, and no URL.
func IsPath(location string) bool {
	return !strings.Contains(location, "://") && !scpPattern.MatchString(location)
}

// IsGitURL reports whether a location looks like that of a git repository.
func IsGitURL(location string) bool {
	m, err := parseMirror(location)
	return m.endpoint != nil || err == nil && strings.HasSuffix(strings.TrimRight(m.String(), "/"), ".git")
}

// scpURL returns the URL that stands for a location such as git@host:repo.git, or nil. Its
// path is left as it was written, which for git makes a difference.
func scpURL(location string) *url.URL {
	parts := scpPattern.FindStringSubmatch(location)
	if parts == nil || strings.Contains(location, "://") {
		return nil
	}
	return &url.URL{Scheme: "ssh", User: url.User(parts[1]), Host: parts[2] + parts[4], Path: parts[3] + parts[5]}
}

func isEndpoint(u *url.URL) bool { return slices.Contains(endpointSchemes, u.Scheme) }

func (m mirror) withEndpoint(u *url.URL) (mirror, error) {
	e := &Endpoint{Scheme: "ssh", User: u.User.Username(), Host: u.Hostname(), Port: u.Port(), Path: u.Path}
	if u.Scheme == "git" {
		e.Scheme = u.Scheme
	}
	if strings.HasPrefix(e.Path, "/~") {
		e.Path = e.Path[1:]
	}
	m.endpoint, m.url = e, &url.URL{Scheme: e.Scheme, Host: u.Host, Path: path.Join("/", u.Path)}
	// ssh and git would take a leading dash for an option.
	for _, part := range []string{cmp.Or(e.User, "user"), e.Host, e.Path} {
		if part == "" || part[0] == '-' || strings.ContainsAny(part, "\x00\n") {
			return m, fmt.Errorf("%s needs a host and a path, and none of its parts may start with a dash", m)
		}
	}
	return m, nil
}

// Endpoint returns the first mirror, unless that is local or on the web.
func (c *Client) Endpoint() (Endpoint, bool) {
	if e := c.mirrors[0].endpoint; e != nil {
		return *e, true
	}
	return Endpoint{}, false
}

// Answer is what a server says. Reading it counts as fetching, and obeys the rate limit
// and the stall timeout.
type Answer struct {
	// ContentType and From are set by [Client.Ask]. From is the directory where redirects have led.
	ContentType string
	From        *Client

	client *Client
	name   string
	body   io.Reader
	dog    *watchdog
	done   int64
}

// Ask is [Client.Do] for an answer that is streamed, and for a client with one mirror, whose
// server must be asked again wherever it redirects to.
func (c *Client) Ask(ctx context.Context, req Request) (a *Answer, err error) {
	m := c.mirrors[0]
	if m.isBucket() {
		return nil, fmt.Errorf("%s: %w", c.URL(req.Name), ErrNotFound)
	}
	err = c.exchange(ctx, req, func(resp *http.Response) error {
		decoded := response{body: resp.Body}
		if err := decoded.decode(resp, m); err != nil {
			_ = resp.Body.Close()
			return err
		}
		a = &Answer{
			ContentType: resp.Header.Get("Content-Type"), From: c.only(m.directoryOf(resp.Request.URL, req.Name)),
			client: c, name: path.Base(c.String()), body: decoded.body, dog: resp.Body.(readCloser).Closer.(*watchdog),
		}
		return nil
	})
	return a, err
}

// directoryOf returns the directory in which a file has turned out to lie.
func (m mirror) directoryOf(file *url.URL, name string) mirror {
	dir, found := strings.CutSuffix(file.Path, "/"+name)
	stays := sameOrigin(file, m.url)
	if !found || stays && dir == strings.TrimSuffix(m.url.Path, "/") {
		return m
	}
	moved := url.URL{Scheme: file.Scheme, Host: file.Host, Path: dir}
	if stays {
		moved.RawQuery = m.url.RawQuery
	}
	return m.movedTo(moved)
}

// Watch returns the answer that comes through a pipe or a socket. That is closed when the
// answer is, when it stalls, and when ctx ends.
func (c *Client) Watch(ctx context.Context, pipe io.ReadCloser) *Answer {
	dog := c.startWatchdog(ctx, func() {})
	dog.watch(pipe)
	context.AfterFunc(dog.ctx, func() { _ = pipe.Close() })
	return &Answer{client: c, name: path.Base(c.String()), body: meter{ctx, c, c.mirrors[0].health, dog}, dog: dog}
}

func (a *Answer) Read(p []byte) (int, error) {
	n, err := a.body.Read(p)
	a.done += int64(n)
	a.client.ReportProgress(a.name, a.done, unknown)
	return n, err
}

// Alive restarts the wait for a stall, for a server that has said that it is still working.
func (a *Answer) Alive() { a.dog.waited, a.dog.received = 0, 0 }

// Close ends the answer.
func (a *Answer) Close() error { return a.dog.Close() }
