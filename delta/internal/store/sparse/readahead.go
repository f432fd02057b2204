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

	// A miss fetches at least this share of the file, up to maxLeastFetch, since a
	// header is usually followed by a read of what it announces.
	leastFetchShare = 512
	maxLeastFetch   = 32 << 10

	// A burst of misses with no pause of burstPause is a program going through the
	// tree. Its later misses fetch their surroundings too, more each time.
	burstPause = time.Second
	// distantLatency is that of an origin where requests cost more than bytes do.
	distantLatency = 15 * time.Millisecond
	// usualSurroundings is their limit, unless the link carries more in a round trip.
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
func (f *File) surroundings(read span) span {
	if time.Since(f.burst.last) > burstPause {
		f.burst.misses = 0
	}
	f.burst.misses++
	f.burst.last = time.Now()
	growth, limit := nearGrowth, int64(usualSurroundings)
	if f.link.latency >= distantLatency {
		// Bytes that take no longer than the requests they may save are worth the risk.
		growth, limit = distantGrowth, max(limit, min(int64(2*f.link.rate*f.link.latency.Seconds()), maxWindow))
	}
	before, after := 0, int(min(f.config.Size/leastFetchShare, maxLeastFetch))/f.config.ChunkSize
	if later := f.burst.misses - growth.exactMisses; later > 0 {
		before = int(min(growth.first<<min((later-1)*growth.doublings, 16), limit)/2) / f.config.ChunkSize
		after = max(after, before)
	}
	// What does not fit at one end of the file is taken on the other side.
	length := min(before+1+after, len(f.chunks))
	start := min(max(0, read.start-before), len(f.chunks)-length)
	return span{start, max(read.end, start+length)}
}
