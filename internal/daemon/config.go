package daemon

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/user"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/abspath"
)

// DefaultInterval is the time between background syncs.
const DefaultInterval = time.Hour

// Config describes a mount. Most fields are those of [delta.Options].
type Config struct {
	Source string
	// Label, if set, stands for the source in the mount table.
	Label      string
	Mirrors    []string
	Dir        string
	Cache      string
	Keyring    string
	NoVerify   bool
	KeyRefresh delta.KeyRefresh
	Format     delta.Format
	Name       string
	Match      string
	Offset     int64
	Partition  string
	Lazy       bool
	// Prefetch implies Lazy, and fills each generation in the background.
	Prefetch  bool
	Keep      int
	CacheSize int64
	MaxAge    time.Duration
	WarnAge   time.Duration
	Rebuild   delta.Rebuild
	// LimitRate is in bytes a second.
	LimitRate    int64
	StallTimeout time.Duration
	CAFile       string
	Credentials  fetch.Credentials
	// Env stands in for variables that the environment lacks, such as Portage's proxies.
	Env map[string]string
	// Interval is the time between background syncs; zero means none.
	Interval time.Duration
	// OnSwitch is a shell command to run after each switch.
	OnSwitch   string
	AllowOther bool
	NoExec     bool
}

// SyncerOptions returns the part of c that concerns syncing.
func (c Config) SyncerOptions() delta.Options {
	return delta.Options{
		Source: c.Source, Mirrors: c.Mirrors, Format: c.Format, Name: c.Name, Match: c.Match, Offset: c.Offset, Partition: c.Partition,
		Keyring: c.Keyring, NoVerify: c.NoVerify, KeyRefresh: c.KeyRefresh, MaxAge: c.MaxAge, WarnAge: c.WarnAge,
		Cache: c.Cache, CacheSize: c.CacheSize, Keep: c.Keep, Lazy: c.Lazy || c.Prefetch, Rebuild: c.Rebuild,
		Fetch: fetch.Options{
			LimitRate: c.LimitRate, StallTimeout: c.StallTimeout, CAFile: c.CAFile, Credentials: c.Credentials,
			Getenv: func(name string) string { return cmp.Or(os.Getenv(name), c.Env[name]) },
		},
	}
}

// locations returns the fields that name what a daemon reads, by path or URL.
func (c *Config) locations() []*string {
	secrets := &c.Credentials
	fields := []*string{&c.Source, &c.Cache, &c.Keyring, &c.CAFile, &secrets.CertFile, &secrets.KeyFile, &secrets.PasswordFile, &secrets.TokenFile}
	for i := range c.Mirrors {
		fields = append(fields, &c.Mirrors[i])
	}
	return fields
}

// WithAbsolutePaths returns c fit for a process with another working directory.
func (c Config) WithAbsolutePaths() Config {
	c.Mirrors = slices.Clone(c.Mirrors)
	for _, location := range c.locations() {
		*location = absolute(*location)
	}
	if c.Dir != "" {
		c.Dir = abspath.Canonical(c.Dir)
	}
	return c
}

// Resolved returns c with a cache and with absolute paths, since a daemon leaves its
// caller's working directory.
func (c Config) Resolved() (Config, error) {
	c, separator := c.WithAbsolutePaths(), "/"
	if c.Cache == "" {
		var err error
		if c.Cache, err = DefaultCache(c.Source, c.choices()...); err != nil {
			return c, err
		}
		separator = "-" // Default caches lie side by side, where they are listed and pruned.
	}
	if suffix := cacheSuffix(c.Source, c.Cache); suffix != "" {
		c.Cache += separator + suffix
	}
	return c, c.checkDir()
}

// choices returns the settings that take different trees from one source.
func (c Config) choices() (choices []string) {
	if c.Match != "" {
		choices = append(choices, "match="+c.Match)
	}
	if c.Offset != 0 {
		choices = append(choices, fmt.Sprint("offset=", c.Offset))
	}
	if c.Partition != "" {
		choices = append(choices, "partition="+c.Partition)
	}
	return choices
}

// checkDir refuses a mount that would hide from the daemon what it reads.
func (c Config) checkDir() error {
	for _, location := range c.locations() {
		needed := strings.TrimPrefix(*location, "file://")
		if c.Dir != "" && filepath.IsAbs(needed) && strings.HasPrefix(abspath.Canonical(needed)+"/", c.Dir+"/") {
			return fmt.Errorf("%w: the mount on %s would hide %s, which it needs", delta.ErrOptions, c.Dir, needed)
		}
	}
	return nil
}

func absolute(location string) string {
	if location == "" || strings.Contains(location, "://") {
		return location
	}
	if abs, err := abspath.Of(location); err == nil {
		return abs
	}
	return location
}

var unsafeCharacters = regexp.MustCompile(`[^A-Za-z0-9._+-]`)

// plainWord returns text with nothing that a shell or a path gives a meaning to.
func plainWord(text string) string { return unsafeCharacters.ReplaceAllString(text, "_") }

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
	source = canonicalSource(source)
	sum := sha256.Sum256([]byte(strings.Join(append([]string{source}, choices...), "\x00")))
	return filepath.Join(root, "deltafs", fmt.Sprintf("%.40s-%x", plainWord(path.Base(source)), sum[:6])), nil
}

// canonicalSource is the same for all spellings of a source, and has no credentials.
func canonicalSource(source string) string {
	return strings.TrimRight(strings.TrimPrefix(fetch.Redact(source), "file://"), "/")
}
