package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// limitGarbage has Go collect once the garbage outweighs the heap's pointers, where it would let the
// whole heap double. That of a publication or an export is mostly tables without any, which cost
// a collection next to nothing.
func limitGarbage() {
	const leastGarbage, smallestHeap, leastPercent = 32 << 20, 8 << 20, 15
	if os.Getenv("GOGC") != "" {
		return
	}
	heap := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/heap:bytes"}}
	metrics.Read(heap)
	live, garbage := max(heap[0].Value.Uint64(), smallestHeap), max(heap[1].Value.Uint64(), leastGarbage)
	debug.SetGCPercent(max(int(100*garbage/live), leastPercent))
	runtime.AddCleanup(new(*byte), func(struct{}) { limitGarbage() }, struct{}{}) // After the next collection.
}
