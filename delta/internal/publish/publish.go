// Package publish adds a version to a mirror. One publication is the same for every format:
//
//	lock → find the mirror's format and history → check the request → check the tree →
//	format writes files → sign → commit → prune
//
// A format is a [Publisher], and only writes its files. Whatever happens, the mirror
// stays valid for its clients, and a refusal leaves it untouched.
package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/internal/base/dirlock"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
	"github.com/deltafs/deltafs/snapshot"
)

// maxHistory bounds the versions that a mirror remembers: a year of daily ones.
const maxHistory = 366

const lockPause = 100 * time.Millisecond

// Request asks for a version to be added to a mirror.
type Request struct {
	// Source is the path of a directory, an image or a tar archive, or [StandardInput]. It
	// is fetched if it is a mirror's directory, or with SourceIsMirror, which makes it a mere label.
	Source         string
	SourceIsMirror bool
	FetchSource    func(ctx context.Context) (*Fetched, error)
	// Into and Remove make the version from the current one: with Source at that path, and without those.
	Into   string
	Remove []string
	// FetchCurrent reads the mirror as a client does, with the given public keys, if any.
	FetchCurrent func(ctx context.Context, format string, keys []byte) (*Fetched, error)
	// Purge removes all of the older versions at once.
	Purge  bool
	Mirror Mirror
	// Wait is how long another publisher may keep the mirror locked.
	Wait time.Duration
	// Name and Version become parts of file names. They are empty only where the
	// format is SelfNamed.
	Name, Version string
	Description   string
	Settings
	// LatestTime, if set, takes the place of any later time in the tree.
	LatestTime time.Time
	// Signer is nil for an unsigned mirror.
	Signer *pgp.Signer
	Accept []Risk
	// DryRun only fills in the report.
	DryRun bool
	Log    *slog.Logger
	// Progress follows the long steps, in bytes.
	Progress func(step string, done, total int64)
}

// Report says what a publication did, or in a dry run would do.
type Report struct {
	Name    string `json:"name"`
	Version string `json:"version"`
	Format  string `json:"format"`
	DryRun  bool   `json:"dry_run"`
	// Entries counts the paths of the version, and Bytes the content of its files.
	Entries int64 `json:"entries"`
	Bytes   int64 `json:"bytes"`
	// Files are the main ones that the mirror has gained.
	Files []Entry `json:"files,omitempty"`
	// Added and Removed compare the paths with those of the current version, in a dry run.
	Added      []string `json:"added,omitempty"`
	AddedBytes int64    `json:"added_bytes,omitempty"`
	Removed    []string `json:"removed,omitempty"`
	// Expired are the versions that leave the mirror.
	Expired []string  `json:"expired,omitempty"`
	Refused []Refusal `json:"refused,omitempty"`
}

// Run publishes in the format called wanted. If that is empty it keeps to the
// mirror's own, and gives a new mirror the default format. With a [RefusedError] the
// report is valid too.
func Run(ctx context.Context, request Request, formats []Publisher, wanted string) (Report, error) {
	if err := request.cleanPaths(); err != nil {
		return Report{}, err
	}
	input, err := request.openInput(ctx, formats)
	if err != nil {
		return Report{}, err
	} else if input != nil {
		defer input.Close()
	}
	if err := request.checkBeforeLocking(formats, wanted); err != nil {
		return Report{}, err
	}
	lock := &mirrorLock{Request: request, isNew: request.isNewDirectory()}
	defer lock.release()
	if !request.DryRun && !lock.isNew {
		if err := lock.acquire(ctx); err != nil {
			return Report{}, err
		}
	}
	run := func(work func(*Job, context.Context) error) (Report, error) {
		job := &Job{Request: request, formats: formats, input: input, lock: lock, stage: &stage{ctx: ctx}}
		defer job.end()
		err := job.begin(ctx, wanted)
		if err == nil {
			err = work(job, ctx)
		}
		return job.report, err
	}
	report, err := run((*Job).addVersion)
	if format.IsDiskFull(err) && !request.DryRun {
		if _, failure := run((*Job).makeRoom); failure == nil {
			return run((*Job).addVersion)
		}
	}
	return report, err
}

