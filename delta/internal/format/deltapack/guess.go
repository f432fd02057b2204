package deltapack

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

const (
	// maxGuess bounds what one request fetches beyond the frame that a reader waits for.
	maxGuess = 4 << 20
	// A pack is divided into neighbourhoods of this size: what 100 Mbit/s carry in 30 ms.
	neighbourhood = 384 << 10
	// A miss continues a run if it lies at most runSlack frames after the run's end.
	runSlack = 1
	maxRuns  = 16
	// maxRemembered bounds the frames that are known to have been asked for.
	maxRemembered = 1 << 16
)

// guesser chooses the frames to fetch along with one that a reader has missed. A reader
// that is scanning gets ever more of what lies ahead. Any other gets the neighbours, but
// only as many bytes in all as have really been read. It is safe for concurrent use.
type guesser struct {
	limit  int64
	credit atomic.Int64
	mu     sync.Mutex
	asked  map[frameID]struct{}
	runs   []run // the latest last
}

// run is a stretch of a shelf in which misses have followed one another.
type run struct {
	kind object.Kind
	// next is the frame after what was fetched. At a pack's end it stands for any first frame.
	next      frameID
	atPackEnd bool
	// bytes counts the missed frames, and those that were read ahead.
	bytes int64
}

func newGuesser(limit int64) *guesser {
	return &guesser{limit: min(limit, maxGuess), asked: map[frameID]struct{}{}}
}

// earn is told of the bytes that readers have got.
func (g *guesser) earn(bytes int64) {
	if g.credit.Load() < g.limit {
		g.credit.Add(bytes)
	}
}

// remember keeps frames from being guessed again, and forget undoes that.
func (g *guesser) remember(frames []frameID) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.asked) >= maxRemembered {
		clear(g.asked)
	}
	for _, id := range frames {
		g.asked[id] = struct{}{}
	}
}

func (g *guesser) forget(frames []frameID) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, id := range frames {
		delete(g.asked, id)
	}
}

// around returns the frames to fetch with a missed one, in one stretch with it, and remembers them all.
func (g *guesser) around(kind object.Kind, missed frameID, table packfile.Table) (guesses []frameID) {
	defer func() { g.remember(append(guesses, missed)) }()
	g.mu.Lock()
	defer g.mu.Unlock()
	// take adds frames from a position on, and returns the next position and the bytes taken.
	take := func(position, step int, allowance int64, within func(packfile.Slot) bool) (_ int, taken int64) {
		for ; position >= 0 && position < len(table) && within(table[position]); position += step {
			if _, asked := g.asked[frameID{missed.pack, position}]; asked || taken+table[position].Size > allowance {
				break
			}
			guesses, taken = append(guesses, frameID{missed.pack, position}), taken+table[position].Size
		}
		return position, taken
	}
	r, own := g.takeRun(kind, missed), table[missed.position]
	next, ahead := take(missed.position+1, 1, min(r.bytes, g.limit), func(packfile.Slot) bool { return true })

	nearby := func(slot packfile.Slot) bool { return slot.Offset/neighbourhood == own.Offset/neighbourhood }
	credit := min(g.credit.Load(), g.limit-ahead)
	next, after := take(next, 1, credit, nearby)
	_, before := take(missed.position-1, -1, credit-after, nearby)
	g.credit.Add(-after - before)

	r.next, r.atPackEnd, r.bytes = frameID{missed.pack, next}, next == len(table), r.bytes+own.Size+ahead
	g.runs = append(g.runs[max(len(g.runs)+1-maxRuns, 0):], r)
	return guesses
}

// takeRun removes and returns the run that a miss continues, or a new one.
func (g *guesser) takeRun(kind object.Kind, missed frameID) run {
	for i, r := range g.runs {
		ahead := missed.position - r.next.position
		if r.kind == kind && (r.next.pack == missed.pack && ahead >= 0 && ahead <= runSlack || r.atPackEnd && missed.position == 0) {
			g.runs = slices.Delete(g.runs, i, i+1)
			return r
		}
	}
	return run{kind: kind}
}
