package bench

import (
	"cmp"
	"fmt"
	"os"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// BenchmarkOldProgram reads a mount while a program keeps the version before, beside the
// same mount once that has ended. It takes the trees of BenchmarkDeltapackUpdate, if given.
func BenchmarkOldProgram(b *testing.B) {
	c := openCorpus(b)
	days := []string{os.Getenv("DELTAFS_BENCH_OLD"), os.Getenv("DELTAFS_BENCH_NEW")}
	if days[0] == "" {
		days = []string{c.tree(b, "day1"), c.tree(b, "day2")}
	}
	server := mirror.New(b, b.TempDir())
	for i, day := range days {
		PublishDeltapack(b, day, server.Dir, i+1, "--format", cmp.Or(os.Getenv("DELTAFS_BENCH_FORMAT"), "deltapack"))
	}
	m := MountSource(b, server.URL, "--no-verify")
	server.Reset()
	fixed := m.Beside("--version", "1")
	fixed.Start()
	fmt.Printf("\nA second mount of the version before fetches %d bytes, %.2f%% of the tree\n",
		server.Bytes(), 100*float64(server.Bytes())/float64(bytesIn(b, days[0])))

	var results samples
	passes := func(column string) {
		for _, work := range []workload{statAll(b), readAll(b)} {
			work.run(m.Dir)
			results.add("warm "+work.name, column, Timed(func() { work.run(m.Dir) }))
		}
	}
	for range setting("ROUNDS", 3) {
		old := StartShell(b, Binary, "hold", m.Dir, "--version", "1", "--", "sh")
		passes("beside an old program")
		old.End()
		testenv.Eventually(b, "the old version to go", func() bool { return len(m.Status().OldVersions) == 0 })
		passes("alone")
	}
	results.print("Reading the new version")
}
