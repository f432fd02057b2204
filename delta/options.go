package delta

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/git"
	"github.com/deltafs/deltafs/delta/internal/format/singleimage"
	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/abspath"
)

// ErrOptions matches the errors that are the caller's and not a mirror's.
var ErrOptions = errors.New("wrong usage")

// Options says what a [Syncer] follows, and how. Only Source is required.
type Options struct {
	// Source is an http, https or file URL or a path, naming a mirror's directory or
	// one image. Mirrors are alternatives to it.
	Source  string
	Mirrors []string
	// Alias, if set, is the name that Source and Mirrors were looked up by. The cache then
	// stays this source's when they change.
	Alias string
	// Cache is the directory for the generations. The default is a temporary one, which Close removes.
	Cache string
	// Keyring is the file of OpenPGP keys of which one must have signed the index.
	// A remote source needs it, or NoVerify, which still checks hashes.
	Keyring  string
	NoVerify bool
	// KeyRefresh says where to look for news of the keyring's keys.
	KeyRefresh KeyRefresh
	// Format is detected when empty.
	Format Format
	// Name chooses among several repositories in one index.
	Name string
	// Match chooses an image in a directory with a checksum list: a file name in which
	// @v stands for the version. The greatest version is followed.
	Match string
	// Ref is the branch, tag or commit of a git repository to follow. The default is its HEAD.
	Ref string
	// Offset, in bytes, or Partition, a number or a GPT name, says where a SquashFS lies
	// inside an image. They are needed only when that is not evident.
	Offset    int64
	Partition string
	// Lazy commits a generation before its content is here, where the format allows.
	Lazy bool
	// AcceptUnchecked lets Lazy read an image whose only hash covers the whole, and so
	// cannot vouch for a part. Without it, such an image is downloaded first.
	AcceptUnchecked bool
	// Keep is how many generations stay in the cache. The default is 2.
	Keep int
	// CacheSize, if not zero, bounds the bytes that the cache takes on disk. A lazy
	// generation evicts what was read least recently; an eager one that would not fit
	// is refused.
	CacheSize int64
	// MaxAge, if not zero, makes Sync report an error when the mirror's newest
	// version is older. It is followed all the same.
	MaxAge time.Duration
	// WarnAge is the age from which the newest version draws a warning. By default
	// that is three days for a repository named gentoo, as in Portage, and never for
	// others. A negative value means never.
	WarnAge time.Duration
	// Rebuild says when to build an image from the previous one and ranges, on a
	// mirror with no deltas: "always", "never", or by cost, which is "auto" and the default.
	Rebuild format.RebuildPolicy
	Fetch   fetch.Options
	// Resuming says that [Syncer.Resume] will follow, so that Open must remove nothing.
	Resuming bool
	// Log takes notices and warnings. By default they are dropped.
	Log *slog.Logger `json:"-"`
	// OnTrouble hears of failures to fetch for a reader. With stale, the mirror has
	// moved on and a sync is due. It must not block.
	OnTrouble func(err error, stale bool) `json:"-"`

	// keys, if set, are the content of the keyring, which a temporary cache then holds.
	keys []byte
}

// KeyRefresh is a value of [Options.KeyRefresh]. A refresh takes the expiries, subkeys and
// revocations that the keyring's keys have signed, and keeps them in the cache.
type KeyRefresh = index.Refresh

// The values of [KeyRefresh].
const (
	// RefreshFromMirror, the default, reads the key file that [Publish] keeps on a mirror.
	RefreshFromMirror = index.RefreshFromMirror
	// RefreshByWKD also asks the Web Key Directories of the keys' mail addresses.
	RefreshByWKD = index.RefreshByWKD
	RefreshOff   = index.RefreshOff
)

const defaultKeep = 2

func (o *Options) complete() error {
	o.Keep = cmp.Or(o.Keep, defaultKeep)
	o.Rebuild = cmp.Or(o.Rebuild, format.RebuildAuto)
	o.KeyRefresh = cmp.Or(o.KeyRefresh, RefreshFromMirror)
	o.Log = orDiscard(o.Log)
	if path, err := abspath.Of(o.Source); err == nil && o.Source != "" && fetch.IsPath(o.Source) {
		o.Source = path
	}
	if o.OnTrouble == nil {
		o.OnTrouble = func(error, bool) {}
	}
	switch {
	case o.Source == "":
		return fmt.Errorf("%w: a source is needed", ErrOptions)
	case o.Keep < 1:
		return fmt.Errorf("%w: --keep must be at least 1", ErrOptions)
	case o.CacheSize < 0:
		return fmt.Errorf("%w: --cache-size must not be negative", ErrOptions)
	case o.Offset < 0:
		return fmt.Errorf("%w: --offset must not be negative", ErrOptions)
	case o.Offset != 0 && o.Partition != "":
		return fmt.Errorf("%w: --offset and --partition contradict each other", ErrOptions)
	case o.Keyring != "" && o.NoVerify:
		return fmt.Errorf("%w: --keyring and --no-verify contradict each other", ErrOptions)
	case o.Rebuild != format.RebuildAuto && o.Rebuild != format.RebuildAlways && o.Rebuild != format.RebuildNever:
		return fmt.Errorf("%w: --rebuild must be auto, always or never, not %q", ErrOptions, o.Rebuild)
	case o.KeyRefresh != RefreshFromMirror && o.KeyRefresh != RefreshByWKD && o.KeyRefresh != RefreshOff:
		return fmt.Errorf("%w: --key-refresh must be mirror, wkd or off, not %q", ErrOptions, o.KeyRefresh)
	}
	return nil
}

// formats returns those that the source may have. An option that only one takes chooses it.
func (o *Options) formats() ([]format.Format, error) {
	name := o.Format
	for _, option := range []struct {
		flag, value string
		format      Format
		check       func(string) error
	}{{"--ref", o.Ref, Git, git.CheckRef}, {"--match", o.Match, Checksums, singleimage.Checksums{}.CheckMatch}} {
		if option.value == "" {
			continue
		}
		if name = cmp.Or(name, option.format); name != option.format {
			return nil, fmt.Errorf("%w: %s does not apply to the %s format", ErrOptions, option.flag, name)
		}
		if err := option.check(option.value); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrOptions, err)
		}
	}
	return formatOptions{ref: o.Ref}.named(name)
}

func (o *Options) origin() (*index.Origin, error) {
	origin, err := index.NewOrigin(append([]string{o.Source}, o.Mirrors...), indexFiles(), o.Match != "", o.Fetch)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrOptions, err)
	}
	if o.Keyring == "" {
		err = checkUnsigned(origin.Client, o.Source, o.NoVerify)
	}
	return origin, err
}

// checkUnsigned refuses to do without a keyring unless the source is local or that is asked for.
func checkUnsigned(client *fetch.Client, source string, noVerify bool) error {
	if client.IsLocal() || noVerify {
		return nil
	}
	return fmt.Errorf("%w: %s is remote, so give --keyring to check its signature, or --no-verify", ErrOptions, fetch.Redact(source))
}

func orDiscard(log *slog.Logger) *slog.Logger {
	return cmp.Or(log, slog.New(slog.DiscardHandler))
}
