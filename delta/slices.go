package delta

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/singleimage"
	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

// GetOptions describes a file for [Get].
type GetOptions struct {
	// Source is an http, https or file URL or a path. One that ends in .zsync stands for
	// the file that this sidecar describes, unless Path ends so too.
	Source string
	// Path is the file to write, or a directory for it. The default is the source's
	// last element, in the working directory.
	Path string
	// Alike are local files that may share content with the source, besides Path.
	Alike []string
	// Keyring, if set, demands a signed checksum list beside the source that names it:
	// sha512sum.txt, SHA256SUMS or SHA512SUMS. A remote source needs it, or NoVerify.
	Keyring  string
	NoVerify bool
	Fetch    fetch.Options
	// Log takes notices and warnings. By default they are dropped.
	Log *slog.Logger
}

// GetReport is the outcome of [Get].
type GetReport = singleimage.Transfer

// Get updates any local file from a URL that has a slicesync dump or a zsync sidecar,
// fetching only the parts that are not here. With neither it downloads all of it. The
// file is replaced in one step, once it is verified.
func Get(ctx context.Context, opts GetOptions) (GetReport, error) {
	src, err := opts.source()
	if err != nil {
		return GetReport{}, err
	}
	defer src.Mirror.Close()
	for _, alike := range opts.Alike {
		if _, err := os.Stat(alike); err != nil {
			return GetReport{}, err
		}
	}
	transfer, err := singleimage.Get(ctx, src, opts.Path, opts.Alike)
	transfer.Fetched = src.Mirror.Fetched()
	return transfer, err
}

func (o GetOptions) source() (*format.Source, error) {
	dir, name, err := fetch.Split(o.Source)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrOptions, err)
	}
	if !filepath.IsLocal(name) || name == "." || strings.HasSuffix(o.Source, "/") {
		return nil, fmt.Errorf("%w: %s names no file", ErrOptions, fetch.Redact(o.Source))
	}
	src := &format.Source{File: name, Log: orDiscard(o.Log)}
	if src.Mirror, err = fetch.New([]string{dir}, o.Fetch); err != nil {
		return nil, err
	}
	if o.Keyring == "" {
		return src, checkUnsigned(src.Mirror, o.Source, o.NoVerify)
	}
	src.Keyring, err = pgp.LoadKeyring(o.Keyring)
	return src, err
}

// DumpOptions describes a served directory for [Dump].
type DumpOptions struct {
	Dir string
	// Slice is the size of a slice in bytes. By default a dump keeps the size that it
	// has, and a new one gets 1 MiB, which the reference client assumes.
	Slice int
	// Every, if not zero, repeats the scan after each such pause until the context
	// ends. A file's failures are then logged, once each.
	Every time.Duration
	// OnScan, if set, hears after each scan of the files whose dumps it has removed and written.
	OnScan func(removed, written []string)
	// Log takes warnings. By default they are dropped.
	Log *slog.Logger
}

// Dump gives every file below a directory a current slicesync dump, and removes
// the dumps of files that are gone.
func Dump(ctx context.Context, opts DumpOptions) error {
	if opts.Slice < 0 || opts.Slice > rolling.MaxBlockSize {
		return fmt.Errorf("%w: --slice must be between 1 and %d", ErrOptions, rolling.MaxBlockSize)
	}
	scanner, err := slicedump.NewScanner(opts.Dir, opts.Slice)
	if err != nil {
		return err
	}
	for logged := ""; ; {
		result, err := scanner.Scan(ctx)
		if opts.OnScan != nil {
			opts.OnScan(result.Removed, result.Written)
		}
		if opts.Every == 0 {
			return err
		}
		if err != nil && ctx.Err() == nil && err.Error() != logged {
			orDiscard(opts.Log).Warn(textfile.Printable(err.Error()))
		}
		logged = fmt.Sprint(err)
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(opts.Every):
		}
	}
}
