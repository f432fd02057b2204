package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
)

func benchmarkSwitches(b *testing.B, c corpus, names []string) {
	images := func(b *testing.B, codec, rebuild, title string) {
		site := NewPlainMirror(b)
		site.AddImage("1", c.image(b, c.tree(b, "day1"), codec))
		mounts := builds(b, site.Dir, "--rebuild", rebuild)
		site.AddImage("2", c.image(b, c.tree(b, "day2"), codec))
		benchmarkSwitch(b, mounts, "Switching "+codec+" images made by mksquashfs, "+title, names)
	}
	eachCodec(b, func(b *testing.B, codec string) { images(b, codec, "never", "downloaded") })
	b.Run("rebuilt", func(b *testing.B) { images(b, "xz", "always", "rebuilt") })
	for _, format := range []string{"squashdelta", "dsync"} {
		b.Run(format, func(b *testing.B) {
			site := b.TempDir()
			Deltafs(b, "publish", c.tree(b, "day1"), site, "--format", format, "--name", "bench", "--version", "1")
			mounts := builds(b, site)
			Deltafs(b, "publish", c.tree(b, "day2"), site, "--format", format, "--name", "bench", "--version", "2")
			benchmarkSwitch(b, mounts, "Switching on a "+format+" mirror published by deltafs", names)
		})
	}
}

func benchmarkSwitch(b *testing.B, mounts []*Mount, title string, names []string) {
	var results samples
	var notes string
	for i, m := range mounts {
		notes += timeSwitches(b, m, names, buildNames[i], &results)
		m.Unmount()
	}
	results.print(title)
	fmt.Print(notes)
}

// timeSwitches moves a fully cached mount to and fro between two kept versions. Only the
// first switch compares them; the others return to the version that the mount has just left.
func timeSwitches(b *testing.B, m *Mount, names []string, build string, results *samples) (note string) {
	versions := [2]string{m.Status().Version}
	results.add("the sync, with nothing cached", build, Timed(func() { versions[1] = m.Sync().Version }))
	pass := readAll(b).run
	pass(m.Dir)
	before := m.Status().KernelInvalidations
	readCached := func(i int) { _, _ = os.ReadFile(filepath.Join(m.Dir, names[i%len(names)])) }
	rounds := 1 + setting("ROUNDS", 3)
	for round := range rounds {
		kind := "switching back"
		if round == 0 {
			kind = "the first switch"
		}
		results.add("a warm pass", build, Timed(func() { pass(m.Dir) }))
		stall := longestRead(1, 10, readCached, func() {
			results.add(kind, build, Timed(func() { Deltafs(b, "pin", m.Dir, versions[round%2]) }))
		})
		results.add("longest read during the switch", build, stall)
		results.add("the next pass", build, Timed(func() { pass(m.Dir) }))
	}
	status := m.Status()
	return fmt.Sprintf("  %s makes %d kernel calls a switch, and peaks at %d MB\n", build,
		(status.KernelInvalidations-before)/uint64(rounds), MemoryKB(b, status.PID, "VmHWM")/1000)
}
