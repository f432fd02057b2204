package patch

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

const (
	// A copy must be this long to cost less than its bytes: nearCopy where the last one
	// left off, and about farCopy elsewhere.
	nearCopy, farCopy = 6, 16
	hashedBytes       = 8
	hashFactor        = 0x9e3779b97f4a7c15
	// A source over denseSource bytes is indexed at every sparseStep-th position only.
	denseSource, sparseStep = 256 << 10, 4
	maxCandidates           = 32
	// goodCopy ends the search for a longer one.
	goodCopy = 4096
)

// script is the content of a patch, or a part of it.
type script struct{ control, literals []byte }

// matcher writes a target as edits of a source. It keeps its tables from one use to the next.
type matcher struct {
	source []byte
	step   int
	shift  int
	// heads has, by hash, the last indexed position, and earlier leads on from each. Both
	// count in steps, from 1.
	heads, earlier []int32
}

type match struct{ at, from, length int }

func (m *matcher) hash(b []byte) uint64 {
	return binary.LittleEndian.Uint64(b) * hashFactor >> m.shift
}

func (m *matcher) index(source []byte) {
	m.source, m.step = source, 1
	if len(source) > denseSource {
		m.step = sparseStep
	}
	count := len(source)/m.step + 1
	width := bits.Len(uint(count))
	m.shift, m.heads, m.earlier = 64-width, slices.Grow(m.heads[:0], 1<<width)[:1<<width], append(slices.Grow(m.earlier[:0], count), 0)
	clear(m.heads)
	for from := 0; from+hashedBytes <= len(source); from += m.step {
		head := &m.heads[m.hash(source[from:])]
		m.earlier = append(m.earlier, *head)
		*head = int32(len(m.earlier) - 1)
	}
}

// extend returns the copy that has target[at] from source[from], and starts no earlier than floor.
func extend(source, target []byte, floor, at, from int) match {
	if from >= len(source) || source[from] != target[at] {
		return match{}
	}
	length := 1
	for at+length < len(target) && from+length < len(source) && source[from+length] == target[at+length] {
		length++
	}
	for at > floor && from > 0 && source[from-1] == target[at-1] {
		at, from, length = at-1, from-1, length+1
	}
	return match{at, from, length}
}

// jumpCost is how much longer than nearCopy a copy must be to pay for its offset.
func jumpCost(offset int) int {
	const usualBits = 13
	return farCopy - nearCopy + (bits.Len(uint(max(offset, -offset)))-usualBits)/2
}

// best returns the best copy that covers target[at], if any is worth its cost. The last
// copy ended at done in the target and at resume in the source.
func (m *matcher) best(target []byte, done, resume, at int) (best match) {
	needed := nearCopy
	consider := func(from, surcharge int) {
		if found := extend(m.source, target, done, at, from); found.length-surcharge >= needed {
			best, needed = found, found.length-surcharge+1
		}
	}
	consider(resume+at-done, 0)
	consider(resume, 0)
	if at+hashedBytes > len(target) {
		return best
	}
	candidate := m.heads[m.hash(target[at:])]
	for range maxCandidates {
		if candidate == 0 || best.length >= goodCopy {
			break
		}
		from := int(candidate-1) * m.step
		consider(from, jumpCost(from-resume))
		candidate = m.earlier[candidate]
	}
	return best
}

// edits returns s with the edits that make target from source.
func (m *matcher) edits(s script, source, target []byte) script {
	m.index(source)
	done, resume := 0, 0
	for at := 0; at < len(target) && len(source) > 0; at++ {
		found := m.best(target, done, resume, at)
		if found.length == 0 {
			continue
		}
		s.literals = append(s.literals, target[done:found.at]...)
		s.control = object.AppendNumbers(s.control, uint64(found.at-done), uint64(found.length))
		s.control = binary.AppendVarint(s.control, int64(found.from-resume))
		done, resume = found.at+found.length, found.from+found.length
		at = done - 1
	}
	s.literals = append(s.literals, target[done:]...)
	s.control = object.AppendNumbers(s.control, uint64(len(target)-done), 0)
	return s
}

// applyEdits appends to target what the next edits make of source. A fault shows in one of the decoders.
func applyEdits(target, source []byte, control, literals *object.Decoder) []byte {
	for resume := int64(0); ; {
		target = append(target, literals.Take(int(control.Int(int64(maxText-len(target)))))...)
		length := control.Int(int64(min(len(source), maxText-len(target))))
		if length == 0 {
			return target
		}
		from := resume + control.Signed()
		if from < 0 || from > int64(len(source))-length {
			control.Require(false)
			return target
		}
		target, resume = append(target, source[from:from+length]...), from+length
	}
}
