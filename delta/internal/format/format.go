// Package format is the contract between the syncer and the formats.
//
// One update is the same for all of them: [Format.ReadIndex] reads and
// authenticates what a mirror offers; the syncer decides whether to follow it;
// [Index.Routes] lists the ways to the wanted release; the cheapest route that
// succeeds fills a generation's directory; [Format.Open] opens that; and the
// syncer commits, switches and collects. A format never writes the cache's state.
//
// A format may also be an [Inspector], a [Differ] and a publish.Publisher. Its index may
// be [Replicable].
package format

import (
	"context"
	"errors"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/container"
)

// ErrAbsent reports that a mirror or a file is not of the format asked. Any other
// error ends detection.
var ErrAbsent = errors.New("not of this format")

// ErrNeedsName ends the error for a mirror that has several repositories.
var ErrNeedsName = errors.New("choose one with --name")

// Format is the client side of one format. Implementations hold only their options.
type Format interface {
	Describe() Descriptor
	// ReadIndex reads and authenticates the index of one mirror. For a source that only
	// names other mirrors, the error is a [*MirrorList].
	ReadIndex(ctx context.Context, src *Source) (Index, error)
	// Open opens a generation that a route built, at once and with no network.
	Open(env *Env, gen cache.Generation) (Image, error)
}

// Descriptor is all that the rest of the program knows of a format.
type Descriptor struct {
	// Name is what users type, and what caches record.
	Name string
	// IndexFiles are the files that people give in place of the mirror's directory.
	IndexFiles []string
	// OnDemand marks a format whose content is fetched when read, lazy or not.
	OnDemand bool
	// IDCoversImage marks a release ID that is a strong hash of the whole image, so
	// that a signed index can vouch for a complete image that is already here.
	IDCoversImage bool
	// FirstForFiles marks a format that is asked before those that take any file for an image.
	FirstForFiles bool
	// FirstFor, if set, reports whether a location suggests the format, which is then asked first.
	FirstFor func(location string) bool
	// OptionsGiven describes the format's own options for a message, if any is set.
	OptionsGiven string
}

// Release is one version that a mirror offers.
type Release struct {
	// Name is the repository's; where the format has none, any fixed word.
	Name string
	// Version is what people see and type. Formats without versions use the first
	// twelve hex digits of the content's hash.
	Version string
	// ID changes whenever the content does: usually a hash from the index. Version
	// and ID together name the generation's directory.
	ID string
	// PromotedID, if set, is the ID of the same tree where it was first published. People see it in place of ID.
	PromotedID  string
	Variant     string
	Description string
	// Published is zero when unknown; the signature's time then stands in.
	Published time.Time
	// Size is that of its files together, or zero when the index does not say.
	Size int64
}

// Head is the release that an index calls current, and the grounds for believing it.
type Head struct {
	Release
	// Stamp lets the syncer refuse an index older than one it has followed.
	Stamp cache.Stamp
	// Hinted marks a choice that rests on text outside the signature. The syncer
	// never follows it to a version that it has left.
	Hinted bool
	// Unordered lists versions whose age is unknown. They count as already seen, so an
	// unsigned hint cannot select them.
	Unordered []string
	// Unversioned marks a Version derived from the content, so that meeting an
	// earlier one again is an ordinary change.
	Unversioned bool
	// Latest marks an index that a list of mirrors calls the current one, so that no other
	// mirror can have a better.
	Latest bool
}

// Index is what one mirror offers.
type Index interface {
	Head() Head
	// Releases lists all that can be built, the head included, oldest first.
	Releases() []Release
	// Routes lists ways to build job.Release, the last resort included. It does
	// little or no fetching: a route that needs to look first does so in Build.
	Routes(ctx context.Context, job *Job) ([]Route, error)
}