// mirrorLock lets a new directory be made, and locked, only once there is something to publish.
type mirrorLock struct {
	Request
	isNew bool
	held  io.Closer
}

func (l *mirrorLock) acquire(ctx context.Context) error {
	if l.held != nil {
		return nil
	}
	deadline := time.Now().Add(l.Wait)
	held, err := l.Mirror.Lock(ctx)
	if errors.Is(err, dirlock.ErrBusy) && l.Wait > 0 {
		l.Log.Info(fmt.Sprintf("another deltafs is publishing in %s; waiting up to %v", l.Mirror, l.Wait))
	}
	for errors.Is(err, dirlock.ErrBusy) && time.Now().Before(deadline) {
		time.Sleep(lockPause)
		if err = ctx.Err(); err == nil {
			held, err = l.Mirror.Lock(ctx)
		}
	}
	if err != nil {
		return err
	}
	if l.held = held; l.isNew {
		if entries, _ := os.ReadDir(l.Directory()); len(entries) > 0 {
			return fmt.Errorf("%s: another deltafs has published here meanwhile; try again", l.Mirror)
		}
	}
	return nil
}

func (l *mirrorLock) release() {
	if l.held != nil {
		_ = l.held.Close()
	}
}

// Job is one publication. Its Request has the mirror's settings wherever it gave none.
type Job struct {
	Request
	// Index is the mirror's sha512sum.txt, which is empty if there is none. The format
	// keeps its Current line, and the stage its sums.
	Index *sumfile.Index
	// IndexText is that file as it was checked, or the format's [OwnIndex].
	IndexText []byte
	// History has the repository's versions, oldest first, ending with Version.
	History []string
	// Again is set when Version is the current one already. Publishing it again restores
	// whatever is missing of it, and signs a fresh index.
	Again bool
	// Kept is how many versions stay, by count or by age, the new one included.
	Kept int
	*stage

	formats   []Publisher
	publisher Publisher
	lock      *mirrorLock
	// input is the source, unless that is a directory or an image.
	input *Fetched
	// signature is the signed text that is on the mirror, or the detached signature, if any.
	signature []byte
	// hasVersion is set if the mirror has the repository already.
	hasVersion bool
	// notes become those of the index, if the version is published.
	notes       sumfile.Notes
	ignored     ignoreList
	source      source
	report      Report
	cacheFailed bool
	cleanups    []func()
}

// begin finds the mirror's format, history and settings.
func (j *Job) begin(ctx context.Context, wanted string) error {
	if file, err := j.Mirror.Open(ctx, ReplicaMark); err == nil {
		_ = file.Close()
		return fmt.Errorf("%s is a copy that replicate keeps, and its next run would undo this: publish to the source, or remove %s", j.Mirror, ReplicaMark)
	}
	if err := j.readIndex(ctx); err != nil {
		return err
	}
	all := j.survey(ctx, j.formats)
	own, err := j.choose(all, wanted)
	if err != nil {
		return err
	}
	j.publisher, j.report = own.Publisher, Report{Name: j.Name, Version: j.Version, Format: own.name(), DryRun: j.DryRun}
	if own.Traits().SelfNamed && j.Amends() {
		return fmt.Errorf("--into and --remove would leave the metadata of a %s mirror out of step with its files: change the source directory, run createrepo_c on it, and publish that", own.name())
	} else if own.Traits().SelfNamed && j.input != nil {
		return fmt.Errorf("the %s format is published from a directory only: export or unpack %s first", own.name(), j.Source)
	}
	if err := j.check(ctx, own); err != nil {
		return err
	}
	j.checkName(all)
	j.ledger, err = openLedger(ctx, j)
	return err
}

