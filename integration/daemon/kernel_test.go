package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

func describeUsage(path string, _ fs.FileMode) (string, error) {
	var st syscall.Stat_t
	err := syscall.Lstat(path, &st)
	if xattrs, _ := unix.Llistxattr(path, nil); xattrs > 0 {
		st.Blocks = 0 // The kernel's driver counts xattrs too.
	}
	return fmt.Sprintf("%d bytes in %d blocks", st.Size, st.Blocks), err
}

func TestImagesReadAsTheKernelReadsThem(t *testing.T) {
	testenv.NeedMounts(t)
	tree := EveryKindOfInode(t)
	for _, options := range []string{
		"-comp gzip", "-comp lzo", "-comp lz4", "-comp lz4 -Xhc -b 4k", "-comp xz", "-comp xz -Xbcj x86,arm -b 64k",
		"-comp zstd -Xcompression-level 3 -b 1M", "-comp lzo -Xalgorithm lzo1x_1 -always-use-fragments",
		"-comp lz4 -no-fragments -no-xattrs -no-exports -no-duplicates", "-noI -noD -noF -noX -no-sparse",
	} {
		t.Run(options, func(t *testing.T) {
			image := Mksquashfs(t, tree, strings.Fields(options)...)
			m, kernel := NewMount(t, image), testenv.LoopMount(t, image)
			m.Program = Binary // One reader at a time gives the race detector nothing to find.
			m.Start()
			ExpectSameTree(t, m.Dir, kernel)
			ExpectSame(t, DescribeTree(t, m.Dir, describeUsage, nil), DescribeTree(t, kernel, describeUsage, nil))
		})
	}
	t.Run("-comp lzma, which the kernel lacks", func(t *testing.T) {
		ExpectSameTree(t, MountSource(t, Mksquashfs(t, tree, "-comp", "lzma")).Dir, tree)
	})
}

func TestMountIsReadOnlyAndEnforcesPermissions(t *testing.T) {
	testenv.NeedMounts(t)
	tree := WriteTree(t, Files{"public": "p", "secret": "s", "closed/file": "f"})
	testenv.Check(t, os.Chmod(filepath.Join(tree, "secret"), 0o600))
	testenv.Check(t, os.Chmod(filepath.Join(tree, "closed"), 0o700))
	site := NewPlainMirror(t)
	site.Add("1", tree)
	m := MountSource(t, site.Dir)
	testenv.Check(t, os.Chmod(filepath.Dir(m.Dir), 0o755))

	var st syscall.Statfs_t
	testenv.Check(t, syscall.Statfs(m.Dir, &st))
	if want := int64(unix.ST_RDONLY | unix.ST_NOSUID | unix.ST_NODEV); st.Flags&want != want || st.Files != 5 || st.Blocks == 0 || st.Bavail != 0 {
		t.Errorf("statfs: %+v", st)
	}
	if err := os.WriteFile(m.Path("new"), nil, 0o644); err == nil || !strings.Contains(err.Error(), "read-only") {
		t.Errorf("writing: %v", err)
	}
	if got := asNobody(t, "cat", m.Path("public")); got.Stdout != "p" {
		t.Errorf("another user cannot read a public file: %+v", got)
	}
	denied := [][]string{{"cat", m.Path("secret")}, {"cat", m.Path("closed/file")}, {Binary, "sync", m.Dir}, {Binary, "pin", m.Dir}}
	testenv.Check(t, filepath.WalkDir(m.Cache, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			denied = append(denied, []string{"cat", path})
		}
		return err
	}))
	for _, args := range denied {
		if got := asNobody(t, args[0], args[1:]...); got.Code == 0 || !strings.Contains(got.Stderr, "ermission denied") {
			t.Errorf("another user ran %q: %+v", args, got)
		}
	}
}

