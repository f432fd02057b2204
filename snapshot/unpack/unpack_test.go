package unpack

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

// awkwardTree has a node of each kind that tar holds, and each kind of attribute.
func awkwardTree(t *testing.T) string {
	if os.Geteuid() != 0 {
		testenv.Missing(t, "root")
	}
	dir := t.TempDir()
	for i := range 600 {
		testenv.WriteFile(t, fmt.Sprintf("%s/many/%d", dir, i), bytes.Repeat([]byte{byte(i)}, i*i))
	}
	testenv.WriteFile(t, dir+"/caf\xe9\n/"+strings.Repeat("n", 255), []byte("long"))
	testenv.Run(t, "sh", "-ec", `cd "$0"
		echo a >setuid; chown 12:34 setuid; chmod 6750 setuid; setfattr -n user.a -v 0x00ff setuid; setfattr -n trusted.b setuid
		mkdir closed; echo b >closed/file; ln closed/file link; ln -s /etc/passwd out; chown -h 12:34 out; chmod 500 closed
		mkfifo fifo; mknod device c 240 300; ln device device2
		echo c >listed; setfacl -m u:12:-,g:34:rw listed; setfacl -m d:u:12:r many; chmod 751 .
		touch -h -d @-5 out; touch -d @5000000000 fifo`, dir)
	return dir
}

func open(t *testing.T, dir string) snapshot.Snapshot {
	tree, err := dirtree.Open(dir)
	testenv.Check(t, err)
	return tree
}

func expectSame(t *testing.T, got, want snapshot.Snapshot) {
	t.Helper()
	testenv.Check(t, snapshot.Diff(want, got, func(change snapshot.Change) error { return fmt.Errorf("%q is %s", change.Path, change.Kind) }))
	testenv.Check(t, snapshot.Walk(want, want.Root(), func(path string, _ snapshot.Node, attr snapshot.Attr) error {
		node, _ := snapshot.Resolve(got, path)
		if other, _ := got.Stat(node); other.Mtime != attr.Mtime || other.Nlink != attr.Nlink {
			t.Errorf("%q has %+v, want %+v", path, other, attr)
		}
		return nil
	}))
}

func noWarning(t *testing.T) func(string) { return func(message string) { t.Error(message) } }

func noProgress(_, _ int64) {}

func TestDirectoryIsTheTree(t *testing.T) {
	tree, parent := open(t, awkwardTree(t)), t.TempDir()
	testenv.Run(t, "sh", "-ec", `chgrp 56 "$0"; chmod g+s "$0"; setfacl -m d:u:78:rwx "$0"`, parent)
	testenv.Check(t, Directory(t.Context(), tree, parent+"/out", noWarning(t), noProgress))
	expectSame(t, open(t, parent+"/out"), tree)
}

func TestTarIsTheTreeToOtherReaders(t *testing.T) {
	tree, path := open(t, awkwardTree(t)), filepath.Join(t.TempDir(), "tree.tar")
	var archive, again bytes.Buffer
	testenv.Check(t, errors.Join(Tar(t.Context(), tree, &archive, noWarning(t)), Tar(t.Context(), tree, &again, noWarning(t))))
	if !bytes.Equal(archive.Bytes(), again.Bytes()) {
		t.Error("one tree gives two archives")
	}
	testenv.WriteFile(t, path, archive.Bytes())
	whole, plain := t.TempDir(), t.TempDir()
	testenv.Run(t, "tar", "-xpf", path, "--acls", "--xattrs", "--xattrs-include=*", "--warning=none", "-C", whole)
	expectSame(t, open(t, whole), tree)
	testenv.Run(t, "tar", "-xpf", path, "--warning=none", "-C", plain)
	if info, err := os.Stat(plain + "/listed"); err != nil || info.Mode() != 0o600 {
		t.Errorf("without its ACL, a file that one user may not read is %v, %v", info, err)
	}
}

