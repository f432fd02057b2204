package patch

import (
	"errors"
	"sort"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	// maxSourcePages bounds the old pages that one page is made from.
	maxSourcePages = 3
	// neighbours is how far to each side of a new name a similar one is looked for.
	neighbours = 8
	// A name that is in more than commonName directories does not tell which one has moved.
	commonName = 8
	// A file of another name is read for a new one only up to largerBase times its size, or smallBase bytes.
	largerBase, smallBase = 64, 4 << 10
)

type loadedPage struct {
	ref object.Ref
	tree.Page
}

// loadPages returns the pages of a directory, lower ones first, but none at or below a
// page for which skip is true.
func (m *maker) loadPages(ref object.Ref, skip func(object.Ref) bool, pages []loadedPage) ([]loadedPage, error) {
	if ref.IsZero() || skip(ref) {
		return pages, nil
	}
	page, err := tree.ReadPage(m.src, ref)
	if errors.Is(err, object.ErrSkip) {
		return pages, nil
	}
	for i := 0; err == nil && page.Height > 0 && i < len(page.Entries); i++ {
		pages, err = m.loadPages(page.Entries[i].Ref, skip, pages)
	}
	return append(pages, loadedPage{ref, page}), err
}

// pairVersions plans a top page. Beside the root it may lead to copies of objects, which
// a client needs only declared.
func (m *maker) pairVersions(from, to object.Ref) error {
	old, errOld := tree.ReadPage(m.src, from)
	next, errNext := tree.ReadPage(m.src, to)
	if err := errors.Join(errOld, errNext); err != nil {
		return err
	}
	if err := m.findRemoved(old.Entries[0], next.Entries[0]); err != nil {
		return err
	}
	err := m.pairEntries(old.Entries[:1], &next.Entries[0])
	m.pages = append(m.pages, plannedNode{to, []object.Ref{from}})
	return err
}

// pairDirectories plans a directory and all that is new below it. old may be zero.
func (m *maker) pairDirectories(old, next object.Ref) error {
	pages, err := m.loadPages(next, m.paired, nil)
	if err != nil || len(pages) == 0 {
		return err
	}
	staying := map[object.Ref]bool{}
	for _, p := range pages {
		for i := 0; p.Height > 0 && i < len(p.Entries); i++ {
			staying[p.Entries[i].Ref] = true
		}
	}
	oldPages, err := m.loadPages(old, func(ref object.Ref) bool { return staying[ref] }, nil)
	if err != nil {
		return err
	}
	var oldEntries []tree.Entry
	byHeight := map[int][]loadedPage{}
	for _, p := range oldPages {
		if byHeight[p.Height] = append(byHeight[p.Height], p); p.Height == 0 {
			oldEntries = append(oldEntries, p.Entries...)
		}
	}
	for _, p := range pages {
		for i := 0; err == nil && p.Height == 0 && i < len(p.Entries); i++ {
			err = m.pairEntries(oldEntries, &p.Entries[i])
		}
		if err != nil {
			return err
		}
		m.pages, m.seen[p.ref.Address] = append(m.pages, plannedNode{p.ref, overlapping(byHeight[p.Height], p)}), true
	}
	return m.ctx.Err()
}

// overlapping returns the old pages whose names p covers, or else the nearest one.
func overlapping(old []loadedPage, p loadedPage) (refs []object.Ref) {
	after := sort.Search(len(old), func(i int) bool { return old[i].Entries[0].Name > p.Entries[0].Name })
	for _, candidate := range old[max(after-1, 0):] {
		if len(refs) == maxSourcePages || len(refs) > 0 && candidate.Entries[0].Name > p.Entries[len(p.Entries)-1].Name {
			break
		}
		refs = append(refs, candidate.ref)
	}
	return refs
}

// paired reports whether an object is old, or has been given its counterpart.
func (m *maker) paired(ref object.Ref) bool {
	return ref.IsZero() || m.isOld(ref) || m.seen[ref.Address]
}

func (m *maker) pairEntries(old []tree.Entry, e *tree.Entry) (err error) {
	if !m.paired(e.Xattrs) {
		err = m.pairFiles(tree.Entry{}, tree.Entry{Attr: snapshot.Attr{Size: int64(e.Xattrs.Size)}, Ref: e.Xattrs})
	}
	if err != nil || m.paired(e.Ref) {
		return err
	}
	base := mostSimilar(old, e)
	if e.Mode.Type() != snapshot.TypeDir {
		return m.pairFiles(base, *e)
	}
	if base.Name != e.Name {
		if base.Ref, err = m.movedFrom(e.Ref, base.Ref); err != nil {
			return err
		}
	}
	return m.pairDirectories(base.Ref, e.Ref)
}