// Route is one way to build a generation.
type Route struct {
	// Name is shown to users, such as "delta" or "download".
	Name string
	// Cost estimates the bytes to fetch. Routes run cheapest first, and in the
	// order given at equal cost.
	Cost int64
	// Estimate, if set, says about how many bytes Build fetches. Only a dry run asks.
	Estimate func(ctx context.Context) (int64, error)
	// Build leaves a verified generation in the job's directory, its files synced
	// and private (0600). It returns how many bytes of the image it did not have
	// to fetch. On an error the next route runs.
	Build func(ctx context.Context) (reused int64, err error)
}

// Estimated returns a [Route.Estimate] for a size that is known.
func Estimated(size int64) func(context.Context) (int64, error) {
	return func(context.Context) (int64, error) { return size, nil }
}

// ErrDeclined is wrapped by a route that looked and found itself of no use. The
// next route runs, and no failure is reported.
var ErrDeclined = errors.New("route declined")

// IsDiskFull reports whether err is a lack of space or quota.
func IsDiskFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// IsFinal reports whether no other route or mirror can help.
func IsFinal(ctx context.Context, err error) bool {
	return ctx.Err() != nil || IsDiskFull(err) || errors.Is(err, syscall.EROFS) || errors.Is(err, container.ErrChoice)
}

// RebuildPolicy says when to rebuild an image from a mirror that has no deltas.
type RebuildPolicy string

// The values of RebuildPolicy. The empty one means RebuildAuto.
const (
	RebuildAuto   RebuildPolicy = "auto"
	RebuildAlways RebuildPolicy = "always"
	RebuildNever  RebuildPolicy = "never"
)

// Job is one attempt to build a generation.
type Job struct {
	// Env's client prefers the mirror whose index is in use.
	*Env
	Release Release
	// Dir exists, and belongs to this release alone. It keeps what earlier routes
	// and interrupted attempts left, for resuming.
	Dir string
	// Bases are the generations here, of any format, the current one first. They
	// stay open until the job ends.
	Bases []Base
	// Lazy asks for a generation that can be opened before its content is here.
	// Temporary says that the cache is, which makes it lazy without the user's asking.
	Lazy, Temporary bool
	// AcceptUnchecked allows that for an image whose only hash covers the whole.
	AcceptUnchecked bool
	Rebuild         RebuildPolicy
}

// WarnNotLazy tells a user who has asked for a lazy mount why all is downloaded first.
func (j *Job) WarnNotLazy(why string) {
	if j.Lazy && !j.Temporary {
		j.Log.Warn(why)
	}
}

// Base is an open generation that a route may take bytes from.
type Base struct {
	cache.Generation
	Image Image
}

// Image is an open generation, safe for concurrent use.
type Image interface {
	// Snapshot returns the same value each time. If it can ever wait for the
	// network, it is a snapshot.Partial.
	Snapshot() snapshot.Snapshot
	// Progress returns the bytes that are here and the bytes in all. They are equal
	// only when the image is complete and checked.
	Progress() (have, total int64)
	// Prefetch fetches all that lies at or below the paths, which are relative to
	// the root; with none, the whole image. Readers go first.
	Prefetch(ctx context.Context, paths []string) error
	// Verify checks every stored byte, and with repair fetches the bad ones again.
	// Damage that it finds is a result, not an error.
	Verify(ctx context.Context, repair bool) (Verification, error)
	// Trim drops the caches in memory, which reading fills again.
	Trim()
	// Close ends background work. No read is under way or follows.
	Close() error
}

// Verification is the result of checking an image, in bytes.
type Verification struct {
	Checked  int64 `json:"checked"`
	Damaged  int64 `json:"damaged"`
	Repaired int64 `json:"repaired"`
}

// FileImage is an image that is one file, on a mirror or here.
type FileImage interface {
	Image
	io.ReaderAt
	Size() int64
	// Stranded reports whether the file that it reads from has been written again.
	Stranded(ctx context.Context) bool
	// Unverified reports whether it serves parts before its only hash can be checked.
	Unverified() bool
	// LocalFile returns the open file of an image that is read in place, or nil.
	LocalFile() *os.File
}

// Orderer is an index whose versions are ordered by their names. A signed mount never
// follows it to a lesser one.
type Orderer interface {
	CompareVersions(a, b string) int
}
