package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/publish/s3mirror"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/bucket"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

// PublishOptions describes a version to add to a mirror.
type PublishOptions struct {
	// Source is the path of a directory or an image; Mirror is that of a directory,
	// which is created if need be, or s3://BUCKET/PREFIX for a format that needs none.
	Source, Mirror string
	// Name is the repository's. A version's content never changes.
	Name, Version string
	Description   string
	// Format is the mirror's own by default, and Deltapack for a new mirror.
	Format Format
	// Compression is the format's default when empty.
	Compression string
	// List is for [Dsync] alone.
	List ListOptions
	// Profiles are the files of start-up profiles, for [Deltapack] alone. Each replaces
	// the last version's profile of the same file name, and the others are carried over.
	Profiles []string
	// SignKey is the file of a secret key, or whatever names one to gpg. With none
	// the mirror is unsigned.
	SignKey string
	// MoreSignKeys sign too, so that a client needs only one of the keys.
	MoreSignKeys []string
	// ValidFor, if not zero, is how long clients may follow the new index. Publishing
	// the same version again renews it.
	ValidFor time.Duration
	// Keep is how many versions stay on the mirror, the new one included. The default is 7.
	Keep int
	Repo RepoOptions
	// Log takes notices and warnings. By default they are dropped.
	Log *slog.Logger
	// Progress, if set, follows uploads to object storage, in bytes. The total may grow.
	Progress func(done, total int64)
}

const defaultPublishKeep = 7

// PublishedFile is one of the main files that [Publish] added.
type PublishedFile struct {
	Name string
	Size int64
}

// Publish adds a version, and its deltas, to a mirror. Whatever happens, the mirror
// stays valid for its clients.
func Publish(ctx context.Context, opts PublishOptions) ([]PublishedFile, error) {
	if err := opts.Repo.check(&opts.Format); err != nil {
		return nil, err
	}
	publishers, err := opts.publishers()
	if err != nil {
		return nil, err
	}
	request, err := opts.request(ctx)
	if err != nil {
		return nil, err
	}
	added, err := publish.Run(ctx, request, publishers, string(opts.Format))
	if _, wrong := errors.AsType[publish.UsageError](err); wrong {
		return nil, fmt.Errorf("%w: %w", ErrOptions, err)
	}
	files := make([]PublishedFile, len(added))
	for i, file := range added {
		files[i] = PublishedFile(file)
	}
	return files, err
}

// publishers returns the formats that publish, and refuses a Format that is none of them.
func (o PublishOptions) publishers() (publishers []publish.Publisher, err error) {
	for _, known := range (formatOptions{list: o.List, repo: o.Repo, profiles: o.Profiles}).all() {
		if publisher, ok := known.Format.(publish.Publisher); ok {
			publishers = append(publishers, publisher)
		} else if known.name == o.Format {
			return nil, fmt.Errorf("%w: the %s format cannot be published", ErrOptions, o.Format)
		}
	}
	_, err = formatsNamed(o.Format)
	return publishers, err
}

func (o PublishOptions) request(ctx context.Context) (request publish.Request, err error) {
	request = publish.Request{
		Source:      o.Source,
		Name:        o.Name,
		Version:     o.Version,
		Description: o.Description,
		Compression: o.Compression,
		ValidFor:    o.ValidFor,
		Keep:        cmp.Or(o.Keep, defaultPublishKeep),
		Log:         orDiscard(o.Log),
	}
	if request.Mirror, err = o.mirror(); err != nil {
		return request, err
	}
	keys := slices.DeleteFunc(append([]string{o.SignKey}, o.MoreSignKeys...), func(key string) bool { return key == "" })
	if len(keys) > 0 {
		request.Signer, err = pgp.LoadSigner(ctx, keys...)
	}
	return request, err
}

func (o PublishOptions) mirror() (publish.Mirror, error) {
	if !bucket.IsLocation(o.Mirror) {
		if strings.Contains(o.Mirror, "://") {
			return nil, fmt.Errorf("%w: %s is neither a directory nor s3://BUCKET/PREFIX", ErrOptions, fetch.Redact(o.Mirror))
		}
		return publish.NewDirectory(o.Mirror), nil
	}
	mirror, err := s3mirror.New(o.Mirror, orDiscard(o.Log), o.Progress)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", fetch.Redact(o.Mirror), err)
	}
	return mirror, nil
}
