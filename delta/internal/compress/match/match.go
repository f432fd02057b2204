// Package match finds what a target can copy from a source.
//
// It looks for the cheapest way through the target, as a shortest path. It follows a few
// diagonals at once, a diagonal being a distance between target and source. Going on along
// a diagonal after some differing bytes is cheap. That keeps it in step through code whose
// addresses have moved, and through tables in which one field of every record has changed.
package match

import (
	"encoding/binary"
	"math"
	"math/bits"
	"slices"

	"github.com/deltafs/deltafs/internal/base/offheap"
)

// Copy says that the target has at At what the source has at From.
type Copy struct{ At, From, Length int }

// End returns the position in the target that follows the copy.
func (c Copy) End() int { return c.At + c.Length }

// Diagonal returns the distance from the target to the source.
func (c Copy) Diagonal() int { return c.From - c.At }

// Costs are estimates in bits, after compression.
type Costs struct {
	// Literal is for a byte that is not copied.
	Literal int32
	// Resume is for a copy on the diagonal of the last, and Return for one on a recent diagonal.
	Resume, Return int32
	// Any other copy costs Jump, and JumpBit for each bit of its distance from the last diagonal.
	Jump, JumpBit int32
	// Copies on a diagonal with up to MaxGap bytes between them become one, which is not exact.
	MaxGap int
}

const (
	unreachable = 1 << 30
	maxTracks   = 8
	// A track that has not led for trackLife steps is dropped.
	trackLife = 1024
	// The search passes over a copy of longCopy bytes on the best way.
	longCopy = 24
	// A new track may start up to maxLookBack bytes before the place where it was found.
	maxLookBack = 512
	// maxSteps bounds the bytes whose way is still undecided.
	maxSteps = 1 << 16
	// The index is slow to ask. Where the best way is in step, or has found no copy for
	// sparseAfter bytes, it is asked at only a few of each spotCheck steps.
	sparseAfter, spotCheck = 4096, 128
)

// leg is a part of a way: it follows one diagonal from start until the next leg starts.
type leg struct {
	start, diagonal int
	previous        int32
}

// way leads to some position. Its last leg is an index of Matcher.legs.
type way struct{ cost, leg int32 }

// track follows one diagonal.
type track struct {
	diagonal int
	copying  way // the best way here that is in the middle of a copy on the diagonal
	resting  way // the best way here whose last copy was on it
	// led is the step at which it was last the best, or was found.
	led    int
	hasLed bool
}

// Matcher searches one source. It is not safe for concurrent use.
type Matcher struct {
	costs  Costs
	whole  []byte
	index  index
	memory offheap.Arena

	// source is the part of the whole that starts at low. Diagonals are relative to it.
	source, target []byte
	low            int
	copies         []Copy
	tracks         []track
	// legs starts with the one that was current at the last decision.
	legs []leg
	// best has the best way to each position from floor up to the current one.
	best  []way
	floor int
	steps int
}

// New indexes a source, which must not change. The caller must call Close.
func New(source []byte, costs Costs) *Matcher {
	m := &Matcher{costs: costs, whole: source, legs: []leg{{}}}
	m.index = newIndex(source, &m.memory)
	return m
}

// Close frees the index.
func (m *Matcher) Close() { m.memory.Free() }

// Find returns the copies that make a target most cheaply, in order.
func Find(source, target []byte, costs Costs) []Copy {
	m := New(source, costs)
	defer m.Close()
	return m.Next(target, 0, len(source))
}

// Next is like [Find], for the next part of a long target, with copies from source[low:high]
// only. Its result is valid until the next call.
func (m *Matcher) Next(target []byte, low, high int) []Copy {
	diagonal := m.legs[0].diagonal + len(m.target) + m.low - low
	m.source, m.target, m.low, m.copies = m.whole[low:high], target, low, m.copies[:0]
	m.legs, m.best, m.floor = append(m.legs[:0], leg{diagonal: diagonal}), append(m.best[:0], way{}), 0
	m.tracks = append(m.tracks[:0], track{diagonal: diagonal, copying: way{cost: unreachable}, led: m.steps, hasLed: true})
	// The index is asked only where a seed has a byte that the best way cannot copy.
	margin := min(max(m.index.stride, 3), longCopy/2)
	for at, runEnd, lastRun := 0, 0, 0; at < len(target); {
		if runEnd-at <= margin && (m.steps%spotCheck < max(m.index.stride, shortSeed) || at-lastRun < sparseAfter && !m.inStep(at)) {
			m.discover(at)
		}
		copying := m.step(at)
		if at++; !copying {
			runEnd = at
		} else if runEnd = at + m.runAt(at, m.legs[m.current().leg].diagonal); runEnd-at >= shortSeed-1 {
			if lastRun = at; runEnd-at >= longCopy {
				m.skip(at, runEnd-margin)
				at = runEnd - margin
			}
		}
		if m.steps++; m.steps%trackLife == 0 {
			m.dropStale()
			if m.steps%maxSteps == 0 {
				m.decide(at)
			}
		}
	}
	m.decide(len(target))
	return m.copies
}

