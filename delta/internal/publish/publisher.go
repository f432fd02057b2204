package publish

import (
	"context"
	"errors"

	"github.com/deltafs/deltafs/delta/internal/format"
)

// Publisher is a format that writes the files of a version.
type Publisher interface {
	Describe() format.Descriptor
	Traits() Traits
	// Survey returns the mirror's repositories of this format, if any, and writes
	// nothing. Of the job, only Request and Index are set.
	Survey(ctx context.Context, job *Job) ([]Repository, error)
	// Write stages the version's files, and retires those that are no longer needed.
	// Clients must see no change yet.
	Write(ctx context.Context, job *Job) (Edition, error)
}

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
	// SelfNamed marks a source that brings its own version, and needs no name.
	SelfNamed bool
}

// Repository is one line of versions on a mirror.
type Repository struct {
	// Name is empty in a format that records none.
	Name string
	// Versions are oldest first. Where a named repository has a History line, that counts instead.
	Versions []string
}

// Edition is what a format adds to the commit, beyond its staged files. Most add nothing.
type Edition struct {
	// Install puts in place what the format has set aside by itself. It runs once the
	// index is signed, before the staged files get their names.
	Install func() error
	// Index stands in for sha512sum.txt in a format with a signed document of its own.
	Index *DetachedIndex
	// Prune runs after the commit. Its failure is only a warning.
	Prune func() error
}

// DetachedIndex is a document whose signature lies beside it.
type DetachedIndex struct {
	// Name and SignatureName are those of the two files in the mirror.
	Name, SignatureName string
	Text                []byte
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
