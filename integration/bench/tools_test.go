package bench

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// BenchmarkTools runs everyday programs on a deltapack mount, and on the kernel's EROFS and
// SquashFS. The peer is the faster of those two, so the higher ratio counts.
func BenchmarkTools(b *testing.B) {
	c := openCorpus(b)
	script := func(name, text string) workload {
		return workload{name, func(dir string) { testenv.Run(b, "bash", "-e", "-o", "pipefail", "-c", text, dir, b.TempDir()) }}
	}
	b.Run("tree", func(b *testing.B) {
		// Copies go to memory and vanish with their namespace, so that no disk is timed.
		const copying = `unshare -m sh -ec 'mount -t tmpfs tmpfs "$1"; %s "$0/." "$1"' "$0" "$1"`
		const searching = `{ grep -rF no-such-text "$0" || [ $? = 1 ]; }`
		compare(b, "Everyday tools", c.toolDrivers(b, c.tree(b, "day1"), "-zlz4hc"),
			script("ls -lR", `ls -lR "$0" >/dev/null`),
			script("cp -a", fmt.Sprintf(copying, "cp -a")),
			script("rsync -aX", fmt.Sprintf(copying, testenv.Tool(b, "rsync")+" -aX")),
			script("du", `du -s "$0"`),
			script("two grep -r at once", searching+" & "+searching+"; wait $!"))
	})
	b.Run("large", func(b *testing.B) {
		megabytes := setting("LARGE_MB", 1024)
		tree := c.once(b, fmt.Sprint("random-", megabytes), func(path string) {
			testenv.Check(b, os.Mkdir(path, 0o755))
			testenv.Run(b, "sh", "-c", `head -c "$0"M /dev/urandom >"$1/file"`, fmt.Sprint(megabytes), path)
		})
		compare(b, fmt.Sprintf("A file of %d MiB of random bytes", megabytes), c.toolDrivers(b, tree),
			script("read in order", `dd if="$0/file" of=/dev/null bs=128k`),
			workload{"5,000 random reads", func(dir string) {
				file, err := os.Open(filepath.Join(dir, "file"))
				testenv.Check(b, err)
				defer file.Close()
				page, random := make([]byte, 4096), rand.New(rand.NewPCG(1, 1))
				for range 5000 {
					_, err := file.ReadAt(page, int64(random.IntN(megabytes<<20/len(page))*len(page)))
					testenv.Check(b, err)
				}
			}})
	})
}

func (c corpus) toolDrivers(b *testing.B, tree string, erofsOptions ...string) []driver {
	name := filepath.Base(tree)
	site := c.once(b, name+".deltapack", func(path string) {
		measure(b, Binary, "publish", tree, path, "--format", "deltapack", "--name", "bench", "--version", "1")
	})
	erofs := c.once(b, name+".erofs", func(path string) {
		measure(b, testenv.Tool(b, "mkfs.erofs"), append(erofsOptions, "--quiet", path, tree)...)
	})
	return append(buildDrivers(b, site),
		peerDriver(b, "EROFS", "mount", "-t", "erofs", "-o", "loop,ro", erofs),
		peerDriver(b, "SquashFS", "mount", "-t", "squashfs", "-o", "loop,ro", c.image(b, tree, "zstd")))
}
