package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"unicode"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/dsync"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

// PublishOptions describes a version to add to a mirror.
type PublishOptions struct {
	// Source is the path of a directory or an image; Mirror is that of a directory,
	// which is created if need be.
	Source, Mirror string
	// Name is the repository's. A version's content never changes.
	Name, Version string
	Description   string
	// Format is SquashDelta by default.
	Format Format
	// Compression is the format's default when empty.
	Compression string
	// List is for [Dsync] alone.
	List ListOptions
	// SignKey is the file of a secret key, or whatever names one to gpg. With none
	// the mirror is unsigned.
	SignKey string
	// Keep is how many versions stay on the mirror, the new one included. The default is 7.
	Keep int
	Repo RepoOptions
	// Log takes notices and warnings. By default they are dropped.
	Log *slog.Logger
}

const defaultPublishKeep = 7

// PublishedFile is one of the main files that [Publish] added.
type PublishedFile struct {
	Name string
	Size int64
}

// Publish adds a version, and its deltas, to a mirror directory. Whatever happens,
// the mirror stays valid for its clients.
func Publish(ctx context.Context, opts PublishOptions) ([]PublishedFile, error) {
	if err := opts.Repo.check(&opts.Format); err != nil {
		return nil, err
	}
	known, err := formatOptions{list: opts.List, repo: opts.Repo}.named(cmp.Or(opts.Format, SquashDelta))
	if err != nil {
		return nil, err
	}
	publisher, ok := known[0].Format.(format.Publisher)
	if !ok {
		return nil, fmt.Errorf("%w: the %s format cannot be published", ErrOptions, known[0].name)
	}
	p, err := opts.publication(ctx)
	if err != nil {
		return nil, err
	}
	lock, err := lockMirror(p.Mirror)
	if err != nil {
		return nil, err
	}
	defer lock.Close()
	durable.RemoveLeftovers(p.Mirror)
	files, err := publisher.Publish(ctx, p)
	published := make([]PublishedFile, len(files))
	for i, file := range files {
		published[i] = PublishedFile(file)
	}
	return published, err
}

func (o PublishOptions) publication(ctx context.Context) (format.Publication, error) {
	p := format.Publication{
		Source:      o.Source,
		Mirror:      o.Mirror,
		Name:        o.Name,
		Version:     o.Version,
		Description: o.Description,
		Compression: o.Compression,
		Keep:        cmp.Or(o.Keep, defaultPublishKeep),
		Log:         orDiscard(o.Log),
	}
	if o.Format == DeltaRepo {
		// An RPM repository has no name, and brings its revision for a version.
		o.Name, o.Version = cmp.Or(o.Name, "unused"), cmp.Or(o.Version, "unused")
	}
	err := cmp.Or(checkNamePart("--name", o.Name), checkNamePart("--version", o.Version))
	if err != nil {
		return p, err
	}
	if o.Format != Dsync && (dsync.Format{List: o.List.forFormat()}).Describe().OptionsGiven != "" {
		return p, fmt.Errorf("%w: rules, aggregates, owners and hard links can be chosen only with --format dsync", ErrOptions)
	}
	if p.Keep < 1 {
		return p, fmt.Errorf("%w: --keep must be at least 1", ErrOptions)
	}
	if _, err := os.Stat(o.Source); err != nil {
		return p, err
	}
	if o.SignKey != "" {
		p.Signer, err = pgp.LoadSigner(ctx, o.SignKey)
	}
	return p, err
}

// maxNamePart lets a name and two versions fit in one file name.
const maxNamePart = 72

func checkNamePart(flag, value string) error {
	unfit := func(r rune) bool { return r == '/' || r == '\\' || unicode.IsSpace(r) || !unicode.IsPrint(r) }
	switch {
	case value == "":
		return fmt.Errorf("%w: %s is needed", ErrOptions, flag)
	case len(value) > maxNamePart || value[0] == '.' || strings.ContainsFunc(value, unfit):
		return fmt.Errorf("%w: %s %q becomes part of file names, so it cannot start with a dot, hold a slash or a space, or be over %d bytes",
			ErrOptions, flag, value, maxNamePart)
	}
	return nil
}

// lockMirror keeps other publishers out until the file is closed.
func lockMirror(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		_ = f.Close()
		return nil, fmt.Errorf("%s: another deltafs is publishing here; try again when it has finished", dir)
	}
	return f, nil // A filesystem without locks is still fit for one publisher.
}