// pairFiles notes a changed file, and the old one that its name suggests, which may be zero.
func (m *maker) pairFiles(old, e tree.Entry) error {
	m.seen[e.Ref.Address] = true
	f, err := m.fileOf(e)
	if err != nil {
		return err
	}
	fresh := false
	for _, leaf := range f.leaves {
		if m.isOld(leaf.Ref) {
			m.shared[leaf.Ref.Address] = true
		} else {
			fresh = true
		}
	}
	if !fresh {
		return nil
	}
	c := &change{file: f}
	if m.changes = append(m.changes, c); !old.Ref.IsZero() {
		f, err = m.fileOf(old)
		c.bases = []*file{f}
	}
	return err
}

func (m *maker) fileOf(e tree.Entry) (f *file, err error) {
	if f = m.files[e.Ref.Address]; f == nil {
		f = &file{entry: e}
		if f.leaves, err = tree.Chunks(m.src, &e); errors.Is(err, object.ErrSkip) && m.isOld(e.Ref) {
			f.leaves, f.surveyed, err = nil, true, nil
		}
		m.files[e.Ref.Address] = f
	}
	return f, err
}

// eachEntry calls visit with the entries at and below a directory, and with the directory
// that holds each. It leaves out the pages for which skip is true.
func (m *maker) eachEntry(dir object.Ref, skip func(object.Ref) bool, visit func(dir object.Ref, e *tree.Entry)) error {
	entered := map[object.Address]bool{}
	for queue := []object.Ref{dir}; len(queue) > 0; queue = queue[1:] {
		pages, err := m.loadPages(queue[0], func(ref object.Ref) bool {
			again := entered[ref.Address]
			entered[ref.Address] = true
			return again || skip(ref)
		}, nil)
		if err = errors.Join(err, m.ctx.Err()); err != nil {
			return err
		}
		for _, p := range pages {
			for i := 0; p.Height == 0 && i < len(p.Entries); i++ {
				if visit(queue[0], &p.Entries[i]); p.Entries[i].Mode.Type() == snapshot.TypeDir {
					queue = append(queue, p.Entries[i].Ref)
				}
			}
		}
	}
	return nil
}

// findRemoved lists the files and directories that the new version has changed, moved or dropped.
func (m *maker) findRemoved(old, next tree.Entry) error {
	staying := map[object.Address]bool{}
	stays := func(ref object.Ref) bool {
		if m.isOld(ref) {
			staying[ref.Address] = true
		}
		return m.isOld(ref)
	}
	if err := m.eachEntry(next.Ref, stays, func(_ object.Ref, e *tree.Entry) { stays(e.Ref) }); err != nil {
		return err
	}
	m.oldRoot = old.Ref
	return m.eachEntry(old.Ref, func(ref object.Ref) bool { return staying[ref.Address] }, func(dir object.Ref, e *tree.Entry) {
		if len(m.holders[e.Name]) <= commonName {
			m.holders[e.Name] = append(m.holders[e.Name], dir)
		}
		if e.Mode.Type() == snapshot.TypeRegular && e.Size >= minSought && !staying[e.Ref.Address] {
			m.removed = append(m.removed, *e)
		}
	})
}

// movedFrom returns the old directory, wherever it was, that had most of a new one's names.
// If there is none, it returns the fallback.
func (m *maker) movedFrom(dir, fallback object.Ref) (best object.Ref, err error) {
	pages, err := m.loadPages(dir, m.paired, nil)
	votes, names := map[object.Ref]int{}, 0
	for _, p := range pages {
		for i := 0; p.Height == 0 && i < len(p.Entries); i++ {
			holders := m.holders[p.Entries[i].Name]
			if len(holders) > commonName {
				continue
			}
			names++
			for _, holder := range holders {
				if votes[holder]++; votes[holder] > votes[best] {
					best = holder
				}
			}
		}
	}
	if votes[best] <= votes[fallback] || 2*votes[best] < names {
		return fallback, err
	}
	return best, err
}

// mostSimilar returns the old entry of the same name or else, among those near it, the
// one whose name starts and ends most alike. Of equals the later wins, which among
// versions of one thing is the newer.
func mostSimilar(old []tree.Entry, e *tree.Entry) (best tree.Entry) {
	at := sort.Search(len(old), func(i int) bool { return old[i].Name >= e.Name })
	bestScore := 0
	for _, candidate := range old[max(at-neighbours, 0):min(at+neighbours, len(old))] {
		if candidate.Mode.Type() != e.Mode.Type() || candidate.Ref.IsZero() {
			continue
		}
		if candidate.Name == e.Name {
			return candidate
		}
		tooLarge := e.Mode.Type() == snapshot.TypeRegular && candidate.Size/largerBase > e.Size && candidate.Size > smallBase
		if score := likeness(candidate.Name, e.Name); score >= bestScore && !tooLarge {
			best, bestScore = candidate, score
		}
	}
	return best
}

func likeness(a, b string) int {
	// A common start counts for more than a common end, which is often just a file type.
	const startWeight = 4
	start, end, shorter := 0, 0, min(len(a), len(b))
	for start < shorter && a[start] == b[start] {
		start++
	}
	for start+end < shorter && a[len(a)-1-end] == b[len(b)-1-end] {
		end++
	}
	return startWeight*start + end
}
