// Package publish adds a version to a mirror. One publication is the same for every format:
//
//	lock → find the mirror's format and history → check the request → format writes files → sign → commit → prune
//
// A format is a [Publisher], and only writes its files. Whatever happens, the mirror
// stays valid for its clients.
package publish

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// maxHistory bounds the versions that a mirror remembers: a year of daily ones.
const maxHistory = 366

// Request asks for a version to be added to a mirror.
type Request struct {
	// Source is the path of a directory or an image.
	Source string
	Mirror Mirror
	// Name and Version become parts of file names. They are empty only where the
	// format is SelfNamed.
	Name, Version string
	Description   string
	// Compression is empty for the format's default.
	Compression string
	// Signer is nil for an unsigned mirror.
	Signer *pgp.Signer
	// ValidFor, if not zero, is how long clients may follow the new index.
	ValidFor time.Duration
	// Keep is the number of versions to keep, the new one included; at least 1.
	Keep int
	Log  *slog.Logger
}

// Run publishes in the format called wanted. If that is empty it keeps to the
// mirror's own, and gives a new mirror the default format.
func Run(ctx context.Context, request Request, formats []Publisher, wanted string) ([]Entry, error) {
	if err := request.checkBeforeLocking(formats, wanted); err != nil {
		return nil, err
	}
	lock, err := request.Mirror.Lock(ctx)
	if err != nil {
		return nil, err
	}
	defer lock.Close()
	run := func(work func(*Job, context.Context) error) ([]Entry, error) {
		job, err := newJob(ctx, request, formats, wanted)
		if err != nil {
			return nil, err
		}
		defer job.end()
		if err := work(job, ctx); err != nil {
			return nil, err
		}
		return job.added, nil
	}
	added, err := run((*Job).addVersion)
	if format.IsDiskFull(err) {
		if _, failure := run((*Job).makeRoom); failure == nil {
			return run((*Job).addVersion)
		}
	}
	return added, err
}

// Job is one publication, with the mirror locked and the request checked.
type Job struct {
	Request
	// Index is the mirror's sha512sum.txt, which is empty if there is none. The format
	// keeps its Current line, and the stage its sums.
	Index *sumfile.Index
	// History has the repository's versions, oldest first, ending with Version.
	History []string
	// Again is set when Version is the current one already. Publishing it again restores
	// whatever is missing of it, and signs a fresh index.
	Again bool
	*stage

	publisher Publisher
	// signature is the signed text that is on the mirror, if any.
	signature []byte
	cleanups  []func()
}

func newJob(ctx context.Context, request Request, formats []Publisher, wanted string) (*Job, error) {
	j := &Job{Request: request}
	if err := j.readIndex(ctx); err != nil {
		return nil, err
	}
	own, err := j.choose(j.survey(ctx, formats), wanted)
	if err != nil {
		return nil, err
	}
	j.publisher = own.Publisher
	if err := j.check(formats, own); err != nil {
		return nil, err
	}
	j.stage = &stage{}
	j.ledger, err = openLedger(ctx, j)
	return j, err
}

// Defer has cleanup run when the publication ends, whether it succeeds or not.
func (j *Job) Defer(cleanup func()) { j.cleanups = append(j.cleanups, cleanup) }

func (j *Job) end() {
	j.discard()
	for _, cleanup := range slices.Backward(j.cleanups) {
		cleanup()
	}
}

// Previous returns the version before the new one, or "".
func (j *Job) Previous() string {
	if len(j.History) < 2 {
		return ""
	}
	return j.History[len(j.History)-2]
}

// Latest returns the newest n versions, oldest first and the new one included.
func (j *Job) Latest(n int) []string { return j.History[max(len(j.History)-n, 0):] }

// Remembered returns the versions that the mirror must go on knowing, so that none is reused.
func (j *Job) Remembered() []string { return j.Latest(max(maxHistory, j.Keep)) }

func (j *Job) addVersion(ctx context.Context) error {
	if !j.Again {
		j.endGrace()
	}
	j.sweep(ctx)
	edition, err := j.publisher.Write(ctx, j)
	if errors.Is(err, ErrOtherContent) {
		return j.errReused("with other content")
	} else if err != nil {
		return err
	}
	if edition.Index == nil {
		j.record()
	}
	return j.commit(ctx, edition)
}

// record enters the new version and its expiry in sha512sum.txt.
func (j *Job) record() {
	if !j.publisher.Traits().Shared {
		clear(j.Index.History)
	}
	j.Index.History[j.Name] = j.Remembered()
	if j.ValidFor > 0 {
		j.Index.Expires = time.Now().Add(j.ValidFor)
	} else if !j.Index.Expires.IsZero() {
		j.Log.Warn(fmt.Sprintf("the index of %s had an expiry, and the new one has none: give --valid-for to keep one", j.Mirror))
		j.Index.Expires = time.Time{}
	}
}

var errNoRoom = errors.New("nothing can be removed")

// makeRoom removes the versions that the publication would drop anyway.
func (j *Job) makeRoom(ctx context.Context) error {
	if shrinker, ok := j.publisher.(Shrinker); !ok || !shrinker.Shrink(j) {
		return errNoRoom
	}
	j.Log.Warn(fmt.Sprintf("%s has no space left, so the versions beyond --keep are removed first", j.Mirror))
	return j.commit(ctx, Edition{})
}

// commit signs before anything is replaced, puts the new files in place, then the
// index, and only then removes files.
func (j *Job) commit(ctx context.Context, edition Edition) error {
	j.enterSums()
	commitIndex, err := j.sign(ctx, edition.Index)
	if err != nil {
		return err
	}
	if err := j.stageKeys(ctx); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := j.save(ctx); err != nil {
		return err
	}
	if j.Directory() != "" {
		// Files that are replaced in place must not be left out of step by an interrupt.
		ctx = context.WithoutCancel(ctx)
	}
	if edition.Install != nil {
		if err := edition.Install(); err != nil {
			return err
		}
	}
	if err := j.install(ctx, Listed, Unlisted); err != nil {
		return err
	}
	if err := commitIndex(ctx); err != nil {
		return err
	}
	if err := j.install(ctx, Trailing, ListedTrailing); err != nil {
		return err
	}
	j.prune(ctx)
	if edition.Prune != nil {
		if err := edition.Prune(); err != nil {
			j.Log.Warn(fmt.Sprintf("removing old versions: %v", err))
		}
	}
	return nil
}
