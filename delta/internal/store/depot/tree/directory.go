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

// ReadDirectory returns the entries of the directory whose entry has that Ref.
func ReadDirectory(src object.Source, ref object.Ref) ([]Entry, error) {
	if ref.IsZero() {
		return nil, nil
	}
	page, err := ReadPage(src, ref)
	if err != nil || page.Height == 0 {
		return page.Entries, err
	}
	var entries []Entry
	for _, item := range page.Entries {
		below, err := ReadDirectory(src, item.Ref)
		if err != nil {
			return nil, err
		}
		entries = append(entries, below...)
	}
	return entries, nil
}
