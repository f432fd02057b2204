package tree

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/snapshot"
)

// These are for a caller that changes or compares a tree without reading all of it.

// PutDirectory stores entries that are in order of name, and returns the Ref and Slots of
// the directory's own entry.
func (b *Builder) PutDirectory(entries []Entry) (ref object.Ref, slots uint32, err error) {
	var own Entry
	err = b.putPages(draftDir{entries: entries, entry: &own})
	return own.Ref, own.Slots, err
}

// AppendDirectory appends the entries of the directory whose entry has that Ref.
func AppendDirectory(entries []Entry, src object.Source, ref object.Ref) ([]Entry, error) {
	if ref.IsZero() {
		return entries, nil
	}
	page, err := readPacked(src, ref)
	for i := 0; err == nil && i < len(page.items); i++ {
		if item := page.entry(i); page.height == 0 {
			entries = append(entries, item)
		} else {
			entries, err = AppendDirectory(entries, src, item.Ref)
		}
	}
	return entries, err
}

func (e *Entry) isDir() bool { return e.Mode.Type() == snapshot.TypeDir }

// lowestPages returns the items that stand for the pages with a directory's entries, and reads
// only the pages above those. Anything but a directory has none.
func lowestPages(src object.Source, dir Entry) ([]Entry, error) {
	if !dir.isDir() || dir.Ref.IsZero() {
		return nil, nil
	}
	items := []Entry{{Ref: dir.Ref, Slots: dir.Slots}}
	for range maxHeight {
		var below []Entry
		height := 0
		for _, item := range items {
			page, err := ReadPage(src, item.Ref)
			if err != nil || page.Height == 0 {
				return items, err
			}
			if below, height = append(below, page.Entries...), page.Height; len(below) > MaxSlots/fullItems {
				return nil, object.Invalid("a directory has more than %d pages", MaxSlots/fullItems)
			}
		}
		if items = below; height == 1 {
			break
		}
	}
	return items, nil
}

// Edits has new entries by their paths below a directory. A nil one removes its path.
type Edits map[string]*Entry

// Edit returns the entry of a directory that is changed by the edits. It reads and stores only
// the pages on their way. An edit whose directory is missing or is replaced has no effect.
func (b *Builder) Edit(src object.Source, dir Entry, edits Edits) (Entry, error) {
	byName := map[string]Edits{}
	for where, e := range edits {
		name, rest, _ := strings.Cut(where, "/")
		if byName[name] == nil {
			byName[name] = Edits{}
		}
		byName[name][rest] = e
	}
	items, err := lowestPages(src, dir)
	if len(items) == 0 {
		items = []Entry{{}}
	}
	// The entries of draft are those after its last cut. Once none is left, old pages serve again.
	draft, names := draftDir{entry: &dir}, slices.Sorted(maps.Keys(byName))
	for i := 0; err == nil && i < len(items); i++ {
		isDue := func() bool { return len(names) > 0 && (i == len(items)-1 || names[0] < items[i+1].Name) }
		if !isDue() && len(draft.entries) == 0 {
			draft.pages = append(draft.pages, draftPage{name: items[i].Name, slots: uint64(items[i].Slots), ref: items[i].Ref})
			continue
		}
		draft.entries, err = AppendDirectory(draft.entries, src, items[i].Ref)
		for ; err == nil && isDue(); names = names[1:] {
			err = b.editName(src, &draft, names[0], byName[names[0]])
		}
		draft.cut()
	}
	dir.Ref, dir.Slots = object.Ref{}, 0
	if err == nil {
		err = b.putPages(draft)
	}
	return dir, err
}

// editName applies the edits at and below one name of a directory.
func (b *Builder) editName(src object.Source, dir *draftDir, name string, edits Edits) (err error) {
	at, found := slices.BinarySearchFunc(dir.entries, name, func(e Entry, name string) int { return cmp.Compare(e.Name, name) })
	e, replaces := edits[""]
	if !replaces {
		if found && dir.entries[at].isDir() {
			dir.entries[at], err = b.Edit(src, dir.entries[at], edits)
		}
		return err
	}
	// A directory with one link comes from a filesystem that does not count them.
	if found {
		if dir.entries[at].isDir() && dir.entry.Nlink > 2 {
			dir.entry.Nlink--
		}
		dir.entries = slices.Delete(dir.entries, at, at+1)
	}
	if e != nil {
		if e.isDir() && dir.entry.Nlink > 1 {
			dir.entry.Nlink++
		}
		dir.entries = slices.Insert(dir.entries, at, *e)
	}
	return nil
}

// Diff calls visit with each path below two directories whose entries differ, parents first and
// names in order. A side that lacks the path has a zero entry. It reads no page that both share,
// unless that leads to others.
func Diff(src object.Source, dir string, old, next Entry, visit func(path string, old, next Entry) error) error {
	if strings.Count(dir, "/") > maxDepth {
		return object.Invalid("the tree is too deep")
	}
	// Each side has the rest of one page's entries, and the pages that follow.
	var sides, pages [2][]Entry
	holders := map[object.Ref]int{}
	for i, e := range [...]Entry{old, next} {
		var err error
		if pages[i], err = lowestPages(src, e); err != nil {
			return err
		}
		for _, page := range pages[i] {
			holders[page.Ref] |= 1 << i
		}
	}
	for {
		var pair [2]Entry
		for i := range sides {
			for ; len(sides[i]) == 0 && len(pages[i]) > 0; pages[i] = pages[i][1:] {
				if ref := pages[i][0].Ref; holders[ref] == 1<<i {
					var err error
					if sides[i], err = AppendDirectory(nil, src, ref); err != nil {
						return err
					}
				}
			}
			if len(sides[i]) > 0 {
				pair[i] = sides[i][0]
			}
		}
		name := min(cmp.Or(pair[0].Name, pair[1].Name), cmp.Or(pair[1].Name, pair[0].Name))
		if name == "" {
			return nil
		}
		for i := range sides {
			if pair[i].Name == name {
				sides[i] = sides[i][1:]
			} else {
				pair[i] = Entry{}
			}
		}
		if pair[0] == pair[1] {
			continue
		}
		name = path.Join(dir, name)
		err := visit(name, pair[0], pair[1])
		if err == nil && pair[0].Ref != pair[1].Ref {
			err = Diff(src, name, pair[0], pair[1], visit)
		}
		if err != nil {
			return err
		}
	}
}
