package publish

import (
	"path"
	"slices"
	"strconv"

	"github.com/deltafs/deltafs/snapshot"
)

// Changes is the part of a tree that a publication must look at. The format keeps the rest of
// the current version as it is, and that was checked when it was published.
type Changes struct {
	// Tree is the new version, or for an amendment the current one.
	Tree snapshot.Snapshot
	// Paths are those of Tree that count as new, parents first and names in order. With none
	// and no current version, all do.
	Paths []string
	// Gone is the size of the current version's paths that are among those, or are removed.
	Gone Size
	// Current stands in for that version's size where the mirror has no note of it.
	Current Size
}

// Size counts paths, and the bytes of those that are regular files.
type Size struct{ Entries, Bytes int64 }

// Add counts one more path.
func (s *Size) Add(attr snapshot.Attr) {
	if s.Entries++; attr.Mode.Type() == snapshot.TypeRegular {
		s.Bytes += attr.Size
	}
}

// changedView returns the view of only the changes to the current version, or nil if the whole
// tree must be looked at. source is nil for an amendment.
func (j *Job) changedView(plan Plan, source snapshot.Snapshot) (*view, error) {
	isAsGiven := !j.Amends() && len(j.Rules) == 0 && j.LatestTime.IsZero()
	keepsRules := slices.Equal(j.Rules, decodeRules(j.Index.Notes[j.noteKey("--exclude")]))
	if plan.Changes == nil || j.DryRun || source != nil && !isAsGiven || source == nil && !keepsRules {
		return nil, nil
	}
	changes, err := plan.Changes(source)
	if changes == nil || err != nil {
		return nil, err
	}
	v := newView(changes.Tree)
	if !j.hasVersion {
		return v, nil
	}
	noted := func(key string, otherwise int64) int64 {
		value, err := strconv.ParseInt(j.RememberText(key, ""), 10, 64)
		if err != nil {
			j.RememberText(key, strconv.FormatInt(otherwise, 10))
			return otherwise
		}
		return value
	}
	j.report.Entries = max(noted(entriesNote, changes.Current.Entries)-changes.Gone.Entries, 0)
	j.report.Bytes = max(noted(bytesNote, changes.Current.Bytes)-changes.Gone.Bytes, 0)
	return v, v.listOnly(changes.Paths)
}

// listOnly has directories list no paths but the given ones.
func (v *view) listOnly(paths []string) error {
	v.listed = map[snapshot.Node][]snapshot.Entry{}
	dirs := map[string]snapshot.Node{".": v.Root()}
	for _, name := range paths {
		dir := dirs[path.Dir(name)]
		node, err := v.Lookup(dir, path.Base(name))
		if err != nil {
			return err
		}
		attr, err := v.Stat(node)
		if err != nil {
			return err
		}
		if attr.Mode.Type() == snapshot.TypeDir {
			dirs[name] = node
		}
		v.listed[dir] = append(v.listed[dir], snapshot.Entry{Name: path.Base(name), Node: node, Type: attr.Mode.Type()})
	}
	return nil
}
