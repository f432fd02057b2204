package format

import (
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"io"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// MaxFileSize bounds a mirror's file whose size no index states.
const MaxFileSize = 1 << 42

// Replicable is an index that can name the files of its mirror.
type Replicable interface {
	// Files returns what a copy of the mirror needs to serve the index's repository. It
	// fetches only what it takes to name them.
	Files(ctx context.Context, job *CopyJob) ([]File, error)
}

// DamageTracer is a [Replicable] index whose versions share files.
type DamageTracer interface {
	// Broken returns, by the name of a file, the versions that a new client cannot get whole
	// from mirror for its sake, oldest first. The client in env may read other mirrors too.
	Broken(ctx context.Context, env *Env, mirror *fetch.Client, damaged map[string]bool) (map[string][]string, error)
}

// CopyJob is one attempt to copy a mirror.
type CopyJob struct {
	// Client prefers the mirror whose index is in use. The files are fetched from it, so a
	// format whose index leads to other mirrors replaces it.
	Client *fetch.Client
	// All asks for every version, on a mirror that would be copied without its older ones.
	All bool
	// Obtain builds a release in the cache by the cheapest route, and passes it to use with
	// its directory. Both may be gone once use returns. It is safe for concurrent use.
	Obtain func(ctx context.Context, release Release, lazy bool, use func(image Image, dir string) error) error
}

// File is a file of a mirror.
type File struct {
	Name string
	Role Role
	// Version, if set, cannot be downloaded without the file. See also [DamageTracer].
	Version string
	// Elsewhere says that clients have another place to look for it.
	Elsewhere bool
	// Expect has the hash, if one is known. A Sum without a Hash only tells contents apart.
	fetch.Expect
	// Check, if set, judges a file that has no hash. Its name never stands for other bytes.
	Check func(ctx context.Context, content *io.SectionReader) error
	// Write, if set, supplies the content more cheaply than a download.
	Write func(ctx context.Context, w io.Writer) error
}

// Role says when a copy of a mirror gets a file.
type Role int

const (
	// Needed files are in place before the index.
	Needed Role = iota
	// Optional files are not fetched, but stay if the copy has them.
	Optional
	// IndexPart files come after all others, in the order given.
	IndexPart
)

// FileOf returns a file whose content is at hand.
func FileOf(name string, role Role, data []byte) File {
	sum := sha256.Sum256(data)
	return File{
		Name: name, Role: role, Expect: fetch.Expect{Size: int64(len(data)), Hash: sha256.New, Sum: sum[:]},
		Write: func(_ context.Context, w io.Writer) error {
			_, err := w.Write(data)
			return err
		},
	}
}

// ListedFile returns a file that sha512sum.txt lists.
func ListedFile(name string, sum sumfile.Sum) File {
	return File{Name: name, Expect: fetch.Expect{MaxSize: MaxFileSize, Hash: sha512.New, Sum: sum[:]}}
}

// SumsFile returns sha512sum.txt as it was read.
func SumsFile(sums *sumfile.Index) File { return FileOf(sumfile.Name, IndexPart, sums.Raw) }

// ImageWriter returns a [File.Write] for a release that is one file.
func (j *CopyJob) ImageWriter(release Release) func(context.Context, io.Writer) error {
	return func(ctx context.Context, w io.Writer) error {
		return j.Obtain(ctx, release, false, func(image Image, _ string) error {
			file := image.(FileImage)
			_, err := io.Copy(w, io.NewSectionReader(file, 0, file.Size()))
			return err
		})
	}
}
