package fetch

import (
	"errors"
	"fmt"
	"net/url"
	"path"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/deltafs/deltafs/fetch/bucket"
	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/base/rawpath"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

var schemePattern = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]*://`)

// mirror is a directory or file, either on a web server (url) or local (path).
type mirror struct {
	url    *url.URL
	path   string
	health *health
	// private means that the mirror is to be given [Options.Credentials].
	private bool
	// bucket is set for an s3 URL, once it belongs to a client.
	bucket *bucket.Account
	// hasPeers means that other mirrors have the same files.
	hasPeers bool
	// endpoint is set for an ssh or git URL.
	endpoint *Endpoint
	bypass   bypass
	// detour is the value of the query that takes a request round caches.
	detour string
}

func parseMirrors(locations []string) ([]mirror, error) {
	if len(locations) == 0 {
		return nil, errors.New("no mirror is given")
	}
	mirrors := make([]mirror, len(locations))
	for i, location := range locations {
		var err error
		if mirrors[i], err = parseMirror(location); err != nil {
			return nil, err
		}
		mirrors[i].hasPeers = len(locations) > 1
	}
	return mirrors, nil
}

func parseMirror(location string) (mirror, error) {
	m := mirror{health: new(health)}
	if location == "" {
		return m, errors.New("a mirror's location is empty")
	}
	if u := scpURL(location); u != nil {
		return m.withEndpoint(u)
	}
	if !schemePattern.MatchString(location) {
		var err error
		m.path, err = abspath.Of(location)
		return m, err
	}
	u, err := url.Parse(strings.TrimSpace(location))
	switch {
	case err != nil: // Its text would quote the credentials.
		return m, fmt.Errorf("%s is not a valid URL: percent-encode special characters", Redact(location))
	case u.Scheme == "file" && (u.Host == "" || u.Host == "localhost") && u.Path != "":
		m.path = filepath.Clean(u.Path)
	case u.Scheme == "file":
		return m, fmt.Errorf("%s: a file URL needs an absolute path, as in file:///srv/mirror", Redact(location))
	case u.Scheme == bucket.Scheme:
		if _, err := bucket.Parse(location); err != nil {
			return m, fmt.Errorf("%s: %w", Redact(location), err)
		}
		m.url = u
	case isEndpoint(u):
		return m.withEndpoint(u)
	case u.Scheme != "http" && u.Scheme != "https":
		return m, fmt.Errorf("%s: only http, https, s3, ssh, git and file URLs are supported", Redact(location))
	case u.Hostname() == "":
		return m, fmt.Errorf("%s names no host", Redact(location))
	default:
		u.Fragment = ""
		m.url = u
	}
	return m, nil
}

func (m mirror) isBucket() bool { return m.url != nil && m.url.Scheme == bucket.Scheme }

func (m mirror) join(name string) mirror {
	if m.url == nil {
		m.path = filepath.Join(m.path, name)
		return m
	}
	parts := strings.Split(name, "/")
	for i, part := range parts {
		// Object stores read a bare plus as a space.
		parts[i] = strings.ReplaceAll(url.PathEscape(part), "+", "%2B")
	}
	u := *m.url
	u.RawPath = path.Join("/", u.EscapedPath(), strings.Join(parts, "/"))
	u.Path, _ = url.PathUnescape(u.RawPath) // Both halves are validly escaped.
	m.url = &u
	return m
}

// withQuery adds to the location's own query, and leaves that as it was written.
func (m mirror) withQuery(query url.Values) mirror {
	u := *m.url
	u.RawQuery = strings.Trim(u.RawQuery+"&"+query.Encode(), "&")
	m.url = &u
	return m
}

func (m mirror) String() string {
	if m.url == nil {
		return m.path
	}
	return Redact(m.url.String())
}

func checkName(name string) error {
	if !rawpath.Valid(name) || name == "." || strings.ContainsRune(name, 0) {
		return fmt.Errorf("%q is not the name of a file inside the mirror", name)
	}
	return nil
}

// Redact returns a location with no secret. A URL loses its user, password and
// query, even when it is malformed.
func Redact(location string) string {
	scheme := schemePattern.FindString(location)
	if scheme == "" {
		return location
	}
	if u, err := url.Parse(location); err == nil {
		return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path, RawPath: u.RawPath}).String()
	}
	rest := location[len(scheme):]
	rest, _, _ = strings.Cut(rest[strings.LastIndex(rest, "@")+1:], "?")
	return scheme + textfile.Printable(rest)
}

// Split takes a location that names one file, and returns its directory, for
// [New], and its unescaped name.
func Split(location string) (dir, name string, err error) {
	m, err := parseMirror(location)
	if err != nil {
		return "", "", err
	}
	if m.url == nil {
		return filepath.Dir(m.path), filepath.Base(m.path), nil
	}
	return m.join("..").url.String(), path.Base(path.Join("/", m.url.Path)), nil
}
