package dsynclist

import (
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
)

// Full is the style of "dsync-flist --md5 --perm --rsync".
var Full = Style{MD5: true, Modes: true, BlockSize: 8192, Epoch: 1_700_000_000}

func noise(seed byte, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return string(data)
}

func writeTree(t testing.TB, files, links map[string]string) string {
	root := t.TempDir()
	for name, content := range files {
		testenv.WriteFile(t, filepath.Join(root, name), []byte(content))
	}
	for name, target := range links {
		testenv.Check(t, os.Symlink(target, filepath.Join(root, name)))
	}
	return root
}

func setTime(t testing.TB, path string, seconds int64) {
	stamp := unix.NsecToTimeval(seconds * 1e9)
	testenv.Check(t, unix.Lutimes(path, []unix.Timeval{stamp, stamp}))
}

func setTimes(t testing.TB, root string) {
	testenv.Check(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		setTime(t, path, 1_600_000_000)
		return err
	}))
}

// Mirror makes version 1 or 2 of a tree, with its list in the Full style. Between them
// big.bin has an insertion, log.bin grows, moved.bin moves, mode and touched change only
// those, and same-stat changes only its content. Other names come, go or change type.
func Mirror(t testing.TB, version int) string {
	t.Helper()
	big, log := noise(1, 100_000), noise(2, 50_000)
	files := map[string]string{"README": "text", "mode": "m", "touched": "t", "a b#é?": "escaped"}
	links := map[string]string{"link": "README"}
	if version == 1 {
		files["big.bin"], files["log.bin"], files["old/moved.bin"] = big, log, noise(3, 30_000)
		files["same-stat"], files["to-dir"], files["to-file/inner"] = "one", "file", "inner"
	} else {
		files["big.bin"], files["log.bin"], files["new/moved.bin"] = big[:30_000]+"inserted"+big[30_000:], log+"more", noise(3, 30_000)
		files["same-stat"], files["to-dir/inner"], files["to-file"], links["link"] = "two", "inner", "file", "mode"
	}
	root := writeTree(t, files, links)
	if setTimes(t, root); version == 2 {
		testenv.Check(t, os.Chmod(filepath.Join(root, "mode"), 0o755))
		setTime(t, filepath.Join(root, "touched"), 1_800_000_000)
	}
	style := Full
	style.Epoch += int64(version)
	style.Write(t, root)
	return root
}

// EveryKind makes a tree with owners, devices and each kind of link. It needs root.
func EveryKind(t testing.TB) string {
	t.Helper()
	if os.Geteuid() != 0 {
		testenv.Missing(t, "root, to make devices and give owners")
	}
	parts := map[string]string{"first": "linked", "empty": "", "pool/part1": noise(4, 2048), "pool/part2": noise(5, 5000)}
	parts["image.bin"] = parts["pool/part1"] + noise(6, 300) + parts["pool/part2"]
	root := writeTree(t, parts, map[string]string{"part1": "pool/part1", "other": "pool/part2"})
	at := func(name string) string { return filepath.Join(root, name) }
	testenv.Check(t, os.Link(at("first"), at("pool/second")))
	testenv.Check(t, os.Mkdir(at("hollow"), 0o700))
	testenv.Check(t, unix.Mknod(at("null"), unix.S_IFCHR|0o600, int(unix.Mkdev(1, 3))))
	testenv.Check(t, unix.Mkfifo(at("pipe"), 0o600))
	for _, name := range []string{"first", "part1", "null"} {
		testenv.Check(t, os.Lchown(at(name), 1234, 4321))
	}
	setTimes(t, root)
	return root
}