func (m *Matcher) current() way { return m.best[len(m.best)-1] }

// runAt returns how many bytes from a position on can be copied along a diagonal.
func (m *Matcher) runAt(at, diagonal int) int {
	if from := at + diagonal; from >= 0 && from < len(m.source) {
		return CommonPrefix(m.target[at:], m.source[from:])
	}
	return 0
}

// inStep reports whether the best way's diagonal has most of the next bytes.
func (m *Matcher) inStep(at int) bool {
	const ahead, few, low7, high = 32, 10, 0x7f7f7f7f7f7f7f7f, 0x8080808080808080
	from, differing := at+m.legs[m.current().leg].diagonal, 0
	if from < 0 || from+ahead > len(m.source) || at+ahead > len(m.target) {
		return false
	}
	for i := 0; i < ahead; i += 8 {
		x := binary.LittleEndian.Uint64(m.target[at+i:]) ^ binary.LittleEndian.Uint64(m.source[from+i:])
		differing += bits.OnesCount64((x&low7 + low7 | x) & high)
	}
	return differing <= few
}

func (m *Matcher) dropStale() {
	leading := m.legs[m.current().leg].diagonal
	m.tracks = slices.DeleteFunc(m.tracks, func(t track) bool { return m.steps-t.led > trackLife && t.diagonal != leading })
}

// skip passes over bytes that the best way copies. Other tracks keep up if they copy them too.
func (m *Matcher) skip(at, end int) {
	best := m.current()
	for i := range m.tracks {
		t := &m.tracks[i]
		if t.copying == best {
			continue
		}
		from := at + t.diagonal
		if t.copying.cost >= unreachable || from+end-at > len(m.source) || string(m.source[from:from+end-at]) != string(m.target[at:end]) {
			t.copying.cost, t.resting.cost = unreachable, unreachable
		}
	}
	m.best, m.floor = append(m.best[:0], best), end
}

// decide settles on the best way to a position.
func (m *Matcher) decide(at int) {
	last := m.current().leg
	order := []int32{last}
	for l := last; l != 0; {
		l = m.legs[l].previous
		order = append(order, l)
	}
	for i, l := range slices.Backward(order) {
		end := at
		if i > 0 {
			end = m.legs[order[i-1]].start
		}
		m.collect(m.legs[l], end)
	}
	diagonal := m.legs[last].diagonal
	m.legs, m.best, m.floor = append(m.legs[:0], leg{start: at, diagonal: diagonal}), append(m.best[:0], way{}), at
	for i := range m.tracks {
		t := &m.tracks[i]
		if t.copying, t.resting = (way{cost: unreachable}), (way{cost: unreachable}); t.diagonal == diagonal {
			t.copying, t.resting = way{}, way{}
		}
	}
}

// collect adds the copies of a leg that are worth their cost.
func (m *Matcher) collect(l leg, end int) {
	end = min(end, len(m.source)-l.diagonal)
	for at := max(l.start, -l.diagonal); at < end; at++ {
		if m.target[at] != m.source[at+l.diagonal] {
			continue
		}
		c := Copy{at, at + l.diagonal + m.low, CommonPrefix(m.target[at:end], m.source[at+l.diagonal:])}
		gap, last := math.MaxInt, len(m.copies)-1
		if last >= 0 && m.copies[last].Diagonal() == c.Diagonal() {
			gap = at - m.copies[last].End()
		}
		switch {
		case gap > 0 && c.Length <= int(m.costs.Resume/m.costs.Literal):
		case gap <= m.costs.MaxGap:
			m.copies[last].Length += gap + c.Length
		default:
			m.copies = append(m.copies, c)
		}
		at += c.Length
	}
}

