package vcdiff

import "slices"

// The matcher looks for the cheapest way through the target, as a shortest path.
// It follows a few diagonals at once, a diagonal being a distance between target
// and source. Going back to the diagonal of the last copy is cheap, because the
// same address again compresses to nearly nothing. That keeps it in step through
// tables in which one field of every record has changed.
//
// Costs are estimates in bits, after compression.
const (
	literalCost = 4
	resumeCost  = 12
	switchCost  = 52
)

const (
	unreachable = 1 << 30

	maxTracks = 6
	// A copy of longCopy bytes is taken without looking further.
	longCopy = 256
	// A track that has not been best for trackLife bytes is dropped.
	trackLife = 4096
	// maxRegion bounds the bytes whose way is still undecided.
	maxRegion = 1 << 16
)

// match is a copy of target[start:end] from source[start+diagonal:].
type match struct {
	start, end, diagonal int
}

// path is a way to some position: its last match, which may be empty, and literals.
type path struct {
	cost     int
	last     match
	previous int // in matcher.paths; negative if there is none
}

var noPath = path{cost: unreachable}

// track follows one diagonal.
type track struct {
	diagonal int
	copying  path // the best way here that is in the middle of a copy on the diagonal
	resting  path // the best way here whose last copy was on it
	lastBest int
}

type matcher struct {
	source []byte
	index  sourceIndex
	// Copies come from source[low:high].
	low, high int

	target  []byte
	matches []match
	tracks  []track
	start   int    // of the undecided region
	best    []path // for each position of that region, and its end
	paths   []path
}

// matchWindow returns the copies for the next window of the target, in order.
func (m *matcher) matchWindow(target []byte) []match {
	for i := range m.tracks {
		m.tracks[i].diagonal += len(m.target)
		m.tracks[i].lastBest = 0
	}
	m.target, m.matches = target, m.matches[:0]
	m.startRegion(0)
	for position := 0; position < len(target); {
		m.discover(position)
		best := m.step(position)
		position++
		switch last := best.last; {
		case last.end == position && last.end-last.start >= longCopy:
			position += commonPrefix(target[position:], m.source[position+last.diagonal:m.high])
			best.last.end = position
			m.decide(best, position)
		case position-m.start >= maxRegion:
			m.decide(best, position)
			position += m.skipRun(position)
		}
	}
	m.decide(m.best[len(m.best)-1], len(target))
	return m.matches
}

// skipRun passes over the rest of a run of one byte, which needs no copy.
func (m *matcher) skipRun(position int) int {
	n := commonPrefix(m.target[position-1:], m.target[position:])
	m.start += n
	return n
}

func (m *matcher) startRegion(position int) {
	empty := path{previous: -1}
	m.start, m.best, m.paths = position, append(m.best[:0], empty), m.paths[:0]
	for i := range m.tracks {
		t := &m.tracks[i]
		t.copying, t.resting = noPath, noPath
		if n := len(m.matches); n == 0 || m.matches[n-1].diagonal == t.diagonal {
			t.resting = empty
			if n > 0 {
				t.lastBest = m.matches[n-1].end
			}
		}
	}
}

// decide settles on the way p to a position.
func (m *matcher) decide(p path, position int) {
	first := len(m.matches)
	for ; p.previous >= 0; p = m.paths[p.previous] {
		m.matches = append(m.matches, p.last)
	}
	slices.Reverse(m.matches[first:])
	m.startRegion(position)
}

// open returns the way p, followed by the start of a copy.
func (m *matcher) open(p path, cost, position, diagonal int) path {
	m.paths = append(m.paths, p)
	return path{cost: p.cost + cost, last: match{position, position, diagonal}, previous: len(m.paths) - 1}
}

// discover starts a track where the index knows the bytes at position.
func (m *matcher) discover(position int) {
	if position+seedSize > len(m.target) {
		return
	}
	seed := m.target[position:][:seedSize]
	found, ok := m.index.find(seed)
	if !ok || found < m.low || found+seedSize > m.high {
		return
	}
	diagonal, stalest := found-position, 0
	for i := range m.tracks {
		if m.tracks[i].diagonal == diagonal {
			return
		}
		if m.tracks[i].resting.cost > m.tracks[stalest].resting.cost {
			stalest = i
		}
	}
	if commonPrefix(seed, m.source[found:]) < seedSize {
		return
	}
	start := position
	for start > m.start && position-start < longCopy && start+diagonal > m.low && m.target[start-1] == m.source[start-1+diagonal] {
		start--
	}
	t := track{diagonal: diagonal, lastBest: position, resting: noPath}
	t.copying = m.open(m.best[start-m.start], switchCost, start, diagonal)
	if len(m.tracks) < maxTracks {
		m.tracks = append(m.tracks, t)
	} else {
		m.tracks[stalest] = t
	}
}

// step moves every way past the byte at position, and returns the best.
func (m *matcher) step(position int) path {
	before := m.best[position-m.start]
	best, leader := before, -1
	best.cost += literalCost
	for i := range m.tracks {
		t := &m.tracks[i]
		m.follow(t, &before, position)
		if t.resting.cost <= best.cost {
			best, leader = t.resting, i
		}
	}
	if leader >= 0 && best.last.end > position {
		m.tracks[leader].lastBest = position
	}
	if position%trackLife == 0 {
		m.tracks = slices.DeleteFunc(m.tracks, func(t track) bool { return position-t.lastBest > trackLife })
	}
	m.best = append(m.best, best)
	return best
}

// follow moves one track past a byte. before is the best of all ways to that byte.
func (m *matcher) follow(t *track, before *path, position int) {
	from := position + t.diagonal
	if from < m.low || from >= m.high || m.source[from] != m.target[position] {
		t.copying.cost = unreachable
		t.resting.cost += literalCost
		return
	}
	resumed, switched := t.resting.cost+resumeCost, before.cost+switchCost
	if resumed < t.copying.cost && resumed <= switched {
		t.copying = m.open(t.resting, resumeCost, position, t.diagonal)
	} else if switched < t.copying.cost {
		t.copying = m.open(*before, switchCost, position, t.diagonal)
	}
	t.copying.last.end = position + 1
	if t.resting.cost += literalCost; t.copying.cost <= t.resting.cost {
		t.resting = t.copying
	}
}
