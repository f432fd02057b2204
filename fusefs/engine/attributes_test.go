package engine

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/acl"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

// denying gives every node but the root a list that denies one user.
type denying struct{ snapshot.Snapshot }

func (d denying) Xattrs(node snapshot.Node) ([]snapshot.Xattr, error) {
	attr, err := d.Stat(node)
	if node == d.Root() {
		return nil, err
	}
	list := acl.Of(uint32(attr.Mode)).With(acl.Entry{Tag: acl.User, ID: 1234})
	return []snapshot.Xattr{{Name: acl.AccessName, Value: list.Encode()}, {Name: "user.note", Value: []byte("kept")}}, err
}

func TestAccessControlListNarrowsTheModeAndIsNotShown(t *testing.T) {
	tree := memtree.New(files{"dir/file": "secret"})
	m := serveStepped(t, tree)
	modes := func() [2]os.FileMode {
		return [2]os.FileMode{m.stat("dir").Mode().Perm(), m.stat("dir/file").Mode().Perm()}
	}
	if got := modes(); got != [2]os.FileMode{0o755, 0o644} {
		t.Fatalf("without lists: %o", got)
	}
	m.settle(m.flip(m.drainFor(denying{tree})))
	if got := modes(); got != [2]os.FileMode{0o700, 0o600} {
		t.Errorf("with lists: %o", got)
	}
	file, names := filepath.Join(m.dir, "dir/file"), make([]byte, 100)
	if n, err := unix.Listxattr(file, names); err != nil || string(names[:n]) != "user.note\x00" {
		t.Errorf("the attributes are %q, %v", names[:max(n, 0)], err)
	}
	if _, err := unix.Getxattr(file, acl.AccessName, nil); !errors.Is(err, unix.EOPNOTSUPP) {
		t.Errorf("asking for the list: %v", err)
	}
}

func ctimeOf(t *testing.T, path string) time.Time {
	var st unix.Stat_t
	testenv.Check(t, unix.Lstat(path, &st))
	return time.Unix(st.Ctim.Unix())
}

func TestWhatASwitchChangedHasALaterCtime(t *testing.T) {
	k := newKeeper(t, "0")
	k.expect(0)
	stable := ctimeOf(t, k.path("stable/z"))
	for version := 1; version <= 3; version++ {
		before := time.Now()
		k.switchTo(version)
		after := time.Now()
		if version > 1 {
			k.restart()
		}
		for _, name := range []string{"version", "link", "growing", "target-" + stamp(version)} {
			if got := ctimeOf(t, k.path(name)); got.Before(before) || got.After(after) {
				t.Errorf("%s changed at %v, in a switch from %v to %v", name, got, before, after)
			}
		}
		if got := ctimeOf(t, k.path("stable/z")); !got.Equal(stable) {
			t.Errorf("an unchanged file's ctime went from %v to %v", stable, got)
		}
	}
}

func TestNewMountDatesItsFilesFromTheirArrival(t *testing.T) {
	arrived := time.Unix(1_750_000_000, 5)
	m := serveWith(t, Options{First: Generation{Snapshot: memtree.New(files{"file": ""}), Arrived: arrived}})
	if got := ctimeOf(t, filepath.Join(m.dir, "file")); !got.Equal(arrived) {
		t.Errorf("the ctime is %v", got)
	}
}