// Report has a file shown to the user among the publication's results.
func (j *Job) Report(file Entry) { j.report.Files = append(j.report.Files, file) }

// Includes reports whether the rules let in a path whose directory they let in.
func (j *Job) Includes(path string, kind snapshot.Mode) bool {
	return !j.ignored.excludes(path, kind == snapshot.TypeDir)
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
func (j *Job) Remembered() []string {
	if j.publisher.Traits().Dated {
		return j.Latest(maxHistory) // It names the kept ones itself, which may be thousands.
	}
	return j.Latest(max(maxHistory, j.Kept))
}

func (j *Job) addVersion(ctx context.Context) (err error) {
	if j.ignored, err = parseRules(j.Rules); err != nil {
		return err
	}
	plan, err := j.publisher.Plan(ctx, j)
	if err != nil || j.refusal() != nil && !j.DryRun {
		return cmp.Or(j.refusal(), err)
	}
	if plan.Selects == nil {
		plan.Selects = j.Includes
	}
	policy := newPolicy(ctx, j, plan)
	withTree := j.withSource
	if j.Amends() {
		withTree = j.withAmended
	}
	err = withTree(ctx, plan, policy.keep, func() error {
		if err := policy.admit(ctx); err != nil || j.DryRun {
			return err
		}
		return j.write(ctx, plan)
	})
	if errors.Is(err, ErrOtherContent) {
		return j.errReused("with other content")
	} else if err != nil || j.DryRun {
		return err
	}
	j.record()
	return j.commit(ctx, plan)
}

// write is the first step that changes the mirror.
func (j *Job) write(ctx context.Context, plan Plan) error {
	if err := j.lock.acquire(ctx); err != nil {
		return err
	}
	if !j.Again {
		j.BeginVersion()
	}
	if j.InPlace() {
		clear(j.owned) // All is the tree's now.
	} else {
		j.sweep(ctx)
	}
	return plan.Write(ctx)
}

// record enters the new version, its expiry and the notes in the index.
func (j *Job) record() {
	if !j.publisher.Traits().Shared {
		clear(j.Index.History)
	}
	j.Index.History[j.Name], j.Index.Notes = j.Remembered(), j.notes
	if j.ValidFor == nil && !j.Index.Expires.IsZero() {
		j.Log.Warn(fmt.Sprintf("the index of %s had an expiry, and the new one has none: give --valid-for to keep one", j.Mirror))
	}
	if j.Index.Expires = (time.Time{}); j.validFor() > 0 {
		j.Index.Expires = time.Now().Add(j.validFor())
	}
}

var errNoRoom = errors.New("nothing can be removed")

// makeRoom removes the versions that the publication would drop anyway.
func (j *Job) makeRoom(ctx context.Context) error {
	if shrinker, ok := j.publisher.(Shrinker); !ok || j.Purge || j.refusal() != nil || !shrinker.Shrink(j) {
		return errNoRoom
	}
	j.Log.Warn(fmt.Sprintf("%s has no space left, so the versions beyond --keep are removed first", j.Mirror))
	return j.commit(ctx, Plan{})
}

// commit signs before anything is replaced, puts the new files in place, then the
// index, and only then removes files.
func (j *Job) commit(ctx context.Context, plan Plan) error {
	j.enterSums()
	commitIndex, err := j.sign(ctx, plan.Index)
	if err != nil {
		return err
	}
	if err := j.stageKeys(ctx); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := j.prepare(ctx); err != nil {
		return err
	}
	ctx = Uninterrupted(ctx, j.Mirror)
	if plan.Install != nil {
		if err := plan.Install(); err != nil {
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
	if j.prune(ctx, j.Purge); j.Purge && len(j.owned) > 0 {
		return fmt.Errorf("version %s is published, but %s could not be removed: run this again", j.Version, someOf(j.Names()))
	}
	return nil
}