// switchCost is that of going from a way to a track.
func (m *Matcher) switchCost(from way, t *track) int32 {
	if t.hasLed {
		return m.costs.Return
	}
	distance := t.diagonal - m.legs[from.leg].diagonal
	return m.costs.Jump + m.costs.JumpBit*int32(bits.Len(uint(max(distance, -distance))))
}

// open returns a way that goes on from another with a new leg.
func (m *Matcher) open(from way, cost int32, at, diagonal int) way {
	m.legs = append(m.legs, leg{at, diagonal, from.leg})
	return way{cost, int32(len(m.legs) - 1)}
}

// discover starts tracks where the index knows the bytes at a position.
func (m *Matcher) discover(at int) {
	var room [ways + 1]int
candidates:
	for _, found := range m.index.find(room[:0], m.target[at:]) {
		from := found - m.low
		for i := range m.tracks {
			if m.tracks[i].diagonal == from-at {
				continue candidates
			}
		}
		if from >= 0 && from+shortSeed <= len(m.source) && [shortSeed]byte(m.source[from:]) == [shortSeed]byte(m.target[at:]) {
			m.addTrack(at, from-at)
		}
	}
}

func (m *Matcher) addTrack(at, diagonal int) {
	t := track{diagonal: diagonal, led: m.steps, resting: way{cost: unreachable}}
	start, cost := m.lookBack(at, diagonal)
	from := m.best[start-m.floor]
	t.copying = m.open(from, cost+m.switchCost(from, &t), start, diagonal)
	if len(m.tracks) < maxTracks {
		m.tracks = append(m.tracks, t)
		return
	}
	// The one to go is the furthest from leading, but those that have led may do so again.
	worst, worstCost, limit := 0, int32(-1), m.current().cost+4*m.costs.Jump
	for i := range m.tracks {
		other := &m.tracks[i]
		cost := min(other.copying.cost, other.resting.cost, limit)
		if other.hasLed {
			cost -= 3*m.costs.Jump - int32(min(m.steps-other.led, trackLife)/32)
		}
		if cost > worstCost && other.resting != m.current() {
			worst, worstCost = i, cost
		}
	}
	m.tracks[worst] = t
}

// lookBack returns the best place to join a diagonal on which a copy starts at a position,
// and the cost of that way up to the position, without that of joining.
func (m *Matcher) lookBack(at, diagonal int) (start int, cost int32) {
	start, cost = at, m.current().cost
	spent, copying := int32(0), true
	for i := at - 1; i >= max(m.floor, at-maxLookBack, -diagonal); i-- {
		same := m.target[i] == m.source[i+diagonal]
		if !same {
			if spent += m.costs.Literal; copying {
				spent += m.costs.Resume
			}
		}
		copying = same
		if total := m.best[i-m.floor].cost + spent; same && total < cost {
			start, cost = i, total
		} else if total > cost+m.costs.Jump {
			break
		}
	}
	return start, cost
}

// step moves every way past the byte at a position, and reports whether the best copies it.
func (m *Matcher) step(at int) (copying bool) {
	before, b, source, costs := m.current(), m.target[at], m.source, &m.costs
	best, leader := way{before.cost + costs.Literal, before.leg}, -1
	for i := range m.tracks {
		t := &m.tracks[i]
		resumed := t.resting.cost + costs.Resume
		t.resting.cost += costs.Literal
		if from := uint(at + t.diagonal); from >= uint(len(source)) || source[from] != b {
			t.copying.cost = unreachable
			continue
		}
		if resumed < t.copying.cost {
			t.copying = way{resumed, t.resting.leg}
		}
		if before.cost+costs.Return < t.copying.cost {
			if cost := before.cost + m.switchCost(before, t); cost < t.copying.cost {
				t.copying = m.open(before, cost, at, t.diagonal)
			}
		}
		if t.copying.cost <= t.resting.cost {
			t.resting = t.copying
		}
		if t.copying.cost < best.cost || t.copying.cost == best.cost && t.copying.leg == before.leg {
			best, leader = t.copying, i
		}
	}
	if m.best = append(m.best, best); leader >= 0 {
		m.tracks[leader].led, m.tracks[leader].hasLed = m.steps, true
	}
	return leader >= 0
}
