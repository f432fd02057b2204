package mountspec

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"os/user"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// chooseCache gives s the default cache, unless it has one.
func (s *Spec) chooseCache() (err error) {
	separator := "/"
	if s.Cache == "" {
		if s.Cache, err = DefaultCache(s.Source, s.choices()...); err != nil {
			return err
		}
		separator = "-" // Default caches lie side by side, where they are listed and pruned.
	}
	if suffix := cacheSuffix(s.Source, s.Cache); suffix != "" {
		s.Cache += separator + suffix
	}
	return nil
}

// choices returns the settings that take different trees from one source.
func (s *Spec) choices() (choices []string) {
	if s.Match != "" {
		choices = append(choices, "match="+s.Match)
	}
	if s.Offset != 0 {
		choices = append(choices, fmt.Sprint("offset=", s.Offset))
	}
	if s.Partition != "" {
		choices = append(choices, "partition="+s.Partition)
	}
	return choices
}

const systemCaches = "/var/cache"

// ownsSystemCaches is false for the root of a user namespace, who is someone else to the disk.
func ownsSystemCaches() bool {
	return os.Geteuid() == 0 && !errors.Is(unix.Access(systemCaches, unix.W_OK), unix.EACCES)
}

// DefaultCache returns this user's cache directory for a source, and for what is
// chosen from it.
func DefaultCache(source string, choices ...string) (string, error) {
	root := systemCaches
	if !ownsSystemCaches() {
		var err error
		if root, err = os.UserCacheDir(); err != nil {
			account, err := user.Current()
			if err != nil {
				return "", fmt.Errorf("%w: this user has no home directory, so give --cache", delta.ErrOptions)
			}
			root = filepath.Join(account.HomeDir, ".cache")
		}
	}
	source = CanonicalSource(source)
	sum := sha256.Sum256([]byte(strings.Join(append([]string{source}, choices...), "\x00")))
	return filepath.Join(root, "deltafs", fmt.Sprintf("%.40s-%x", textfile.PlainWord(path.Base(source)), sum[:6])), nil
}

// CanonicalSource is the same for all spellings of a source, and has no credentials.
func CanonicalSource(source string) string {
	return strings.TrimRight(strings.TrimPrefix(fetch.Redact(source), "file://"), "/")
}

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
		// A shared one that this URL has filled stays in use.
		held, _ := delta.ListCache(shared)
		if slices.ContainsFunc(held, func(c delta.Cached) bool { return c.Source == fetch.Redact(source) }) {
			return ""
		}
	}
	return fmt.Sprintf("query-%.6x", sha256.Sum256([]byte(query)))
}
