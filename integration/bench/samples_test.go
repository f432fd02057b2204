package bench

import (
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
)

// longestRead has some readers share out the calls of read for 0, 1, 2 and so on while work
// runs. Each pauses for a millisecond after a burst of calls.
func longestRead(readers, burst int, read func(i int), work func()) time.Duration {
	done, longest := make(chan struct{}), make([]time.Duration, readers)
	var group sync.WaitGroup
	for reader := range readers {
		group.Go(func() {
			for i := reader; ; {
				for range burst {
					longest[reader] = max(longest[reader], Timed(func() { read(i) }))
					i += readers
				}
				select {
				case <-done:
					return
				case <-time.After(time.Millisecond):
				}
			}
		})
	}
	work()
	close(done)
	group.Wait()
	return slices.Max(longest)
}

// samples gathers the times of each row and column, in the order of first use.
type samples struct {
	rows, columns []string
	times         map[[2]string][]time.Duration
}

func (s *samples) add(row, column string, took time.Duration) {
	if s.times == nil {
		s.times = map[[2]string][]time.Duration{}
	}
	if !slices.Contains(s.rows, row) {
		s.rows = append(s.rows, row)
	}
	if !slices.Contains(s.columns, column) {
		s.columns = append(s.columns, column)
	}
	s.times[[2]string{row, column}] = append(s.times[[2]string{row, column}], took)
}

// print shows the medians, and the first column's ratio to each of the others.
func (s *samples) print(title string) {
	fmt.Printf("\n%s\n", title)
	for _, row := range s.rows {
		line, ours := fmt.Sprintf("  %-44s", row), 0.0
		for i, column := range s.columns {
			times := slices.Sorted(slices.Values(s.times[[2]string{row, column}]))
			if len(times) == 0 {
				continue
			}
			median := times[len(times)/2].Seconds()
			line += fmt.Sprintf("  %s %7.3f s", column, median)
			if i == 0 {
				ours = median
			} else {
				line += fmt.Sprintf(" (ratio %.2f)", ours/median)
			}
		}
		fmt.Println(line)
	}
}

// childrenTime returns the processor time of the commands that work waits for.
func childrenTime(work func()) time.Duration {
	used := func() time.Duration {
		var usage syscall.Rusage
		_ = syscall.Getrusage(syscall.RUSAGE_CHILDREN, &usage)
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	before := used()
	work()
	return used() - before
}
