package sparse

import "time"

const (
	// A reader that has gone through sequentialRun bytes in order is followed by a
	// window of windowGrowth times what it has read, up to maxWindow.
	sequentialRun = 192 << 10
	windowGrowth  = 8
	maxWindow     = 32 << 20
	// runGap is how much a reader may skip and still count as sequential.
	runGap = 32 << 10

	// A burst of misses with no pause of burstPause is a program going through the
	// tree. After exactMisses, each fetches its surroundings too, twice as much at
	// every second miss, up to maxSurroundings.
	burstPause      = time.Second
	exactMisses     = 16
	minSurroundings = 64 << 10
	maxSurroundings = 512 << 10
)

// markDemanded notes a read, and reports whether it is the first of some chunk.
func (f *File) markDemanded(s span) (first bool) {
	for chunk := s.start; chunk < s.end; chunk++ {
		if f.state(chunk)&demanded == 0 {
			f.chunks[chunk].Or(uint64(demanded))
			first = true
		}
	}
	return first
}

// window returns what to read ahead of a read. It is judged by the chunks before
// that read, so any number of sequential readers each get their own.
func (f *File) window(read span) span {
	run, gap := 0, 0
	limit, maxGap := f.chunksIn(maxWindow/windowGrowth), runGap/f.config.ChunkSize
	for chunk := read.start - 1; chunk >= 0 && run < limit && gap <= maxGap; chunk-- {
		if f.state(chunk)&demanded != 0 {
			run, gap = run+1, 0
		} else {
			gap++
		}
	}
	if run < max(2, f.chunksIn(sequentialRun)) {
		return span{read.end, read.end}
	}
	return span{read.end, min(len(f.chunks), read.end+run*windowGrowth)}
}

// dueWindow is like window, but empty until half of it is neither here nor on its
// way, so that requests stay large. The caller holds the lock.
func (f *File) dueWindow(read span) span {
	window := f.window(read)
	for chunk := window.start; chunk < (window.start+window.end+1)/2; chunk++ {
		if f.unclaimed(chunk) {
			return window
		}
	}
	return span{read.end, read.end}
}

// burst counts misses that follow each other closely.
type burst struct {
	misses int
	last   time.Time
}

// surroundings counts a miss and returns what to fetch for it. The caller holds
// the lock.
func (f *File) surroundings(read span) span {
	if time.Since(f.burst.last) > burstPause {
		f.burst.misses = 0
	}
	f.burst.misses++
	f.burst.last = time.Now()
	if f.burst.misses <= exactMisses {
		return read
	}
	size := min(minSurroundings<<min((f.burst.misses-exactMisses)/2, 8), maxSurroundings)
	reach := size / 2 / f.config.ChunkSize
	return span{max(0, read.start-reach), min(len(f.chunks), read.end+reach)}
}
