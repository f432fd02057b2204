package publisher

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/delta/startup"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/snapshot"
)

// profiles are a version's start-up profiles, by name.
type profiles map[string]startup.Profile

// readProfiles names each profile after its file.
func readProfiles(paths []string) (profiles, error) {
	given := profiles{}
	for _, path := range paths {
		text, err := bounded.ReadFile(path, startup.MaxSize)
		if err != nil {
			return nil, err
		}
		name := filepath.Base(path)
		if _, again := given[name]; again {
			return nil, fmt.Errorf("two start-up profiles are called %s: rename one of the files", name)
		}
		if given[name], err = startup.Parse(text); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	return given, nil
}

// inheritProfiles adds those of a version that is promoted, and then those of the current one.
func (p *publication) inheritProfiles() error {
	origin, _ := p.Origin(p.Tree().Root())
	if promoted, ok := origin.(versionTree); ok && !p.Amends() {
		if err := p.profiles.inherit(promoted); err != nil {
			return err
		}
	}
	if p.latest.Top.IsZero() {
		return nil
	}
	err := p.profiles.inherit(p.current())
	if isDamage(err) {
		p.Log.Warn(fmt.Sprintf("any start-up profiles of version %s are lost: %v", p.latest.Name, err))
	}
	return ignoreDamage(err)
}

// inherit adds the profiles of a version that are not replaced.
func (all profiles) inherit(head versionTree) error {
	held, err := head.Profiles()
	for i := 0; err == nil && i < len(held); i++ {
		if _, replaced := all[held[i].Name]; !replaced {
			all[held[i].Name], err = readSteps(head, held[i].Steps)
		}
	}
	return err
}

func readSteps(snap snapshot.Snapshot, file snapshot.Node) (startup.Profile, error) {
	in, err := snapshot.Open(snap, file)
	if err != nil {
		return nil, err
	}
	text, err := io.ReadAll(io.LimitReader(in, 4*startup.MaxSize))
	if err != nil {
		return nil, err
	}
	return startup.Parse(text)
}

// drafts stores copies of what each profile needs of the tree. Copies have addresses of
// their own, so that they lie together in the packs, and a client can fetch them at once.
func (p *publication) drafts(root tree.Entry, copies object.Sink) (drafts []tree.ProfileDraft, err error) {
	for _, name := range slices.Sorted(maps.Keys(p.profiles)) {
		steps := p.profiles[name]
		if len(steps) == 0 { // That is how a profile is removed.
			continue
		}
		needed, err := replay(p.archive, root, steps)
		if err != nil {
			return nil, fmt.Errorf("the start-up profile %s: %w", name, err)
		}
		if len(needed) == 0 {
			p.Log.Warn(fmt.Sprintf("the start-up profile %s reads no file of this version: record it again", name))
		}
		draft := tree.ProfileDraft{Name: name, Steps: steps.Text(), Copies: needed[:min(len(needed), tree.MaxCopies)]}
		for i, ref := range draft.Copies {
			var failure error
			err := p.archive.View(ref, func(data []byte) { draft.Copies[i], failure = copies.Put(object.Leaf, data) })
			if err := errors.Join(err, failure); err != nil {
				return nil, err
			}
		}
		drafts = append(drafts, draft)
	}
	if len(drafts) > tree.MaxProfiles {
		return nil, fmt.Errorf("a version holds at most %d start-up profiles: an empty file removes the one of its name", tree.MaxProfiles)
	}
	return drafts, nil
}

// replay returns the objects that the steps need, in order, starting with the first chunk that they read.
func replay(src object.Source, root tree.Entry, steps startup.Profile) (needed []object.Ref, err error) {
	seen := map[object.Hash]bool{}
	note := func(ref object.Ref) {
		if !seen[ref.Hash] {
			seen[ref.Hash], needed = true, append(needed, ref)
		}
	}
	snap := tree.OpenEntry(object.SourceFunc(func(ref object.Ref, use func([]byte)) error {
		note(ref)
		return src.View(ref, use)
	}), root)
	for _, step := range steps {
		node, err := snapshot.Resolve(snap, step.Path)
		if err == nil && step.Action == startup.List {
			_, err = snap.ReadDir(node)
		} else if err == nil && step.Action == startup.Read {
			err = snap.Extents(node, step.Offset, func(e tree.Extent) bool {
				if !e.Ref.IsZero() {
					note(e.Ref)
				}
				return e.Offset+e.Size < step.Offset+step.Length
			})
		}
		// The profile may be that of another version.
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrInvalid) {
			return nil, err
		}
	}
	first := slices.IndexFunc(needed, func(ref object.Ref) bool { return !ref.IsNode() })
	if first < 0 {
		return nil, nil
	}
	return needed[first:], nil
}
