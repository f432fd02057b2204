package main

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/daemon"
)

// addSourceFlags adds the flags that say what to sync and how.
func addSourceFlags(flags *pflag.FlagSet, c *daemon.Config) {
	flags.StringVar(&c.Cache, "cache", "", "keep images in `DIR` (default: below /var/cache/deltafs or ~/.cache/deltafs)")
	flags.StringVar(&c.Keyring, "keyring", "", "demand a signature by an OpenPGP key in `FILE`")
	flags.BoolVar(&c.NoVerify, "no-verify", false, "check no signature; hashes are still checked")
	flags.StringVar((*string)(&c.KeyRefresh), "key-refresh", "mirror", "`WHERE` to look for extended and revoked keys: mirror, wkd (that and the owner's domain) or off")
	flags.StringArrayVar(&c.Mirrors, "mirror", nil, "another `URL` with the same content; repeatable")
	addFormatFlag(flags, &c.Format)
	flags.StringVar(&c.Name, "name", "", "choose the repository `NAME` when an index has several")
	flags.StringVar(&c.Match, "match", "", "follow the newest image named like `PATTERN` in a checksum list, with @v for the version")
	flags.Var((*byteSize)(&c.Offset), "offset", "mount the SquashFS that starts `BYTES` into the image")
	flags.StringVar(&c.Partition, "partition", "", "mount the SquashFS in the partition with this number or GPT `NAME`")
	flags.BoolVar(&c.Lazy, "lazy", false, "fetch content when it is read")
	flags.Var(newCount(&c.Keep, 2), "keep", "keep `N` versions in the cache")
	flags.Var((*byteSize)(&c.CacheSize), "cache-size", "keep the cache below `SIZE`, such as 500M, by evicting what a lazy mount read least recently")
	flags.Var((*duration)(&c.MaxAge), "max-age", "report an error when the newest version is older than this, such as 3d")
	flags.Var((*rate)(&c.LimitRate), "limit-rate", "fetch at most this many bytes a second, such as 500k or 2M")
	flags.Var((*duration)(&c.StallTimeout), "stall-timeout", "give up on a server that is silent for this long (default 30s)")
	flags.StringVar((*string)(&c.Rebuild), "rebuild", "auto", "`WHEN` to rebuild an image from a mirror with no deltas: auto, always or never")
	addAccessFlags(flags, c)
}

// addAccessFlags adds the flags for a private mirror.
func addAccessFlags(flags *pflag.FlagSet, c *daemon.Config) {
	flags.StringVar(&c.CAFile, "ca-file", "", "also trust the certificate authorities in `FILE`")
	flags.StringVar(&c.Credentials.CertFile, "client-cert", "", "show the source the client certificate in `FILE`")
	flags.StringVar(&c.Credentials.KeyFile, "client-key", "", "the certificate's key is in `FILE` (default: with the certificate)")
	flags.StringVar(&c.Credentials.PasswordFile, "password-file", "", "send the source the USER:PASSWORD in `FILE`")
	flags.StringVar(&c.Credentials.TokenFile, "token-file", "", "send the source the bearer token in `FILE`")
}

// addMountFlags adds the flags of mount.
func addMountFlags(flags *pflag.FlagSet, c *daemon.Config) {
	addSourceFlags(flags, c)
	c.Interval = daemon.DefaultInterval
	flags.Var((*duration)(&c.Interval), "interval", "time between background syncs; 0 syncs only when asked")
	flags.BoolVar(&c.Prefetch, "prefetch", false, "mount lazily, then fetch the rest in the background")
	flags.StringVar(&c.OnSwitch, "on-switch", "", "run the shell `COMMAND` after each switch")
	flags.BoolVar(&c.AllowOther, "allow-other", false, "let other users in (always so when root mounts)")
	flags.BoolVar(&c.NoExec, "noexec", false, "forbid running programs from the mount")
}

func addFormatFlag(flags *pflag.FlagSet, format *delta.Format) {
	flags.StringVar((*string)(format), "format", "", "the `FORMAT`, one of "+strings.Join(formatNames(), ", "))
}

func formatNames() (names []string) {
	for _, format := range delta.Formats() {
		names = append(names, string(format))
	}
	return names
}

// duration is a time.Duration that also takes days.
type duration time.Duration

func (*duration) Type() string { return "DURATION" }

func (d *duration) String() string {
	if *d == 0 {
		return "0"
	}
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(time.Duration(*d).String())
}

func (d *duration) Set(text string) error {
	var days uint64
	var err error
	if count, rest, ok := strings.Cut(text, "d"); ok {
		days, err = strconv.ParseUint(count, 10, 16)
		text = "0h" + rest
	}
	rest, restErr := time.ParseDuration(text)
	if err != nil || restErr != nil || rest < 0 {
		return errors.New("write a number and a unit, such as 90s, 30m, 6h or 3d")
	}
	*d = duration(time.Duration(days)*24*time.Hour + rest)
	return nil
}

// rate is in bytes a second.
type rate int64

func (*rate) Type() string     { return "RATE" }
func (r *rate) String() string { return fmt.Sprint(int64(*r)) }

func (r *rate) Set(text string) error {
	if (*byteSize)(r).Set(strings.TrimSuffix(text, "/s")) != nil {
		return errors.New("write bytes a second, such as 500k or 2M")
	}
	return nil
}

// byteSize is a number of bytes. 1M is a million, and 1MiB is 2^20.
type byteSize int64

func (*byteSize) Type() string     { return "SIZE" }
func (s *byteSize) String() string { return fmt.Sprint(int64(*s)) }

func (s *byteSize) Set(text string) error {
	bytes, err := humanize.ParseBytes(text)
	if err != nil || bytes > math.MaxInt64 {
		return errors.New("write a number of bytes, such as 4096, 500M or 2GiB")
	}
	*s = byteSize(bytes)
	return nil
}

// count is a number from 1 up.
type count int

func newCount(value *int, initial int) *count {
	*value = initial
	return (*count)(value)
}

func (*count) Type() string     { return "N" }
func (c *count) String() string { return strconv.Itoa(int(*c)) }

func (c *count) Set(text string) error {
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 {
		return errors.New("it must be a number, at least 1")
	}
	*c = count(n)
	return nil
}
