package tree

import "github.com/deltafs/deltafs/delta/internal/store/depot/object"

// These are for a caller that changes a tree one directory at a time.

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
