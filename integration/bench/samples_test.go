package bench

import (
	"fmt"
	"slices"
	"sync"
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

// median is in seconds, and zero if the cell is empty.
func (s *samples) median(row, column string) float64 {
	times := slices.Sorted(slices.Values(s.times[[2]string{row, column}]))
	if len(times) == 0 {
		return 0
	}
	return times[len(times)/2].Seconds()
}

// print shows the medians, and the first column's ratio to each of the others.
func (s *samples) print(title string) {
	s.printRatios(title, func(row string, column int) float64 {
		if column == 0 {
			return 0
		}
		return s.median(row, s.columns[0]) / s.median(row, s.columns[column])
	})
}

// printBesideFastest takes the last columns for peers, and shows each other's ratio to the fastest of them.
func (s *samples) printBesideFastest(title string, peers int) {
	ours := len(s.columns) - peers
	s.printRatios(title, func(row string, column int) (ratio float64) {
		for _, peer := range s.columns[ours:] {
			if column < ours {
				ratio = max(ratio, s.median(row, s.columns[column])/s.median(row, peer))
			}
		}
		return ratio
	})
}

// printRatios leaves out a ratio of zero.
func (s *samples) printRatios(title string, ratioOf func(row string, column int) float64) {
	fmt.Printf("\n%s\n", title)
	for _, row := range s.rows {
		line := fmt.Sprintf("  %-44s", row)
		for i, column := range s.columns {
			if s.median(row, column) == 0 {
				continue
			}
			if line += fmt.Sprintf("  %s %7.3f s", column, s.median(row, column)); ratioOf(row, i) != 0 {
				line += fmt.Sprintf(" (ratio %.2f)", ratioOf(row, i))
			}
		}
		fmt.Println(line)
	}
}
