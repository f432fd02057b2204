package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"
)

// benchmarkSwitch moves a fully cached mount to and fro between two kept versions.
func benchmarkSwitch(b *testing.B, m *mount, title string, names []string) {
	first := m.Status().Version
	versions := [2]string{first, m.Sync().Version}
	pass := readAll(b).run
	var results samples
	pass(m.Dir)
	before := m.Status().KernelInvalidations
	rounds := setting("ROUNDS", 3)
	for round := range rounds {
		results.add("a warm pass", "deltafs", timed(func() { pass(m.Dir) }))
		stall := longestRead(m.Dir, names, func() {
			results.add("the switch", "deltafs", timed(func() { deltafs(b, "pin", m.Dir, versions[round%2]) }))
		})
		results.add("longest read during the switch", "deltafs", stall)
		results.add("the next pass", "deltafs", timed(func() { pass(m.Dir) }))
	}
	results.print(title)
	status := m.Status()
	fmt.Printf("  %d kernel calls a switch; the daemon's peak is %d MB\n",
		(status.KernelInvalidations-before)/uint64(rounds), memoryKB(b, status.PID, "VmHWM")/1000)
}

// longestRead reads random files, some thousands a second, while work runs.
func longestRead(dir string, names []string, work func()) (longest time.Duration) {
	done := make(chan struct{})
	var reader sync.WaitGroup
	reader.Go(func() {
		for i := 0; ; i++ {
			longest = max(longest, timed(func() { _, _ = os.ReadFile(filepath.Join(dir, names[i%len(names)])) }))
			if i%10 == 0 {
				select {
				case <-done:
					return
				case <-time.After(time.Millisecond):
				}
			}
		}
	})
	work()
	close(done)
	reader.Wait()
	return longest
}
