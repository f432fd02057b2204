package delta

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format/dsync"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/publish/s3mirror"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/fetch/bucket"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

const amendWait = 10 * time.Minute

// PublishOptions describes a version to add to a mirror. The mirror remembers the options from
// Compression to Repo under its signature, and each stays as it has it while it is zero or nil.
type PublishOptions struct {
	// Source is the path of a directory, an image or a tar archive, "-" for an archive on standard
	// input, or whatever [Options.Source] may be. Mirror is the path of a directory,
	// which is created if need be, or s3://BUCKET/PREFIX for a format that needs none.
	Source, Mirror string
	// From says how Source is read, and FromVersion which version in place of its current one.
	// Either makes a path that of a mirror or a git repository. The Source of From is ignored,
	// and with no Cache it has a temporary one.
	From        *Options
	FromVersion string
	// Into and Remove make the version from the current one: with Source at that path, and
	// without those. Source may then be a plain file too, and is empty with Remove alone.
	Into   string
	Remove []string
	// Purge removes the older versions, and all of their content that the new one lacks.
	Purge bool
	// Wait is how long another publisher may keep the mirror locked. By default it is
	// 10 minutes with Into or Remove, and else 0.
	Wait *time.Duration
	// Name is the repository's. A version's content never changes. All three are by default
	// those of a Source that is a mirror.
	Name, Version string
	Description   string
	// Format is the mirror's own by default, and Deltapack for a new mirror.
	Format Format
	// Profiles are the files of start-up profiles, for [Deltapack] alone. Each replaces
	// the last version's profile of the same file name, and the others are carried over.
	Profiles []string
	// SignKeys are files of secret keys, or whatever names a key to gpg. All sign, and a
	// client needs only one of them. With none the mirror is unsigned.
	SignKeys []string
	// LatestTime, if set, takes the place of any later time in the tree.
	LatestTime time.Time
	// Accept has the risks that are no reason for a [RefusedError].
	Accept []Risk
	// DryRun changes nothing, and says what would happen.
	DryRun bool

	// Compression is the format's default at first.
	Compression string
	// Rules choose what is published, and replace all earlier ones.
	Rules []Rule
	// ValidFor, unless it is 0, is how long clients may follow the new index. Publishing
	// the same version again renews it.
	ValidFor *time.Duration
	// Keep is how many versions stay on the mirror, the new one included; at first 7.
	Keep int
	// KeepFor also keeps each version that was current within that time. It is 14 days
	// for a [Deltapack] mirror that was never given this or Keep.
	KeepFor *time.Duration
	List    ListOptions
	Repo    RepoOptions

	// Log takes notices and warnings. By default they are dropped.
	Log *slog.Logger
	// Progress, if set, follows the long steps, in bytes. A total may grow.
	Progress func(step string, done, total int64)
}

type (
	// Rule is a Pattern, as on a line of .gitignore, of paths to Exclude. One that does not
	// exclude is for [Dsync] alone, and has all rules read as dsync-flist reads them.
	Rule = publish.Rule
	// ListOptions shape the list of a [Dsync] mirror.
	ListOptions = dsync.Options
	// Aggregate says that a File of a [Dsync] mirror holds copies of those that match a Pattern.
	Aggregate = dsync.Aggregate
	// Publication says what [Publish] did, or in a dry run would do.
	Publication = publish.Report
	// PublishedFile is one of the main files that [Publish] added.
	PublishedFile = publish.Entry
	// Risk is a reason to refuse a publication.
	Risk = publish.Risk
	// RefusedError lists the risks that a publication ran into. The mirror is as it was.
	RefusedError = publish.RefusedError
)

// The risks that [PublishOptions] may accept. docs/publishing.md explains them.
const (
	RiskPrivate      = publish.Private
	RiskShrink       = publish.Shrink
	RiskLossy        = publish.Lossy
	RiskNewName      = publish.NewName
	RiskForeignIndex = publish.ForeignIndex
)

// Publish adds a version, and its deltas, to a mirror. Whatever happens, the mirror
// stays valid for its clients. With a [RefusedError] the result is valid too.
func Publish(ctx context.Context, opts PublishOptions) (Publication, error) {
	if err := checkRepoOptions(opts.Repo, &opts.Format); err != nil {
		return Publication{}, err
	}
	publishers, err := opts.publishers()
	if err != nil {
		return Publication{}, err
	}
	if opts.Progress == nil {
		opts.Progress = func(string, int64, int64) {}
	}
	request, err := opts.request(ctx)
	if err != nil {
		return Publication{}, err
	}
	result, err := publish.Run(ctx, request, publishers, string(opts.Format))
	if _, wrong := errors.AsType[publish.UsageError](err); wrong {
		err = fmt.Errorf("%w: %w", ErrOptions, err)
	}
	return result, err
}

// PublishedFormatNames returns those of the formats that [Publish] writes.
func PublishedFormatNames() (names []string) {
	publishers, _ := PublishOptions{}.publishers() // Only a Format can be refused.
	for _, publisher := range publishers {
		names = append(names, publisher.Describe().Name)
	}
	return names
}

// publishers returns the formats that publish, and refuses a Format that is none of them.
func (o PublishOptions) publishers() (publishers []publish.Publisher, err error) {
	for _, known := range (formatOptions{list: o.List, repo: o.Repo, profiles: o.Profiles}).all() {
		if publisher, ok := known.(publish.Publisher); ok {
			publishers = append(publishers, publisher)
		} else if Format(known.Describe().Name) == o.Format {
			return nil, fmt.Errorf("%w: the %s format cannot be published", ErrOptions, o.Format)
		}
	}
	_, err = formatOptions{}.named(o.Format)
	return publishers, err
}

func (o PublishOptions) request(ctx context.Context) (request publish.Request, err error) {
	request = publish.Request{
		Source: o.Source, Name: o.Name, Version: o.Version, Description: o.Description,
		Settings: publish.Settings{Compression: o.Compression, Rules: o.Rules, ValidFor: o.ValidFor, Keep: o.Keep, KeepFor: o.KeepFor},
		Into:     o.Into, Remove: o.Remove, Purge: o.Purge,
		LatestTime: o.LatestTime, Accept: o.Accept, DryRun: o.DryRun, Log: orDiscard(o.Log), Progress: o.Progress,
	}
	o.describeSource(&request)
	if o.Wait != nil {
		request.Wait = *o.Wait
	} else if request.Amends() {
		request.Wait = amendWait
	}
	if request.Mirror, err = openMirror(o.Mirror, request.Log, o.Progress); err != nil {
		return request, err
	}
	if len(o.SignKeys) > 0 {
		request.Signer, err = pgp.LoadSigner(ctx, o.SignKeys...)
	}
	return request, err
}

// openMirror returns the directory or bucket that is to be written to.
func openMirror(location string, log *slog.Logger, progress func(step string, done, total int64)) (publish.Mirror, error) {
	if !bucket.IsLocation(location) {
		if strings.Contains(location, "://") {
			return nil, fmt.Errorf("%w: %s is neither a directory nor s3://BUCKET/PREFIX", ErrOptions, fetch.Redact(location))
		}
		return publish.NewDirectory(location), nil
	}
	mirror, err := s3mirror.New(location, log, func(done, total int64) { progress("uploading", done, total) })
	if err != nil {
		return nil, fmt.Errorf("%s: %w", fetch.Redact(location), err)
	}
	return mirror, nil
}
