package bench

import (
	"os"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// BenchmarkCommands times the commands on a mount that has two versions, and on its mirror.
func BenchmarkCommands(b *testing.B) {
	c := openCorpus(b)
	days, site := []string{c.tree(b, "day1"), c.tree(b, "day2")}, b.TempDir()
	PublishDeltapack(b, days[0], site, 1)
	m := MountSource(b, site)
	PublishDeltapack(b, days[1], site, 2)
	m.Sync()
	var results samples
	for range setting("ROUNDS", 3) {
		for _, command := range []string{
			"status DIR", "versions DIR", "diff DIR", "diff DIR --patch", "hold DIR -- true", "hold DIR --version 1 -- true",
			"sync DIR", "sync DIR --dry-run", "rollback DIR", "unpin DIR", "prefetch DIR", "verify DIR", "reload DIR", "cache CACHE",
			"export DIR OUT.tar", "versions SOURCE", "diff SOURCE", "verify SOURCE", "replicate SOURCE OUT",
			"publish SOURCE OUT", "publish --remove PATH COPY --name repo --version 3",
		} {
			out := b.TempDir()
			if strings.Contains(command, "COPY") {
				testenv.Run(b, "cp", "-aT", site, out)
			}
			args := strings.Fields(strings.NewReplacer("DIR", m.Dir, "CACHE", m.Cache, "SOURCE", site, "OUT", out+"/out", "COPY", out,
				"PATH", fileNames(b, days[1])[0]).Replace(command))
			results.add(command, "deltafs", Timed(func() { Deltafs(b, args...) }))
			testenv.Check(b, os.RemoveAll(out))
		}
		m.Sync()
	}
	results.print("Commands")
}
