package daemon

import (
	"os"
	"runtime"
	"runtime/debug"
	"time"
)

const (
	// gcPercent trades a little time for memory: the heap is mostly caches and inodes that stay.
	gcPercent = 50
	// gcDelay lets a mount of a cached version, and the first reads, go before the first collection.
	gcDelay = 50 * time.Millisecond
	// minProcs leaves processors free while threads wait for the kernel's next request.
	// With none free, Go's scheduler takes one back for every request.
	minProcs = 4
)

// tuneRuntime yields to the usual environment variables. It turns garbage collection off
// until resumeGC is called: readers wait for a start, and almost all that it allocates stays.
func tuneRuntime() (resumeGC func()) {
	percent := debug.SetGCPercent(-1)
	if os.Getenv("GOGC") == "" {
		percent = gcPercent
	}
	if os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) < minProcs {
		runtime.GOMAXPROCS(minProcs)
	}
	return func() { debug.SetGCPercent(percent) }
}