func asNobody(t *testing.T, program string, args ...string) Outcome {
	cmd := Command(t, program, args...)
	cmd.Dir, cmd.Env = "/", []string{"LC_ALL=C"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	return Finish(t, cmd)
}

func TestWarmTreeIsReadWithoutTheDaemon(t *testing.T) {
	testenv.NeedMounts(t)
	m := MountSource(t, Mksquashfs(t, EveryKindOfInode(t), "-comp", "lz4"))
	pass := func() uint64 {
		DescribeTree(t, m.Dir, DescribeContent, nil)
		testenv.Run(t, "find", m.Dir, "-size", "+1")
		return m.Status().KernelRequests
	}
	if cold, warm := pass(), pass(); cold == 0 || warm != cold {
		t.Errorf("the first pass made %d requests and the second %d", cold, warm-cold)
	}
}

func TestWhatWorksOnALoopMountWorksHere(t *testing.T) {
	testenv.NeedMounts(t)
	image := Mksquashfs(t, EveryKindOfInode(t), "-comp", "lz4")
	m, kernel := MountSource(t, image), testenv.LoopMount(t, image)
	for name, use := range map[string]func(t *testing.T, dir string) string{
		"holes": findHoles, "two overlays": readThroughOverlays, "mapped owners": ownerThroughIDMap,
		"hidden attributes": func(t *testing.T, dir string) string {
			testenv.Check(t, os.Chmod(filepath.Dir(dir), 0o755))
			args := []string{"-h", "-m", "-", "--absolute-names", dir + "/link"}
			return fmt.Sprint(strings.Contains(testenv.Run(t, "getfattr", args...), "trusted"),
				strings.Contains(asNobody(t, "getfattr", args...).Stdout, "trusted"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			if want, got := use(t, kernel), use(t, m.Dir); got != want {
				t.Errorf("got %s, and from the kernel's driver %s", got, want)
			}
		})
	}
}

// findHoles returns where the first hole starts. Older kernels' drivers find none, so there it looks for zeros.
func findHoles(t *testing.T, dir string) string {
	const block = 128 << 10
	path := filepath.Join(dir, "sparse")
	var st syscall.Statfs_t
	if testenv.Check(t, syscall.Statfs(dir, &st)); st.Type == unix.SQUASHFS_MAGIC {
		return fmt.Sprint((len(strings.TrimRight(string(testenv.ReadFile(t, path)), "\x00"))/block + 1) * block)
	}
	f, err := os.Open(path)
	testenv.Check(t, err)
	defer f.Close()
	hole, err := f.Seek(0, unix.SEEK_HOLE)
	testenv.Check(t, err)
	return fmt.Sprint(hole)
}

// readThroughOverlays stacks as deep as the kernel allows, which FUSE's passthrough would forbid.
func readThroughOverlays(t *testing.T, dir string) string {
	for range 2 {
		above := t.TempDir()
		if err := syscall.Mount("overlay", above, "overlay", 0, "lowerdir="+t.TempDir()+":"+dir); err != nil {
			return err.Error()
		}
		t.Cleanup(func() { _ = syscall.Unmount(above, syscall.MNT_DETACH) })
		dir = above
	}
	return string(testenv.ReadFile(t, filepath.Join(dir, "suid")))
}

func ownerThroughIDMap(t *testing.T, dir string) string {
	var major, minor int
	_, _ = fmt.Sscanf(string(testenv.ReadFile(t, "/proc/sys/kernel/osrelease")), "%d.%d", &major, &minor)
	if major < 6 || major == 6 && minor < 12 {
		t.Skip("FUSE maps owners from Linux 6.12")
	}
	holder := Command(t, "sleep", "600")
	mapping := []syscall.SysProcIDMap{{ContainerID: 0, HostID: 100_000, Size: 80_000}}
	holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWUSER, UidMappings: mapping, GidMappings: mapping}
	testenv.Check(t, holder.Start())
	users, err := os.Open(fmt.Sprintf("/proc/%d/ns/user", holder.Process.Pid))
	testenv.Check(t, errors.Join(err, holder.Process.Kill()))
	_ = holder.Wait()
	defer users.Close()
	tree, err := unix.OpenTree(unix.AT_FDCWD, dir, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	testenv.Check(t, err)
	defer unix.Close(tree)
	testenv.Check(t, unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_IDMAP, Userns_fd: uint64(users.Fd())}))
	var st unix.Stat_t
	testenv.Check(t, unix.Fstatat(tree, "suid", &st, 0))
	return fmt.Sprint(st.Uid, st.Gid)
}
