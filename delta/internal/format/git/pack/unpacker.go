package pack

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
)

// Deltas together may make freeExpansion bytes, and beyond that packExpansion times what
// has arrived and baseExpansion times the bases that were here before.
const (
	freeExpansion = 1 << 30
	packExpansion = 256
	baseExpansion = 4
	// smallBase is the size up to which a base is read once, and not for each copy from it.
	smallBase = 1 << 20
)

// ErrMissing marks an object that is neither in the pack nor among the [Bases].
var ErrMissing = errors.New("is missing")

// Bases writes an object that a thin pack may build on. If it lacks the object, or a part
// of it, the error matches [ErrMissing].
type Bases func(id gitobject.ID, w io.Writer) (gitobject.Type, error)

// stored is an object in the spool, or a delta that waits there for its base.
type stored struct {
	start, size int64
	kind        gitobject.Type
	// chain counts the deltas that it took to make.
	chain uint16
}

func (s stored) isDelta() bool { return s.kind >= offsetDelta }

// entry is what became of an entry of the pack.
type entry struct {
	offset int64
	stored
}

// Unpacker expands each object of a pack into a file, so that a delta costs no more than
// its result, however long its chain. It is not safe for concurrent use.
type Unpacker struct {
	scanner *scanner
	bases   Bases
	spool   spool
	entries []entry
	objects map[gitobject.ID]stored
	// These list the entries that wait for an object, or for another entry.
	waitingForID    map[gitobject.ID][]int
	waitingForEntry map[int][]int
	// expanded counts the bytes that deltas have made, and borrowed those of the bases.
	expanded, borrowed int64

	ctx    context.Context
	hasher *gitobject.Hasher
	delta  *bufio.Reader
	buf    []byte
	// base holds baseOf, which the next delta often builds on too.
	base   []byte
	baseOf stored
}

// NewUnpacker reads the start of a pack. With a nil file it holds only [SpoolMemory] bytes.
func NewUnpacker(ctx context.Context, r io.Reader, a gitobject.Algorithm, bases Bases, file File) (*Unpacker, error) {
	s, err := newScanner(r, a)
	if err != nil {
		return nil, err
	}
	return &Unpacker{
		scanner: s, bases: bases, spool: spool{file: file}, objects: map[gitobject.ID]stored{},
		waitingForID: map[gitobject.ID][]int{}, waitingForEntry: map[int][]int{},
		ctx: ctx, hasher: a.NewHasher(), delta: bufio.NewReader(nil), buf: make([]byte, 64<<10),
	}, nil
}

// Open returns an object that has been unpacked.
func (u *Unpacker) Open(id gitobject.ID) (_ gitobject.Type, _ *io.SectionReader, found bool) {
	s, found := u.objects[id]
	return s.kind, u.section(s), found
}

func (u *Unpacker) section(s stored) *io.SectionReader {
	return io.NewSectionReader(&u.spool, s.start, s.size)
}

// Until unpacks until it has the object.
func (u *Unpacker) Until(id gitobject.ID) error {
	for u.objects[id].kind == 0 {
		if u.scanner.left == 0 {
			return fmt.Errorf("object %s %w from the pack", id, ErrMissing)
		}
		if err := u.next(); err != nil {
			return err
		}
	}
	return nil
}

// Finish unpacks the rest, and checks that the pack is whole.
func (u *Unpacker) Finish() error {
	for u.scanner.left > 0 {
		if err := u.next(); err != nil {
			return err
		}
	}
	if err := u.scanner.finish(); err != nil {
		return err
	}
	for id := range u.waitingForID {
		return fmt.Errorf("object %s, the base of a delta, %w", id, ErrMissing)
	}
	u.entries = nil
	return nil
}

