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

	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// chooseCache gives s a default cache, unless it has one.
func (s *Spec) chooseCache(fstab []mounttable.Entry) error {
	if s.Cache != "" {
		if suffix := cacheSuffix(s.Source, s.Cache); suffix != "" {
			s.Cache += "/" + suffix
		}
		return nil
	}
	key, selector := s.Source, s.Selector()
	if s.fromPortage() {
		key, selector = s.Dir, "" // Named for the mount point, the cache outlasts a change of mirrors.
	}
	named, err := defaultCache(key, selector)
	if err != nil {
		return err
	}
	if suffix := cacheSuffix(s.Source, named); suffix != "" && s.fromPortage() {
		named += "/" + suffix
	} else if suffix != "" {
		named += "-" + suffix // Default caches lie side by side, where they are listed and pruned.
	}
	// Portage's tree must not move with another mount, nor lose what keeps it from going back.
	if s.Cache = named; !s.fromPortage() || s.Fixed() {
		s.Cache = s.chooseAmong(CachesIn(filepath.Dir(named)), named, fstab)
	}
	return nil
}

// chooseAmong returns the default cache that remembers most of this mount, or else the
// named one. The syncer sees to it that another source's is synced before it is served.
func (s *Spec) chooseAmong(caches []delta.Cached, named string, fstab []mounttable.Entry) string {
	caches = slices.DeleteFunc(caches, func(c delta.Cached) bool { return s.Name != "" && c.Name != "" && c.Name != s.Name })
	slices.SortStableFunc(caches, func(a, b delta.Cached) int { return b.LastSync.Compare(a.LastSync) })
	hasLine := func(source, dir string) bool {
		return slices.ContainsFunc(fstab, func(e mounttable.Entry) bool {
			return canonicalSource(e.Source) == canonicalSource(source) && (dir == "" || abspath.Canonical(e.Dir) == dir)
		})
	}
	inFstab := s.Dir != "" && hasLine(s.Source, s.Dir)
	const another = "-source-"
	isNamed := func(c delta.Cached) bool { return c.Cache == named || strings.HasPrefix(c.Cache, named+another) }
	isOwn := func(c delta.Cached) bool { return c.Source != "" && c.Provenance(s.Options) != delta.OtherSource }
	wasHere := func(c delta.Cached) bool {
		used := slices.Contains(c.MountPoints, s.Dir) || s.Fixed() && c.Retained[s.Dir] != ""
		return used && (c.Pinned || c.Selector == s.Selector())
	}
	isElsewhere := func(c delta.Cached) bool {
		return slices.ContainsFunc(mountPointsOf(c), func(dir string) bool { return dir != s.Dir && isPresent(dir) })
	}
	canShare := func(c delta.Cached) bool {
		return s.Fixed() && isOwn(c) && c.Keyring == s.Keyring && c.Selector == s.Selector()
	}
	rules := []func(delta.Cached) bool{
		// A fixed mount never moves, so it can go with any mount of its source, unless it would evict that one's content.
		func(c delta.Cached) bool { return canShare(c) && c.Retained[s.Dir] != "" },
		func(c delta.Cached) bool { return canShare(c) && len(mountPointsOf(c)) > 0 && s.CacheSize == 0 },
		// A pin belongs to its mount point, whatever the source is called. It is not a fixed mount's.
		func(c delta.Cached) bool {
			return c.Pinned && slices.Contains(c.MountPoints, s.Dir) && (inFstab || c.Keyring == s.Keyring)
		},
		func(c delta.Cached) bool { return isOwn(c) && (wasHere(c) || isNamed(c)) && c.Keyring == s.Keyring },
		func(c delta.Cached) bool { return isOwn(c) && isNamed(c) },
		// The token has changed, or the address in fstab.
		func(c delta.Cached) bool {
			return wasHere(c) && !isElsewhere(c) && (isNamed(c) || inFstab && c.Keyring == s.Keyring)
		},
		// A pinned cache that records no mount point may be this line's, if it has lost its own.
		func(c delta.Cached) bool {
			return inFstab && c.Pinned && len(c.MountPoints) == 0 && c.Keyring == s.Keyring && !hasLine(c.Source, "") && !c.InUse()
		},
	}
	for _, fits := range rules {
		if i := slices.IndexFunc(caches, fits); i >= 0 {
			return caches[i].Cache
		}
	}
	if slices.ContainsFunc(caches, func(c delta.Cached) bool { return c.Cache == named && (c.Pinned || isElsewhere(c)) }) {
		return fmt.Sprintf("%s%s%.6x", named, another, sha256.Sum256([]byte(s.Source+"\x00"+s.Dir)))
	}
	return named
}

func mountPointsOf(c delta.Cached) []string {
	return slices.AppendSeq(slices.Clone(c.MountPoints), maps.Keys(c.Retained))
}

func isEmpty(cache string) bool {
	held, _ := delta.ListCache(cache)
	return !slices.ContainsFunc(held, func(c delta.Cached) bool { return c.Version != "" || len(c.Retained) > 0 })
}

// isPresent reads the parent, since a mount point itself may hang or start an automount.
func isPresent(dir string) bool {
	entries, _ := os.ReadDir(filepath.Dir(dir))
	return slices.ContainsFunc(entries, func(entry os.DirEntry) bool { return entry.Name() == filepath.Base(dir) })
}

// ReplicaCache returns the default cache for keeping a replica. It is apart from any mount's.
func ReplicaCache(mirror string) (string, error) { return defaultCache(absolute(mirror), "replica") }

// DefaultPlace returns the directory of this user's default caches.
func DefaultPlace() (string, error) {
	example, err := defaultCache("", "")
	return filepath.Dir(example), err
}

// CachesIn returns the repositories of the caches in a directory.
func CachesIn(place string) (caches []delta.Cached) {
	entries, _ := os.ReadDir(place)
	for _, entry := range entries {
		repositories, _ := delta.ListCache(filepath.Join(place, entry.Name()))
		caches = append(caches, repositories...)
	}
	return caches
}

const systemCaches = "/var/cache"

// ownsSystemCaches is false for the root of a user namespace, who is someone else to the disk.
func ownsSystemCaches() bool {
	return os.Geteuid() == 0 && !errors.Is(unix.Access(systemCaches, unix.W_OK), unix.EACCES)
}

// defaultCache returns this user's cache directory for a source, and for what is
// chosen from it.
func defaultCache(source, selector string) (string, error) {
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
	source = textfile.Printable(canonicalSource(source)) // The names of existing caches depend on the escapes.
	sum := sha256.Sum256([]byte(strings.TrimSuffix(source+"\x00"+selector, "\x00")))
	return filepath.Join(root, "deltafs", fmt.Sprintf("%.40s-%x", textfile.PlainWord(path.Base(source)), sum[:6])), nil
}

// canonicalSource is the same for all spellings of a source, and has no credentials.
func canonicalSource(source string) string {
	return strings.TrimRight(strings.TrimPrefix(fetch.Redact(source), "file://"), "/")
}

// The query of a mirror list chooses one of the repositories behind it, and each of those
// has a cache of its own, even below a cache that was given.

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