func TestAnotherUserWidensNothing(t *testing.T) {
	original, parent, image := awkwardTree(t), t.TempDir(), filepath.Join(t.TempDir(), "image")
	testenv.Check(t, errors.Join(os.Chmod(filepath.Dir(parent), 0o755), os.Chown(parent, 50, 50)))
	tree, done, warnings := imageOf(t, original, image), make(chan error), ""
	go func() {
		runtime.LockOSThread() // The thread, which alone changes its user, ends with the goroutine.
		_, _ = unix.Setfsgid(50), unix.Setfsuid(50)
		w := &dirWriter{source: &source{Snapshot: tree}, progress: noProgress, dir: parent, uid: 50, gid: 50}
		w.root, _ = unix.Open(parent, unix.O_DIRECTORY, 0)
		err := w.walk(t.Context(), func(e *entry) error {
			switch e.makeParent = func() error { return nil }; e.path {
			case "setuid":
				return w.write(e, &partial{}, 0, []byte("a\n"))
			case "device":
				return w.createOther(e)
			}
			return nil
		})
		err = errors.Join(err, unix.Close(w.root))
		w.lost.report(func(message string) { warnings += message + "\n" })
		done <- err
	}()
	testenv.Check(t, <-done)
	if info, err := os.Stat(parent + "/setuid"); err != nil || info.Mode() != 0o700 {
		t.Errorf("got %v, %v", info, err)
	}
	for _, want := range []string{`devices, so they are left out: "device"`, `keeps them: "setuid"`} {
		if !strings.Contains(warnings, want) {
			t.Errorf("%q is not in:\n%s", want, warnings)
		}
	}
}

func imageOf(t *testing.T, dir, path string) snapshot.Snapshot {
	testenv.Run(t, "mksquashfs", dir, path, "-quiet", "-comp", "lz4")
	data := testenv.ReadFile(t, path)
	tree, err := squashfs.Open(bytes.NewReader(data), int64(len(data)))
	testenv.Check(t, err)
	return tree
}

func TestHolesStayHoles(t *testing.T) {
	dir, out := t.TempDir(), filepath.Join(t.TempDir(), "out")
	testenv.Run(t, "sh", "-ec", `cd "$0"; truncate -s 5M sparse; echo text >>sparse; truncate -s 20M sparse`, dir)
	testenv.Check(t, Directory(t.Context(), imageOf(t, dir, out+".sqfs"), out, noWarning(t), noProgress))
	testenv.Run(t, "cmp", dir+"/sparse", out+"/sparse")
	if info, _ := os.Stat(out + "/sparse"); info.Sys().(*syscall.Stat_t).Blocks*512 > 1<<20 {
		t.Errorf("it takes %d blocks", info.Sys().(*syscall.Stat_t).Blocks)
	}
}

// renamed shows the names of a tree under others.
type renamed struct {
	snapshot.Snapshot
	names map[string]string
}

func (r renamed) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	entries, err := r.Snapshot.ReadDir(dir)
	for i, e := range entries {
		if name, ok := r.names[e.Name]; ok {
			entries[i].Name = name
		}
	}
	return entries, err
}

func TestNoNameLeadsOutside(t *testing.T) {
	dir, outside := t.TempDir(), t.TempDir()
	testenv.WriteFile(t, dir+"/b/file", nil)
	testenv.Check(t, os.Symlink(outside, dir+"/a"))
	for _, name := range []string{"a", "a/sub", "..", "../" + filepath.Base(outside), outside, "."} {
		tree := renamed{open(t, dir), map[string]string{"b": name}}
		for _, err := range []error{Directory(t.Context(), tree, t.TempDir()+"/out", noWarning(t), noProgress), Tar(t.Context(), tree, io.Discard, noWarning(t))} {
			if err == nil || !strings.Contains(err.Error(), "invalid or repeated") {
				t.Errorf("%q: %v", name, err)
			}
		}
		if entries, _ := os.ReadDir(outside); len(entries) > 0 {
			t.Fatalf("%q leads outside", name)
		}
	}
}
