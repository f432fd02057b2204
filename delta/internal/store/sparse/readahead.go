package sparse

import "time"

const (
	// Guesses may add freeGuesses bytes, and then as many as readers have asked for.
	// That limit is lifted for a scan: a reader that has gone through scanRun bytes in
	// order, or readers who have asked for one part in scanShare of the file.
	freeGuesses = 256 << 10
	scanRun     = 4 << 20
	scanShare   = 4

	// A reader that has gone through sequentialRun bytes in order is followed by a
	// window of windowGrowth times what it has read, up to windowRequests requests.
	sequentialRun  = 192 << 10
	windowGrowth   = 4
	windowRequests = 4
	// runGap is how much a reader may skip and still count as sequential.
	runGap = 32 << 10

	// A miss fetches at least this share of the file, up to maxLeastFetch, since a
	// header is usually followed by a read of what it announces.
	leastFetchShare = 512
	maxLeastFetch   = 32 << 10

	// A burst of misses with no pause of burstPause is a program going through the
	// tree. Its later misses fetch their surroundings too, more each time.
	burstPause = time.Second
	// distantLatency is that of an origin where requests cost more than bytes do.
	distantLatency = 15 * time.Millisecond
	// usualSurroundings is their limit, except in a scan over a link that carries more.
	usualSurroundings = 512 << 10
	// minSample is the smallest reply whose speed means anything.
	minSample = 64 << 10
)

// growth says how the surroundings of a burst's misses grow.
type growth struct {
	exactMisses int
	first       int64
	doublings   int // For each further miss.
}

var (
	nearGrowth    = growth{exactMisses: 16, first: 32 << 10, doublings: 1}
	distantGrowth = growth{exactMisses: 6, first: 512 << 10, doublings: 3}
)

// markDemanded notes a read, and reports whether it is the first of some chunk.
func (f *File) markDemanded(s span) (first bool) {
	for chunk := s.start; chunk < s.end; chunk++ {
		if state := f.state(chunk); state&demanded == 0 {
			f.chunks[chunk].Or(uint64(demanded))
			first = true
			// What an earlier process stored says nothing of this one's guesses.
			if state&(stored|checked) != stored {
				f.asked.Add(int64(f.config.ChunkSize))
			}
		}
	}
	return first
}

// runBefore counts the chunks that were read in order up to a read. Being judged by
// the file alone, any number of sequential readers each have their own.
func (f *File) runBefore(read span) (run int) {
	limit, maxGap := f.chunksIn(scanRun), runGap/f.config.ChunkSize
	for chunk, gap := read.start-1, 0; chunk >= 0 && run < limit && gap <= maxGap; chunk-- {
		if f.state(chunk)&demanded != 0 {
			run, gap = run+1, 0
		} else {
			gap++
		}
	}
	return run
}

// plan returns what a read calls for, and how many chunks of that may be guesses.
// The caller holds the lock.
func (f *File) plan(read span) (wanted span, guesses int) {
	wanted, run := read, f.runBefore(read)
	scanning := run >= f.chunksIn(scanRun) || f.asked.Load() >= max(f.config.Size/scanShare, sequentialRun)
	longest := windowRequests * f.link.longestRequest()
	credit := 2*f.asked.Load() + freeGuesses - f.requested.Load()
	if scanning {
		credit = longest
	}
	if f.nextUnclaimed(read) < read.end {
		wanted, credit = f.surroundings(read, scanning), max(credit, f.leastFetch())
	}
	guesses = int(min(max(credit, 0), f.config.Quota.MaxGuess())) / f.config.ChunkSize
	if run >= max(2, f.chunksIn(sequentialRun)) {
		wanted.end = max(wanted.end, f.dueWindow(read, min(run*windowGrowth, f.chunksIn(longest)), guesses).end)
	}
	return wanted, guesses
}

func (f *File) leastFetch() int64 { return min(f.config.Size/leastFetchShare, maxLeastFetch) }

// dueWindow returns the chunks to read ahead of a read. It is empty until half of
// them are neither here nor on their way, so that requests stay large.
func (f *File) dueWindow(read span, chunks, guesses int) span {
	window := f.affordable(span{read.end, min(len(f.chunks), read.end+chunks)}, 1, &guesses)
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

// link is what replies have shown of the network. Its fields are zero until then.
type link struct {
	latency time.Duration // The shortest wait for a reply.
	rate    float64       // Of the latest large reply, in bytes a second.
}

func (l *link) observe(latency time.Duration, bytes int64, elapsed time.Duration) {
	if l.latency == 0 || latency < l.latency {
		l.latency = latency
	}
	if bytes >= minSample {
		l.rate = float64(bytes) / max(elapsed, time.Microsecond).Seconds()
	}
}

// longestRequest bounds one request for readers, and so the wait of those whose bytes
// come last in it.
func (l *link) longestRequest() int64 {
	const least, most, duration = 512 << 10, 8 << 20, 250 * time.Millisecond
	return min(max(int64(l.rate*duration.Seconds()), least), most)
}

// surroundings counts a miss and returns what to fetch for it. The caller holds
// the lock.
func (f *File) surroundings(read span, scanning bool) span {
	if time.Since(f.burst.last) > burstPause {
		f.burst.misses = 0
	}
	f.burst.misses++
	f.burst.last = time.Now()
	growth, limit := nearGrowth, int64(usualSurroundings)
	if f.link.latency >= distantLatency {
		growth = distantGrowth
		if scanning {
			// Bytes that take no longer than the requests they may save are worth the risk.
			limit = max(limit, int64(2*f.link.rate*f.link.latency.Seconds()))
		}
	}
	before, after := 0, int(f.leastFetch())/f.config.ChunkSize
	if later := f.burst.misses - growth.exactMisses; later > 0 {
		before = int(min(growth.first<<min((later-1)*growth.doublings, 16), limit)/2) / f.config.ChunkSize
		after = max(after, before)
	}
	// What does not fit at one end of the file is taken on the other side.
	length := min(before+1+after, len(f.chunks))
	start := min(max(0, read.start-before), len(f.chunks)-length)
	return span{start, max(read.end, start+length)}
}
