package bench

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// script is a workload whose $0 is the mount, and whose $1 is an empty directory.
func script(b *testing.B, name, text string) workload {
	return workload{name, func(dir string) { testenv.Run(b, "bash", "-e", "-o", "pipefail", "-c", text, dir, b.TempDir()) }}
}

func listAll(b *testing.B) workload { return script(b, "ls -lR", `ls -lR "$0" >/dev/null`) }

// copyAll copies to memory that vanishes with its namespace, so that no disk is timed.
func copyAll(b *testing.B, command string) workload {
	return script(b, command, fmt.Sprintf(`unshare -m sh -ec 'mount -t tmpfs tmpfs "$1"; %s "$0/." "$1/copy"' "$0" "$1"`, command))
}

func searchTwice(b *testing.B) workload {
	const search = `{ grep -rF no-such-text "$0" || [ $? = 1 ]; }`
	return script(b, "two grep -r at once", search+" & "+search+"; wait $!")
}

// BenchmarkTools runs everyday programs on a mount, and on the kernel's EROFS and SquashFS.
func BenchmarkTools(b *testing.B) {
	c := openCorpus(b)
	testenv.Tool(b, "rsync")
	b.Run("tree", func(b *testing.B) {
		tree := c.tree(b, "day1")
		// Inode numbers and ctimes differ between the mounts, so git is to go by size and mtime.
		const git = `git -c core.checkStat=minimal -c core.trustctime=false -c safe.directory='*' --no-optional-locks --work-tree "$0" --git-dir `
		c.compareTools(b, "Everyday tools", tree, lz4hc,
			listAll(b), copyAll(b, "cp -a"), copyAll(b, "rsync -aX"), script(b, "du", `du -s "$0"`), searchTwice(b),
			script(b, "git status", git+c.repository(b, "day1.git", tree)+" status --short >/dev/null"))
	})
	b.Run("software", func(b *testing.B) {
		tree := c.once(b, "software", func(dir string) {
			measure(b, "sh", "-ec", `mkdir "$0"; cp -aL "$(go env GOROOT)" "$0/go"; cd /; cp -aL --parents usr/bin/python3 usr/lib/python3.* "$0"`, dir)
		})
		c.compareTools(b, "Programs that run from the mount", tree, lz4hc,
			script(b, "go build", `cd "$1"; GOROOT=$0/go GOTOOLCHAIN=local GOCACHE=$1 "$0/go/bin/go" build unicode/utf8 math/bits`),
			script(b, "python", `"$0/usr/bin/python3" -S -c 'import asyncio, email.message, json, unittest'`),
			copyAll(b, "cp -a"))
	})
	b.Run("large", func(b *testing.B) {
		size := setting("LARGE_MB", 1024) << 20
		tree := c.once(b, fmt.Sprint("random-", size>>20), func(path string) {
			measure(b, "sh", "-ec", `mkdir "$1"; head -c "$0" /dev/urandom >"$1/file"`, fmt.Sprint(size), path)
		})
		c.compareTools(b, fmt.Sprintf("A file of %d MiB of random bytes", size>>20), tree, nil,
			script(b, "read in order", `dd if="$0/file" of=/dev/null bs=128k`), readMapped(b, size), readPages(b, size))
	})
}

const pageSize = 4096

func onFile(b *testing.B, name string, work func(*os.File)) workload {
	return workload{name, func(dir string) {
		file, err := os.Open(filepath.Join(dir, "file"))
		testenv.Check(b, err)
		defer file.Close()
		work(file)
	}}
}

func readMapped(b *testing.B, size int) workload {
	return onFile(b, "read mapped", func(file *os.File) {
		mapped, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ, unix.MAP_SHARED)
		testenv.Check(b, err)
		sum := 0
		for at := 0; at < size; at += pageSize {
			sum += int(mapped[at])
		}
		if testenv.Check(b, unix.Munmap(mapped)); sum == 0 {
			b.Error("the file reads as zeros")
		}
	})
}

func readPages(b *testing.B, size int) workload {
	return onFile(b, "5,000 random reads", func(file *os.File) {
		page, random := make([]byte, pageSize), rand.New(rand.NewPCG(1, 1))
		for range 5000 {
			_, err := file.ReadAt(page, int64(random.IntN(size/pageSize)*pageSize))
			testenv.Check(b, err)
		}
	})
}

// published returns a mirror with tree as its only version.
func (c corpus) published(b *testing.B, tree, format string) string {
	return c.once(b, filepath.Base(tree)+"."+format, func(path string) {
		measure(b, Binary, "publish", tree, path, "--format", format, "--name", "bench", "--version", "1", "--accept", "lossy")
	})
}

var lz4hc = []string{"-zlz4hc"}

func (c corpus) kernelDrivers(b *testing.B, tree string, erofsOptions []string) []driver {
	erofs := c.once(b, filepath.Base(tree)+".erofs", func(path string) {
		measure(b, testenv.Tool(b, "mkfs.erofs"), append(erofsOptions, "--quiet", path, tree)...)
	})
	return []driver{
		peerDriver(b, "EROFS", "mount", "-t", "erofs", "-o", "loop,ro", erofs),
		peerDriver(b, "SquashFS", "mount", "-t", "squashfs", "-o", "loop,ro", c.image(b, tree, "zstd")),
	}
}

func (c corpus) compareTools(b *testing.B, title, tree string, erofsOptions []string, workloads ...workload) {
	compareToFastest(b, title, buildDrivers(b, c.published(b, tree, "deltapack")), c.kernelDrivers(b, tree, erofsOptions), workloads...)
}
