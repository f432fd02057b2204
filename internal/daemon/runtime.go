package daemon

import (
	"os"
	"runtime"
	"runtime/debug"
)

const (
	// gcPercent trades a little time for memory: the heap is mostly caches and inodes that stay.
	gcPercent = 50
	// minProcs leaves processors free while threads wait for the kernel's next request.
	// With none free, Go's scheduler takes one back for every request.
	minProcs = 4
)

// tuneRuntime yields to the usual environment variables.
func tuneRuntime() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	if os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) < minProcs {
		runtime.GOMAXPROCS(minProcs)
	}
}
