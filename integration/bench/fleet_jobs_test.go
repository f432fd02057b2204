package bench

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// BenchmarkExport unpacks a deltapack mirror, and has unsquashfs unpack a zstd image of the
// same tree. An export is on the disk when it ends, so there the peer is followed by sync.
func BenchmarkExport(b *testing.B) {
	run := func(b *testing.B, c corpus, tree string) {
		site := c.once(b, filepath.Base(tree)+".deltapack", func(path string) {
			measure(b, Binary, "publish", tree, path, "--format", "deltapack", "--name", "bench", "--version", "1")
		})
		image := c.image(b, tree, "zstd")
		var results samples
		for range setting("ROUNDS", 3) {
			for _, target := range [][2]string{{"memory", testenv.Tmpfs(b, 4<<30)}, {"disk", b.TempDir()}} {
				out := target[1] + "/out"
				for _, command := range [][]string{
					{"deltafs", Binary, "export", site, out},
					{"unsquashfs", "sh", "-ec", `unsquashfs -q -n -d "$1" "$0"; sync -f "$1"`, image, out},
				} {
					var used expense
					testenv.Run(b, "sync", "-f", target[1])
					results.add("to "+target[0], command[0], Timed(func() { used = measure(b, command[1], command[2:]...) }))
					results.add("  processor time, to "+target[0], command[0], used.processor)
					testenv.Check(b, os.RemoveAll(out))
				}
			}
		}
		results.print("Exporting the " + filepath.Base(b.Name()))
	}
	b.Run("tree", func(b *testing.B) {
		c := openCorpus(b)
		run(b, c, c.tree(b, "day1"))
	})
	b.Run("software", func(b *testing.B) {
		c := corpus{dir: filepath.Join(cmp.Or(os.Getenv("DELTAFS_BENCH_DIR"), b.TempDir()), "software")}
		testenv.Check(b, os.MkdirAll(c.dir, 0o755))
		python := packagePairs[slices.IndexFunc(packagePairs, func(p packagePair) bool { return p.name == "python" })]
		run(b, c, python.unpack(b, c, 1))
	})
}

// BenchmarkReplicate copies a day's update, and divides the bytes that this moves by those
// of the files that publishing it added.
func BenchmarkReplicate(b *testing.B) {
	c, p, replica := openCorpus(b), newSignedPack(b), b.TempDir()
	replicate := func() (written int64) {
		p.Reset()
		said := Deltafs(b, "replicate", p.URL, replica, "--keyring", p.keyring, "--cache", p.cache, "--json").Stdout
		return Decode[struct {
			Bytes int64 `json:"bytes_written"`
		}](b, said).Bytes
	}
	p.publish(c.tree(b, "day1"))
	replicate()
	before := DescribeTree(b, p.Dir, DescribeContent, nil)
	p.publish(c.tree(b, "day2"))
	var added int64
	for name, description := range DescribeTree(b, p.Dir, DescribeContent, nil) {
		if info, err := os.Stat(filepath.Join(p.Dir, name)); err == nil && description != before[name] {
			added += info.Size()
		}
	}
	written := replicate()
	fmt.Printf("\nPublishing added %d bytes. Replicating fetched %d (ratio %.3f), and wrote %d (ratio %.3f)\n",
		added, p.Bytes(), float64(p.Bytes())/float64(added), written, float64(written)/float64(added))
}
