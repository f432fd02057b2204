package tree

import (
	"errors"
	"io/fs"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/snapshot"
)

// A top page may have a directory of start-up profiles, with a directory for each.
const (
	startupName = "startup"
	copiesName  = "objects"
	stepsName   = "steps"

	// MaxProfiles bounds the profiles of one version, and MaxCopies the objects of one profile.
	MaxProfiles = 64
	MaxCopies   = 1 << 15
)

// Profile is a start-up profile as a version holds it.
type Profile struct {
	Name string
	// Steps is the file of the profile's text, and Copies a file whose chunks are copies
	// of the objects that those steps need, nodes included, in order of use.
	Steps, Copies snapshot.Node
}

// Profiles returns the version's start-up profiles.
func (r *Reader) Profiles() (profiles []Profile, err error) {
	top, err := r.top()
	if err != nil {
		return nil, err
	}
	position, found := top.find(startupName)
	if !found {
		return nil, nil
	}
	dirs, err := r.ReadDir(top.nodeAt(position))
	for _, dir := range dirs[:min(len(dirs), MaxProfiles)] {
		steps, errSteps := r.Lookup(dir.Node, stepsName)
		copies, errCopies := r.Lookup(dir.Node, copiesName)
		if err := errors.Join(errSteps, errCopies); errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		profiles = append(profiles, Profile{dir.Name, steps, copies})
	}
	return profiles, err
}

// ProfileDraft is a start-up profile whose copies are stored.
type ProfileDraft struct {
	Name   string
	Steps  []byte
	Copies []object.Ref
}

// Top stores a version's top page, over its root directory and its profiles, which must
// be in order of name.
func (b *Builder) Top(root Entry, profiles []ProfileDraft, xattrs snapshot.XattrUse) (object.Ref, error) {
	entries, dirs := []Entry{root}, make([]Entry, len(profiles))
	for i, p := range profiles {
		var err error
		if dirs[i], err = b.putProfile(p); err != nil {
			return object.Ref{}, err
		}
	}
	if len(dirs) > 0 {
		startup, err := b.plainDir(startupName, dirs...)
		if err != nil {
			return object.Ref{}, err
		}
		entries = append(entries, startup)
	}
	if xattrs != snapshot.XattrsPossible {
		entries = append(entries, Entry{Name: noXattrsName, Attr: snapshot.Attr{Mode: snapshot.TypeRegular, Nlink: 1}})
	}
	item, err := b.putPage(new(draftOf(Page{Entries: entries})))
	return item.Ref, err
}

func (b *Builder) putProfile(p ProfileDraft) (Entry, error) {
	var text []object.Ref
	for chunk := range slices.Chunk(p.Steps, wholeFile) {
		ref, err := b.Sink.Put(object.Leaf, chunk)
		if err != nil {
			return Entry{}, err
		}
		text = append(text, ref)
	}
	copies, errCopies := b.plainFile(copiesName, p.Copies)
	steps, errSteps := b.plainFile(stepsName, text)
	if err := errors.Join(errCopies, errSteps); err != nil {
		return Entry{}, err
	}
	return b.plainDir(p.Name, copies, steps)
}

func (b *Builder) plainFile(name string, chunks []object.Ref) (e Entry, err error) {
	e = Entry{Name: name, Attr: snapshot.Attr{Mode: snapshot.TypeRegular, Nlink: 1}}
	extents := make([]Extent, len(chunks))
	for i, ref := range chunks {
		extents[i] = Extent{Ref: ref, Size: int64(ref.Size)}
		e.Size += extents[i].Size
	}
	if len(extents) > 0 {
		e.Ref, err = b.putLists(extents)
	}
	return e, err
}

func (b *Builder) plainDir(name string, entries ...Entry) (Entry, error) {
	e := Entry{Name: name, Attr: snapshot.Attr{Mode: snapshot.TypeDir, Nlink: 2}}
	err := b.putPages(draftDir{entries: entries, entry: &e})
	return e, err
}
