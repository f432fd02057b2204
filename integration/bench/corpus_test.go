package bench

import (
	"cmp"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
)

func setting(name string, fallback int) int {
	value, _ := strconv.Atoi(os.Getenv("DELTAFS_BENCH_" + name))
	return cmp.Or(value, fallback)
}

var imageOptions = map[string][]string{
	"lzo":  {"-comp", "lzo", "-Xcompression-level", "4", "-no-xattrs"},
	"zstd": {"-comp", "zstd", "-no-xattrs"},
	"xz":   {"-comp", "xz", "-no-xattrs"},
}

// corpus is two successive days of a tree, and what is made of them. It is kept
// between runs when DELTAFS_BENCH_DIR is set.
type corpus struct {
	dir string
	// own is a real tree, which takes the place of a generated one of so many files.
	own   string
	files int
}

func (c corpus) path(name string) string { return filepath.Join(c.dir, name) }

// once makes a part of the corpus unless it is there.
func (c corpus) once(b *testing.B, name string, make func(path string)) string {
	path := c.path(name)
	if _, err := os.Stat(path + ".done"); err != nil {
		testenv.Check(b, os.RemoveAll(path))
		make(path)
		testenv.WriteFile(b, path+".done", nil)
	}
	return path
}

func openCorpus(b *testing.B) corpus {
	testenv.NeedMounts(b)
	files, own := setting("FILES", gentree.GentooFiles), os.Getenv("DELTAFS_BENCH_TREE")
	label := fmt.Sprint(files)
	if own != "" {
		label = filepath.Base(own)
	}
	c := corpus{filepath.Join(cmp.Or(os.Getenv("DELTAFS_BENCH_DIR"), b.TempDir()), label), own, files}
	testenv.Check(b, os.MkdirAll(c.dir, 0o755))
	return c
}

// tree returns the directory of "day1" or "day2", in which 1% has changed.
func (c corpus) tree(b *testing.B, day string) string {
	return c.once(b, day, func(dir string) {
		if c.own == "" {
			tree, err := gentree.Generate(dir, c.files, 1)
			if testenv.Check(b, err); day == "day2" {
				testenv.Check(b, tree.NextDay(0.01))
			}
			return
		}
		if testenv.Run(b, "cp", "-aT", c.own, dir); day == "day2" {
			names := fileNames(b, dir)
			for _, name := range names[:len(names)/100+1] {
				path := filepath.Join(dir, name)
				testenv.WriteFile(b, path, append(testenv.ReadFile(b, path), "# edited\n"...))
			}
		}
	})
}

func (c corpus) image(b *testing.B, tree, codec string) string {
	return c.once(b, filepath.Base(tree)+"."+codec+".sqfs", func(path string) {
		cmd := exec.Command(testenv.Tool(b, "mksquashfs"), append([]string{tree, path, "-quiet", "-no-progress"}, imageOptions[codec]...)...)
		testenv.Check(b, cmd.Run())
	})
}

// fileNames returns a tree's regular files in a fixed random order.
func fileNames(b *testing.B, root string) (names []string) {
	testenv.Check(b, fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			names = append(names, name)
		}
		return err
	}))
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
	return names
}
