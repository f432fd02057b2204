package patch

import (
	"bytes"
	"errors"
	"slices"
	"sort"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	// groupSize is how much of a large file one record makes.
	groupSize = 1 << 20
	// A large file is given up after maxMisses groups in a row that are unlike the old one.
	maxMisses = 4
	// maxSourcePages bounds the old pages that one page is made from.
	maxSourcePages = 3
	// neighbours is how far to each side of a new name a similar one is looked for.
	neighbours = 8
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
	if err := m.pairEntries(old.Entries[:1], &next.Entries[0]); err != nil {
		return err
	}
	return m.planNode(to, []object.Ref{from})
}

// pairDirectories plans a directory and all that is new below it. old may be zero.
func (m *maker) pairDirectories(old, next object.Ref) error {
	pages, err := m.loadPages(next, m.settled, nil)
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
		if err == nil {
			err = m.planNode(p.ref, overlapping(byHeight[p.Height], p))
		}
		if err != nil {
			return err
		}
	}
	return nil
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

func (m *maker) pairEntries(old []tree.Entry, e *tree.Entry) error {
	if !m.settled(e.Xattrs) {
		if _, err := m.writeLeaves(nil, []object.Ref{e.Xattrs}, false); err != nil {
			return err
		}
	}
	if m.settled(e.Ref) {
		return nil
	}
	base := mostSimilar(old, e)
	if e.Mode.Type() == snapshot.TypeDir {
		return m.pairDirectories(base.Ref, e.Ref)
	}
	return m.pairFiles(&base, e)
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
		if score := likeness(candidate.Name, e.Name); score >= bestScore {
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

func (m *maker) chunks(file *tree.Entry) (refs []object.Ref, err error) {
	extents, err := tree.Chunks(m.src, file)
	for _, e := range extents {
		refs = append(refs, e.Ref)
	}
	return refs, err
}

// pairFiles writes the records of a file's chunks. Its lists, and the chunks that are
// better fetched from the packs, are left to planNode.
func (m *maker) pairFiles(old, e *tree.Entry) error {
	sources, err := m.chunks(old)
	if err != nil {
		return err
	}
	targets, err := m.chunks(e)
	if err != nil || len(targets) == 0 {
		return err
	}
	if max(old.Size, e.Size) <= maxText && max(len(sources), len(targets)) <= maxParts && len(sources) > 0 && m.startsAsGzip(targets[0]) {
		if written, err := m.writeGzip(sources, targets); written || err != nil {
			return err
		}
	}
	if !e.Ref.IsNode() || max(old.Size, e.Size) <= groupSize {
		start, fresh := sources[:takeBytes(sources, groupSize)], slices.DeleteFunc(slices.Clone(targets), m.settled)
		if len(fresh) == 0 {
			return nil
		}
		if m.search.hasRoom(fresh) {
			return m.postpone(start, fresh)
		}
		if !e.Ref.IsNode() {
			_, err := m.writeLeaves(start, fresh, false)
			return err
		}
	}
	return m.pairChunks(sources, targets)
}

func (m *maker) startsAsGzip(chunk object.Ref) (gzip bool) {
	return m.src.View(chunk, func(data []byte) { gzip = bytes.HasPrefix(data, []byte{0x1f, 0x8b}) }) == nil && gzip
}

// takeBytes returns how many chunks it takes to reach a size.
func takeBytes(chunks []object.Ref, size int) (count int) {
	for ; count < min(len(chunks), maxParts/2) && size > 0; count++ {
		size -= int(chunks[count].Size)
	}
	return count
}

// pairChunks makes each run of new chunks from the old ones that lay between the same neighbours.
func (m *maker) pairChunks(old, next []object.Ref) error {
	positions := make(map[object.Address]int, len(old))
	for i, ref := range slices.Backward(old) {
		positions[ref.Address] = i
	}
	for start := 0; len(next) > 0; {
		if position, stays := positions[next[0].Address]; stays || m.settled(next[0]) {
			if next = next[1:]; stays {
				start = position + 1
			}
			continue
		}
		count, end := slices.IndexFunc(next, m.settled), len(old)
		if count < 0 {
			count = len(next)
		} else if position, stays := positions[next[count].Address]; stays && position >= start {
			end = position
		}
		// An insertion may have taken bytes from the chunk on either side.
		if err := m.pairRuns(old[max(start-1, 0):min(end+1, len(old))], next[:count]); err != nil {
			return err
		}
		next = next[count:]
	}
	return nil
}

// pairRuns goes through both runs in step, a group at a time.
func (m *maker) pairRuns(old, next []object.Ref) error {
	for misses, done := 0, 0; len(next) > 0 && len(old) > 0 && misses < maxMisses; done += groupSize {
		count := takeBytes(next, groupSize)
		sources := old[:takeBytes(old, 3*groupSize)]
		written, err := m.writeLeaves(sources, next[:count], true)
		if err != nil {
			return err
		}
		if misses++; written {
			misses = 0
		}
		// The old side stays a group behind, so that content may have moved either way.
		if done > 0 {
			old = old[takeBytes(old, sizeOf(next[:count])-int(old[0].Size)/2):]
		}
		next = next[count:]
	}
	return nil
}

func sizeOf(chunks []object.Ref) (size int) {
	for _, ref := range chunks {
		size += int(ref.Size)
	}
	return size
}
