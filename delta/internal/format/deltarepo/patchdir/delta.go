// Package patchdir reads, applies and makes DeltaRepo deltas, and their indexes.
//
// A delta is itself a repository. Its primary, filelists and other hold the added
// packages, and one more file says what is removed, in either of two dialects.
// Applying deltas to a [Plan] reads only their package lists; each file is then
// written once, however long the chain was. Nothing here knows of a network.
package patchdir

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
)

// maxNoteSize bounds deltametadata.xml, removed.xml and an index.
const maxNoteSize = 32 << 20

// Dialect is a way to describe a delta. It is also the type of the file that
// holds the description.
type Dialect string

const (
	// Deltametadata is what the shipped DeltaRepo tool reads and writes.
	Deltametadata Dialect = "deltametadata"
	// Removed is the dialect of DeltaRepo's design page and of its prototypes.
	Removed Dialect = "removed"
)

// Version identifies one state of a repository. Only the deltametadata dialect
// knows the revision and the timestamp.
type Version struct {
	Hash      repodata.Checksum
	Revision  string
	Timestamp repodata.Timestamp
}

// Delta is the difference between two versions of a repository's metadata.
type Delta struct {
	Repo     repodata.Repo
	Dialect  Dialect
	From, To Version
	// RemovedPackages includes the packages that are replaced.
	RemovedPackages []repodata.Location
	// databases lists the target's SQLite files.
	databases []repodata.Type
	// notes say how the target gets each file, in the deltametadata dialect.
	notes []note
	// In the removed dialect, the old extra files stay unless removedFiles has their names,
	// or the delta has all of the target's.
	removedFiles map[string]bool
	hasAllExtras bool
}

// RepomdPaths returns the places of a delta's repomd.xml, the usual one first.
func RepomdPaths() []string { return []string{repodata.RepomdPath, path.Base(repodata.RepomdPath)} }

// OpenLayout opens the repomd.xml of a directory, be it flat or with repodata.
func OpenLayout(dir string) (repodata.Repo, error) {
	source := repodata.Directory(dir)
	for _, name := range RepomdPaths() {
		if repo, err := source.OpenRepo(name); !errors.Is(err, fs.ErrNotExist) {
			return repo, err
		}
	}
	return repodata.Repo{}, fmt.Errorf("%s: %w", source.Name(repodata.RepomdPath), fs.ErrNotExist)
}

// OpenDir opens the delta in a directory.
func OpenDir(dir string) (*Delta, error) {
	repo, err := OpenLayout(dir)
	if err != nil {
		return nil, err
	}
	return Open(repo)
}

// IsDelta tells a delta's repomd.xml from a repository's.
func IsDelta(repomd *repodata.Repomd) bool {
	_, tool := repomd.Record(repodata.Type(Deltametadata))
	_, design := repomd.Record(repodata.Type(Removed))
	return tool || design
}

// errNotDelta reports an ordinary repository in place of a delta.
var errNotDelta = errors.New("it is no delta, as it lists neither deltametadata nor removed")

// Open reads the description of a delta.
func Open(repo repodata.Repo) (*Delta, error) {
	d := &Delta{Repo: repo, Dialect: Deltametadata}
	parse := d.parseDeltametadata
	if _, ok := repo.Record(repodata.Type(Deltametadata)); !ok {
		d.Dialect, parse = Removed, d.parseRemoved
	}
	file, ok := repo.File(repodata.Type(d.Dialect))
	if !ok {
		return nil, d.fail(errNotDelta)
	}
	if err := d.parseID(); err != nil {
		return nil, d.fail(err)
	}
	data, err := file.ReadAll(maxNoteSize)
	if err != nil {
		return nil, err
	}
	if err := parse(data); err != nil {
		return nil, file.Fail(err)
	}
	return d, nil
}

func (d *Delta) parseID() (err error) {
	kind, id, _ := d.Repo.StatedID()
	from, to, ok := strings.Cut(id, "-")
	if !ok {
		return errors.New("its repomd.xml has no id of the form OLD-NEW")
	}
	if d.From.Hash, err = repodata.ParseChecksum(kind, from); err != nil {
		return err
	}
	d.To.Hash, err = repodata.ParseChecksum(kind, to)
	return err
}

func (d *Delta) fail(err error) error { return fmt.Errorf("%s: %w", d.Repo.Source.Name(""), err) }
