package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// limitGarbage has Go collect after a fixed amount of garbage, where it would let the heap double.
// A publisher's heap is mostly tables without pointers, which cost a collection next to nothing.
func limitGarbage() {
	const garbage, smallestHeap, leastPercent = 32 << 20, 8 << 20, 15
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(max(int(100*garbage/max(live[0].Value.Uint64(), smallestHeap)), leastPercent))
	runtime.AddCleanup(new(*byte), func(struct{}) { limitGarbage() }, struct{}{}) // After the next collection.
}
