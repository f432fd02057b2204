package squashfs

import (
	"bytes"
	"cmp"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/internal/base/lru"
	"github.com/deltafs/deltafs/snapshot"
)

// Place is a position in the content of a data block or fragment.
type Place struct {
	// Offset and Word are the block's position and size word.
	Offset int64
	Word   uint32
	At     uint32
}

// Place returns the position at in a data block or fragment.
func (b Block) Place(at int) Place { return Place{b.Offset, b.stored().word, uint32(at)} }

// InBlock is false for the place of a hole, or of no block.
func (p Place) InBlock() bool { return p.block().length() > 0 }

func (p Place) block() storedBlock { return storedBlock{p.Offset, p.Word} }

func (p Place) compare(q Place) int {
	return cmp.Or(cmp.Compare(p.Offset, q.Offset), cmp.Compare(p.Word, q.Word), cmp.Compare(p.At, q.At))
}

// Run is content that a block of one image shares with a block of the image's base.
type Run struct {
	Own, Base Place
	Length    uint32
}

// covers reports whether r pairs all of part.
func (r Run) covers(part Run) bool {
	skip := int64(part.Own.At) - int64(r.Own.At)
	return r.Own.block() == part.Own.block() && r.Base.block() == part.Base.block() &&
		skip >= 0 && skip == int64(part.Base.At)-int64(r.Base.At) && skip+int64(part.Length) <= int64(r.Length)
}

// Runs is in the order of Own.
type Runs []Run

// Merge orders runs, and joins those that continue one another.
func Merge(runs []Run) (merged Runs) {
	slices.SortFunc(runs, func(a, b Run) int { return a.Own.compare(b.Own) })
	for _, run := range runs {
		if len(merged) > 0 {
			last := &merged[len(merged)-1]
			if last.covers(Run{Own: run.Own, Base: run.Base}) {
				last.Length = max(last.Length, run.Own.At-last.Own.At+run.Length)
				continue
			}
		}
		merged = append(merged, run)
	}
	return merged
}

// Matcher returns nil unless other is a SquashFS with the same block size. It compares stored bytes.
func (r *Reader) Matcher(other snapshot.Snapshot, withAttr bool) snapshot.Matcher {
	return r.MatcherWith(other, withAttr, nil)
}

// MatcherWith is Matcher for an image that is known to share runs with its base.
func (r *Reader) MatcherWith(base snapshot.Snapshot, withAttr bool, runs Runs) snapshot.Matcher {
	image, ok := base.(*Reader)
	if !ok || image.sb.BlockLog != r.sb.BlockLog {
		return nil
	}
	twins := lru.New[blockPair](indexCacheBytes, func(bool) int { return 0 })
	matchers := sync.Pool{New: func() any {
		return &matcher{own: side{Reader: r}, base: side{Reader: image}, withAttr: withAttr, runs: runs, twins: twins}
	}}
	return func(own, bases snapshot.Node) bool {
		m := matchers.Get().(*matcher)
		defer matchers.Put(m)
		return m.match(own, bases)
	}
}

type blockPair struct{ own, base storedBlock }

// matcher serves one goroutine at a time.
type matcher struct {
	own, base side
	withAttr  bool
	runs      Runs
	lastRun   Run
	// twins has the verdicts on pairs of fragments, and is shared.
	twins     *lru.Cache[blockPair, bool]
	lastTwins blockPair
}

// side reads one image. It keeps at hand what the next file is likely to need again.
type side struct {
	*Reader
	last          cursor
	fragmentIndex uint32
	fragmentBlock storedBlock
}

func (s *side) file(node snapshot.Node) (inode, bool) {
	at := s.cursorAt(refer(s.sb.InodeTable, uint64(node)))
	if at.block == s.last.block {
		at.current = s.last.current
	}
	in, err := s.readInode(at)
	if err == nil {
		s.last = in.trailer
	}
	return in, err == nil && in.Mode.Type() == snapshot.TypeRegular
}

// part returns where the content of a file's block number index starts. list is at that block.
func (s *side) part(in *inode, list *blockList, index int64) (Place, bool) {
	if index < in.blocks {
		block := list.next()
		return Place{Offset: block.offset, Word: block.word}, list.err == nil
	}
	if s.fragmentBlock.length() == 0 || s.fragmentIndex != in.fragment {
		block, err := s.fragment(in.fragment)
		if err != nil {
			return Place{}, false
		}
		s.fragmentIndex, s.fragmentBlock = in.fragment, block
	}
	return Place{s.fragmentBlock.offset, s.fragmentBlock.word, in.fragmentOffset}, true
}

func (m *matcher) match(own, bases snapshot.Node) bool {
	a, okA := m.own.file(own)
	b, okB := m.base.file(bases)
	if a.Sparse = b.Sparse; !okA || !okB || a.Size != b.Size || m.withAttr && a.Attr != b.Attr {
		return false
	}
	listA, listB := a.blockList(), b.blockList()
	for i := int64(0); i<<m.own.sb.BlockLog < a.Size; i++ {
		part := Run{Length: uint32(m.own.plainLength(&a, i))}
		part.Own, okA = m.own.part(&a, &listA, i)
		part.Base, okB = m.base.part(&b, &listB, i)
		if !okA || !okB || !m.inRun(part) && !m.storedAlike(part, i == a.blocks) {
			return false
		}
	}
	return true
}

func (m *matcher) inRun(part Run) bool {
	if m.lastRun.covers(part) {
		return true
	}
	i, found := slices.BinarySearchFunc(m.runs, part.Own, func(run Run, place Place) int { return run.Own.compare(place) })
	if found {
		m.lastRun = m.runs[i]
	} else if i > 0 {
		m.lastRun = m.runs[i-1]
	}
	return m.lastRun.covers(part)
}

// storedAlike reports whether a part lies at the same place in blocks with the same stored bytes.
func (m *matcher) storedAlike(part Run, inFragment bool) bool {
	if part.Own.Word != part.Base.Word || part.Own.At != part.Base.At || m.own.sb.Compressor != m.base.sb.Compressor {
		return false
	}
	pair := blockPair{part.Own.block(), part.Base.block()}
	switch {
	case !inFragment:
		return m.sameStored(pair)
	case pair == m.lastTwins:
		return true
	}
	alike, _ := m.twins.Get(pair, func() (bool, error) { return m.sameStored(pair), nil })
	if alike {
		m.lastTwins = pair
	}
	return alike
}

// sameStored compares two blocks of one length, unless either would have to be fetched.
func (m *matcher) sameStored(pair blockPair) bool {
	if pair.own.length() == 0 {
		return true
	}
	bufferA, bufferB := m.own.buffers.Get().(*[]byte), m.base.buffers.Get().(*[]byte)
	defer m.own.buffers.Put(bufferA)
	defer m.base.buffers.Put(bufferB)
	a, b := (*bufferA)[:pair.own.length()], (*bufferB)[:pair.base.length()]
	return m.own.has(pair.own.offset, pair.own.end()) && m.base.has(pair.base.offset, pair.base.end()) &&
		m.own.readFull(a, pair.own.offset) == nil && m.base.readFull(b, pair.base.offset) == nil && bytes.Equal(a, b)
}
