package publish

import (
	"context"
	"errors"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/snapshot"
)

// Publisher is a format that writes the files of a version.
type Publisher interface {
	Describe() format.Descriptor
	Traits() Traits
	// Survey returns the mirror's repositories of this format, if any, and writes
	// nothing. Of the job, only Request and Index are set.
	Survey(ctx context.Context, job *Job) ([]Repository, error)
	// Plan checks the request against the format, and writes nothing.
	Plan(ctx context.Context, job *Job) (Plan, error)
}

// Plan is how a format publishes one version. Only Current and Write must be set.
type Plan struct {
	// Selects, in place of [Job.Includes], says whether a path of the source belongs to the version.
	Selects func(path string, kind snapshot.Mode) bool
	// Unfit says what keeps the format from holding a path at all, if anything does.
	Unfit func(path string, kind snapshot.Mode) Feature
	// Drops has what the format leaves out of every path, with the flag that records it, if any.
	Drops map[Feature]string
	// Counts says whether a path counts towards the size of a version. All do by default.
	Counts func(path string) bool
	// Checksummed marks a source that has the hashes of its files, so that it does not
	// matter what else happens in its directory.
	Checksummed bool
	// Current lists the version that the mirror has.
	Current func(ctx context.Context) (Listing, error)
	// Open, if set, returns that version's tree. Otherwise it is read as a client would.
	Open func() (snapshot.Snapshot, error)
	// Changes, if set, lets an amendment, or the copy of a mirror's version, cost only what it
	// changes. source is that version, or nil for an amendment. Unless it returns nil, [Job.Tree]
	// lists only the changes.
	Changes func(source snapshot.Snapshot) (*Changes, error)
	// Lacks, if set, returns the parts of a file of [Job.Tree] that the mirror is not known to
	// have, in order. No others need be read. It is safe for concurrent use.
	Lacks func(file snapshot.Node, size int64) ([]byterange.Range, error)
	// Check may refuse [Job.Tree], and writes nothing. A dry run ends after it.
	Check func(ctx context.Context) error
	// Write stages the version's files, and retires those that are no longer needed.
	// Clients must see no change yet.
	Write func(ctx context.Context) error
	// Install, if set, puts in place what Write has set aside by itself. It runs once the
	// index is signed, before the staged files get their names.
	Install func() error
	// Index returns the new text of the format's [OwnIndex], if it has one. It follows Write.
	Index func() DetachedIndex
}

// Feature is something of a tree that a format may be unable to hold, in words for a message.
type Feature string

// The features that [Plan.Drops] may name. Access control lists go with Xattrs.
const (
	Modes     Feature = "modes"
	Owners    Feature = "the owners that setuid and setgid bits need"
	HardLinks Feature = "hard links"
	Xattrs    Feature = "extended attributes"
)

// ErrOtherContent is what Write returns when [Job.Again] is set and the source is
// not what was published.
var ErrOtherContent = errors.New("the version has other content")

// Traits say which mirrors and requests suit a format.
type Traits struct {
	// Default marks the format that a new mirror gets.
	Default bool
	// Shared lets several repositories lie in one mirror, beside those of other
	// formats with this trait.
	Shared bool
	// AnyStore marks a format that needs no more than a [Mirror], and so no directory.
	AnyStore bool
	// InPlace lets the source be the mirror itself.
	InPlace bool
	// CopiesLinks marks a mirror that has the tree's symbolic links.
	CopiesLinks bool
	// SelfNamed marks a source that brings its own version, and needs no name.
	SelfNamed bool
	// IncludeRules marks a format that knows the meaning of a [Rule] that does not exclude.
	IncludeRules bool
	// Dated marks a format that records the name and the time of each version that it keeps.
	Dated bool
	// KeepFor is the default of [Settings.KeepFor].
	KeepFor time.Duration
	// OwnIndex is set for a format whose signed document is not sha512sum.txt.
	OwnIndex OwnIndex
}

// OwnIndex names files of a mirror.
type OwnIndex struct {
	// Name is the document, and Signature its detached signature.
	Name, Signature string
	// Notes is a signed file for what the mirror remembers.
	Notes string
	// History is a path that a repository has only where deltafs has published it.
	History string
}

// Repository is one line of versions on a mirror.
type Repository struct {
	// Name is empty in a format that records none.
	Name string
	// Versions are oldest first. Where a named repository has a History line, that counts instead.
	Versions []string
	// Published has a time for each version whose files are kept, oldest first. They are
	// zero unless the format is Dated. A format that replaces its files has none.
	Published []time.Time
}

// DetachedIndex is a document whose signature lies beside it.
type DetachedIndex struct {
	Text []byte
	// Signature is one that Text has already, if any. It serves when there is no key.
	Signature []byte
	// Commit makes Text current in one step, with a signature that may be nil.
	Commit func(signature []byte) error
}

// Shrinker is a publisher that can make room on a full disk.
type Shrinker interface {
	// Shrink drops the versions that Write would drop, apart from the current one, and
	// reports whether there were any.
	Shrink(job *Job) bool
}
