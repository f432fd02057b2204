package mountspec

import (
	"errors"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/flagvalue"
)

// AddSourceFlags adds the flags that say what to sync and how.
func (s *Spec) AddSourceFlags(flags *pflag.FlagSet) {
	flags.StringVar(&s.Cache, "cache", "", "keep images in `DIR` (default: below /var/cache/deltafs or ~/.cache/deltafs)")
	flags.StringVar(&s.Keyring, "keyring", "", "demand a signature by an OpenPGP key in `FILE`")
	flags.BoolVar(&s.NoVerify, "no-verify", false, "check no signature; hashes are still checked")
	flags.StringVar((*string)(&s.KeyRefresh), "key-refresh", "mirror", "`WHERE` to look for extended and revoked keys: mirror, wkd (that and the owner's domain) or off")
	flags.StringArrayVar(&s.Mirrors, "mirror", nil, "another `URL` with the same content; repeatable")
	AddFormatFlag(flags, &s.Format)
	flags.StringVar(&s.Name, "name", "", "choose the repository `NAME` when an index has several")
	flags.StringVar(&s.Match, "match", "", "follow the newest image named like `PATTERN` in a checksum list, with @v for the version")
	flags.StringVar(&s.Ref, "ref", "", "follow the branch or tag `NAME` of a git repository (default: its HEAD)")
	flags.Var((*flagvalue.Size)(&s.Offset), "offset", "mount the SquashFS that starts `BYTES` into the image")
	flags.StringVar(&s.Partition, "partition", "", "mount the SquashFS in the partition with this number or GPT `NAME`")
	flags.BoolVar(&s.Lazy, "lazy", false, "fetch content when it is read")
	flags.Func("accept", "with the `KIND` unchecked, let --lazy read an image whose only hash covers the whole", func(kind string) error {
		if s.AcceptUnchecked = kind == "unchecked"; !s.AcceptUnchecked {
			return errors.New("the only kind is unchecked")
		}
		return nil
	})
	flags.Var(flagvalue.NewCount(&s.Keep, 2), "keep", "keep `N` versions in the cache")
	flags.Var((*flagvalue.Size)(&s.CacheSize), "cache-size", "keep the cache below `SIZE`, such as 500M, by evicting what a lazy mount read least recently")
	flags.Var((*flagvalue.Duration)(&s.MaxAge), "max-age", "report an error when the newest version is older than this, such as 3d")
	flags.Var((*flagvalue.Rate)(&s.Fetch.LimitRate), "limit-rate", "fetch at most this many bytes a second, such as 500k or 2M")
	flags.Var((*flagvalue.Duration)(&s.Fetch.StallTimeout), "stall-timeout", "give up on a server that is silent for this long (default 30s)")
	flags.StringVar((*string)(&s.Rebuild), "rebuild", "auto", "`WHEN` to rebuild an image from a mirror with no deltas: auto, always or never")
	AddAccessFlags(flags, &s.Fetch)
}

// AddAccessFlags adds the flags for a private mirror.
func AddAccessFlags(flags *pflag.FlagSet, o *fetch.Options) {
	flags.StringVar(&o.CAFile, "ca-file", "", "also trust the certificate authorities in `FILE`")
	flags.StringVar(&o.Credentials.CertFile, "client-cert", "", "show the source the client certificate in `FILE`")
	flags.StringVar(&o.Credentials.KeyFile, "client-key", "", "the certificate's key is in `FILE` (default: with the certificate)")
	flags.StringVar(&o.Credentials.PasswordFile, "password-file", "", "send the source the USER:PASSWORD in `FILE`")
	flags.StringVar(&o.Credentials.TokenFile, "token-file", "", "send the source the bearer token in `FILE`")
	flagvalue.MarkSecret(flags, "client-key", "password-file", "token-file")
}

// mountTimeFlags are those that a reload cannot change.
var mountTimeFlags = []string{"cache", "name", "offset", "partition", "version", "allow-other", "noexec"}

// flags sets s to the defaults, and returns the flags of a mount, which change it.
func (s *Spec) flags() *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	s.AddSourceFlags(flags)
	s.Interval = time.Hour
	flags.Var((*flagvalue.Duration)(&s.Interval), "interval", "time between background syncs; 0 syncs only when asked")
	flags.BoolVar(&s.Prefetch, "prefetch", false, "mount lazily, then fetch the rest in the background")
	flags.StringVar(&s.OnSwitch, "on-switch", "", "run the shell `COMMAND` after each switch")
	flags.StringVar(&s.Version, "version", "", "stay for good on the version with this `NAME` or id")
	flags.StringSliceVar(&s.HoldPrograms, "hold-programs", nil, "the programs with these `NAMES` keep their version too, like those that run from the tree; none lets all move on")
	flags.BoolVar(&s.AllowOther, "allow-other", false, "let other users in (always so when root mounts)")
	flags.BoolVar(&s.NoExec, "noexec", false, "forbid running programs from the mount")
	return flags
}

// AddFormatFlag adds --format.
func AddFormatFlag(flags *pflag.FlagSet, format *delta.Format) {
	flags.StringVar((*string)(format), "format", "", "the `FORMAT`, one of "+strings.Join(delta.FormatNames(), ", "))
}
