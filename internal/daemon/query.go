package daemon

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"net/url"
	"path"
	"regexp"
	"slices"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
)

// A source's query may be a token, whose change must keep the cache, or may choose one of
// the repositories behind a mirror list. The cache is needed before any server is asked,
// so the URL alone must tell which.

var (
	listName        = regexp.MustCompile(`(?i)mirror.?list|metalink`)
	repositoryParts = []string{"repo", "release", "arch"}
)

// selection returns the part of a source's query that chooses a repository, and whether
// the source is named like a list.
func selection(source string) (query string, isList bool) {
	u, err := url.Parse(source)
	if err != nil || u.Host == "" {
		return "", false
	}
	if listName.MatchString(path.Base(u.Path)) {
		return u.RawQuery, true
	}
	values := u.Query()
	maps.DeleteFunc(values, func(name string, _ []string) bool { return !slices.Contains(repositoryParts, name) })
	return values.Encode(), false
}

// cacheSuffix returns what sets the cache of the repository that source chooses apart from
// shared, which is that of its URL. It is empty if there is no need.
func cacheSuffix(source, shared string) string {
	query, isList := selection(source)
	if query == "" {
		return ""
	}
	if !isList {
		// A release that knows no lists may have filled the shared one, which then stays in use.
		held, _ := delta.ListCache(shared)
		if slices.ContainsFunc(held, func(c delta.Cached) bool { return c.Source == fetch.Redact(source) }) {
			return ""
		}
	}
	return fmt.Sprintf("query-%.6x", sha256.Sum256([]byte(query)))
}