// next takes in one entry, and then the deltas that were waiting for it.
func (u *Unpacker) next() error {
	h, err := u.scanner.next()
	if err != nil {
		return err
	}
	index, s := len(u.entries), stored{start: u.spool.size(), size: h.size, kind: h.kind}
	var w io.Writer = &u.spool
	if !s.isDelta() {
		u.hasher.Start(s.kind, s.size)
		w = (*objectWriter)(u)
	}
	if n, err := io.CopyBuffer(w, io.LimitReader(u.scanner, h.size+1), u.buf); err != nil {
		return err
	} else if n != h.size {
		return gitobject.Invalid("an object in the pack does not have its stated size of %d bytes", h.size)
	}
	u.entries = append(u.entries, entry{h.offset, s})
	if s.isDelta() {
		base, ready, err := u.findBase(h, index)
		if err != nil || !ready {
			return err
		}
		if err := u.expand(index, base); err != nil {
			return err
		}
	}
	return u.release(index)
}

// findBase returns the base of a delta, or else has the delta wait for it.
func (u *Unpacker) findBase(h header, index int) (base stored, ready bool, err error) {
	if h.kind == offsetDelta {
		i, found := slices.BinarySearchFunc(u.entries[:index], h.baseOffset, func(e entry, offset int64) int { return cmp.Compare(e.offset, offset) })
		if !found {
			return base, false, gitobject.Invalid("a delta's base is not the start of an earlier object")
		}
		if base = u.entries[i].stored; base.isDelta() {
			u.waitingForEntry[i] = append(u.waitingForEntry[i], index)
		}
		return base, !base.isDelta(), nil
	}
	if base, ready = u.objects[h.base]; ready {
		return base, true, nil
	}
	base.start = u.spool.size()
	if u.waitingForID[h.base] == nil {
		if base.kind, err = u.bases(h.base, &u.spool); !errors.Is(err, ErrMissing) {
			base.size = u.spool.size() - base.start
			u.objects[h.base], u.borrowed = base, u.borrowed+base.size
			return base, true, err
		}
	}
	u.waitingForID[h.base] = append(u.waitingForID[h.base], index)
	return base, false, nil
}

// release names the object that was written last, and expands all that waited for it.
func (u *Unpacker) release(index int) error {
	type job struct {
		index int
		base  stored
	}
	for jobs := []job(nil); ; {
		id, err := u.hasher.ID()
		if err != nil {
			return err
		}
		made := u.entries[index].stored
		u.objects[id] = made
		for _, waiting := range slices.Concat(u.waitingForID[id], u.waitingForEntry[index]) {
			jobs = append(jobs, job{waiting, made})
		}
		delete(u.waitingForID, id)
		delete(u.waitingForEntry, index)
		if len(jobs) == 0 {
			return nil
		}
		if err := u.expand(jobs[0].index, jobs[0].base); err != nil {
			return err
		}
		index, jobs = jobs[0].index, jobs[1:]
	}
}

// expand replaces an entry's delta by its result.
func (u *Unpacker) expand(index int, base stored) error {
	if base.chain == maxChain {
		return gitobject.Invalid("a chain of deltas is longer than %d", maxChain)
	}
	u.delta.Reset(u.section(u.entries[index].stored))
	size, err := readDeltaSizes(u.delta, base.size)
	if err != nil {
		return err
	}
	if u.expanded += size; u.expanded > freeExpansion+packExpansion*u.scanner.input.count+baseExpansion*u.borrowed {
		return gitobject.Invalid("the pack's deltas expand to more than %d times its size", packExpansion)
	}
	source := u.section(base)
	// A large base for a small result would cost more than the limit above allows for.
	if base.size <= min(smallBase, baseExpansion*size) {
		if base != u.baseOf {
			u.base, u.baseOf = slices.Grow(u.base[:0], int(base.size))[:base.size], base
			if _, err := io.ReadFull(source, u.base); err != nil {
				return err
			}
		}
		source = io.NewSectionReader(bytes.NewReader(u.base), 0, base.size)
	}
	u.entries[index].stored = stored{start: u.spool.size(), size: size, kind: base.kind, chain: base.chain + 1}
	u.hasher.Start(base.kind, size)
	return applyDelta((*objectWriter)(u), size, u.delta, source, u.buf)
}

// objectWriter takes the content of an object.
type objectWriter Unpacker

func (w *objectWriter) Write(p []byte) (int, error) {
	if err := w.ctx.Err(); err != nil {
		return 0, err
	}
	_, _ = w.hasher.Write(p) // A hash never fails.
	return w.spool.Write(p)
}
