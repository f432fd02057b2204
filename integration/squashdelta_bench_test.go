package integration

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// benchmarkApply uses upstream's delta, and its squashmerge, when both tools are on PATH.
func benchmarkApply(b *testing.B, c corpus) {
	old, next, out := c.image(b, c.tree(b, "day1"), "lzo"), c.image(b, c.tree(b, "day2"), "lzo"), filepath.Join(b.TempDir(), "out")
	maker, appliers := []string{binary, "delta", "make"}, [][]string{{binary, "delta", "apply"}}
	if _, err := exec.LookPath("squashdelta"); err == nil {
		maker, appliers = []string{"squashdelta"}, append(appliers, []string{"squashmerge"})
	}
	delta := c.once(b, filepath.Base(maker[0])+".sqdelta", func(path string) {
		testenv.Check(b, exec.Command(maker[0], append(maker[1:], old, next, path)...).Run())
	})
	var results samples
	var peaks []string
	for range setting("ROUNDS", 3) {
		peaks = nil
		for _, applier := range appliers {
			testenv.Check(b, os.RemoveAll(out))
			// A child's peak memory starts from its parent's, so a small one is put between.
			cmd := command(b, testenv.Tool(b, "time"), slices.Concat([]string{"-f", "%M", "-o", out + ".peak"}, applier, []string{old, delta, out})...)
			cmd.Stderr = io.Discard
			name := filepath.Base(applier[0])
			results.add("a day's delta", name, timed(func() { testenv.Check(b, cmd.Run()) }))
			testenv.Run(b, "cmp", out, next)
			kb, _ := strconv.Atoi(strings.TrimSpace(string(testenv.ReadFile(b, out+".peak"))))
			peaks = append(peaks, fmt.Sprintf("%s %d MB", name, kb/1000))
		}
	}
	results.print("Applying " + filepath.Base(delta) + " to the lzo image")
	fmt.Println("  peak memory:", strings.Join(peaks, ", "))
}
