package engine

import (
	"runtime"
	"sync"
	"sync/atomic"
)

const (
	// runLength is how many files are compared in one go. Neighbours share compressed blocks.
	runLength = 2048
	// minShared is how many names a directory needs to be worth handing over.
	minShared = 16
)

// crew spreads one round of a survey over the processors. Work goes to a surveyor
// that is idle, or else is done by the one that found it.
type crew struct {
	all     []*surveyor
	idle    chan *surveyor
	working sync.WaitGroup
	failure atomic.Pointer[error]
}

// surveyor is used by one goroutine at a time. It changes only the plans that it is
// walking, and keeps all else that it finds for the end of the round.
type surveyor struct {
	*survey
	crew *crew
	// children is a stack of copies of the listings that are being walked.
	children []child
	waiting  []candidate
	steps    int

	added []*dirPlan
	// undecided has the candidates that changed or are hard links.
	undecided []candidate
	goneLinks []*inode
	buf       []byte
}

// runCrew does work and all that it leads to.
func (s *survey) runCrew(work func(*surveyor)) ([]*surveyor, error) {
	c := &crew{idle: make(chan *surveyor, min(runtime.GOMAXPROCS(0), runtime.NumCPU()))}
	for range cap(c.idle) {
		w := &surveyor{survey: s, crew: c}
		c.all = append(c.all, w)
		c.idle <- w
	}
	c.handOver(work)
	c.working.Wait()
	if err := c.failure.Load(); err != nil {
		return nil, *err
	}
	return c.all, nil
}

// handOver reports false if nobody is idle.
func (c *crew) handOver(work func(*surveyor)) bool {
	select {
	case w := <-c.idle:
		c.working.Go(func() {
			work(w)
			w.judge(w.waiting)
			w.waiting = w.waiting[:0]
			c.idle <- w
		})
		return true
	default:
		return false
	}
}

func (c *crew) fail(err error) { c.failure.CompareAndSwap(nil, &err) }

// compareLater has file judged together with its neighbours.
func (w *surveyor) compareLater(file candidate) {
	if w.waiting = append(w.waiting, file); len(w.waiting) < runLength {
		return
	}
	if run := w.waiting; w.crew.handOver(func(other *surveyor) { other.judge(run) }) {
		w.waiting = make([]candidate, 0, runLength)
	} else {
		w.judge(run)
		w.waiting = run[:0]
	}
}

// pace is called for each step of work. Readers' requests need a processor too.
func (w *surveyor) pace() {
	if w.steps++; w.steps%64 == 0 {
		runtime.Gosched()
	}
}
