package engine

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/deltafs/deltafs/internal/base/unixsock"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

// These tests stop a switch at the moments that readers hit only by chance.

// stepped is a mount that this process serves, and switches one step at a time.
type stepped struct {
	*FS
	t   *testing.T
	dir string
}

func serveStepped(t *testing.T, snap snapshot.Snapshot) stepped {
	return serveWith(t, Options{First: Generation{Snapshot: snap}})
}

func serveWith(t *testing.T, opts Options) stepped {
	testenv.NeedMounts(t)
	conn, err := Connect(t.TempDir(), MountOptions{})
	testenv.Check(t, err)
	fs, err := conn.Serve(opts)
	testenv.Check(t, err)
	conn.Probe()
	fs.switching.Lock()
	t.Cleanup(func() {
		fs.switching.Unlock()
		_ = syscall.Unmount(conn.dir, syscall.MNT_FORCE|syscall.MNT_DETACH)
		<-fs.Done()
		conn.Close()
	})
	return stepped{fs, t, conn.dir}
}

// drainFor does a switch up to the end of the drain.
func (m stepped) drainFor(next snapshot.Snapshot) *survey {
	s, err := startSurvey(m.tree, newVersion(Generation{Snapshot: next}, m.tree.current.serial+1))
	testenv.Check(m.t, err)
	testenv.Check(m.t, m.prepare(s))
	return s
}

func (m stepped) flip(s *survey) []changedDir {
	changed, err := m.reachFlip(s)
	testenv.Check(m.t, err)
	return changed
}

func freezeAndDraft(t *testing.T, s *survey) draft {
	testenv.Check(t, s.freeze())
	d, err := s.writeDraft(s.changedDirs())
	testenv.Check(t, err)
	return d
}

func (m stepped) names(dir string) []string {
	entries, err := os.ReadDir(filepath.Join(m.dir, dir))
	testenv.Check(m.t, err)
	var names []string
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

func (m stepped) read(name string) string {
	data, _ := os.ReadFile(filepath.Join(m.dir, name))
	return string(data)
}

func TestWhatIsReadDuringTheDrainIsGoneAtTheFlip(t *testing.T) {
	m := serveStepped(t, memtree.New(files{"d/edit": "old", "d/gone": "old", "late/edit": "old"}))
	look := func() string {
		return fmt.Sprint(m.names("d"), m.read("d/edit"), "-", m.read("d/gone"), "-", m.read("d/new"))
	}
	old := look()
	s := m.drainFor(memtree.New(files{"d/edit": "new", "d/new": "new", "late/edit": "new"}))
	if got := look() + m.read("late/edit"); got != old+"old" {
		t.Errorf("while draining: %s", got)
	}
	changed := m.flip(s)
	for _, when := range []string{"before", "after"} {
		if got := look() + m.read("late/edit"); got != "[edit new]new--newnew" {
			t.Errorf("%s settling: %s", when, got)
		}
		m.settle(changed)
	}
}

func TestListingThatIsReadOnlyDuringTheDrainIsGoneAfterSettling(t *testing.T) {
	m := serveStepped(t, memtree.New(files{"d/old": ""}))
	m.read("d/other")
	s := m.drainFor(memtree.New(files{"d/new": "", "d/old": ""}))
	m.names("d")
	m.settle(m.flip(s))
	if got := m.names("d"); !slices.Equal(got, []string{"new", "old"}) {
		t.Errorf("got %q", got)
	}
}

// The kernel's copy of a listing is filled from its first reply on. Here the drop comes before
// that reply is taken in, as it can when the reader is not scheduled.
func TestSlowReaderCannotCacheAnOldListing(t *testing.T) {
	m := serveStepped(t, memtree.New(files{"d/old": ""}))
	m.read("d/other")
	s := m.drainFor(memtree.New(files{"d/new": ""}))
	dir, err := os.Open(filepath.Join(m.dir, "d"))
	testenv.Check(t, err)
	defer dir.Close()
	_, err = dir.Readdirnames(1)
	testenv.Check(t, err)
	m.flip(s)
	m.settle(nil)
	_, err = dir.Readdirnames(0)
	if got := m.names("d"); err != nil || !slices.Equal(got, []string{"new"}) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestListingThatIsBegunWhileTheNotesAreWrittenIsKept(t *testing.T) {
	const count = 1000 // More than one reply holds.
	old := files{}
	for i := range count {
		old[fmt.Sprint("d/", i)] = ""
	}
	m := serveStepped(t, memtree.New(old))
	for name := range old {
		m.read(name)
	}
	s := m.drainFor(memtree.New(files{"d/new": ""}))
	d := freezeAndDraft(t, s)
	dir, err := os.Open(filepath.Join(m.dir, "d"))
	testenv.Check(t, err)
	defer dir.Close()
	_, err = dir.Readdirnames(1)
	testenv.Check(t, err)
	changed, err := s.flip(d)
	testenv.Check(t, err)
	m.settle(changed)
	if rest, err := dir.Readdirnames(0); err != nil || len(rest) != count-1 {
		t.Errorf("the reader got %d more names, and %v", len(rest), err)
	}
	if n, err := m.tree.notebook.read(s.next.serial); err != nil || len(n.Past) != 1 {
		t.Errorf("a successor would get %d listings, and %v", len(n.Past), err)
	}
}

// retimed gives the directories of a tree another mtime.
type retimed struct{ *memtree.Tree }

func (r retimed) Stat(node snapshot.Node) (snapshot.Attr, error) {
	attr, err := r.Tree.Stat(node)
	if attr.Mode.Type() == snapshot.TypeDir {
		attr.Mtime = 1
	}
	return attr, err
}

func TestDirectoryAttributesChangeAtTheFlip(t *testing.T) {
	tree := memtree.New(files{"d/f": ""})
	m := serveStepped(t, tree)
	m.names("d")
	_, _ = os.Stat(filepath.Join(m.dir, "d"))
	changed := m.flip(m.drainFor(retimed{tree}))
	defer m.settle(changed)
	if info, err := os.Stat(filepath.Join(m.dir, "d")); err != nil || info.ModTime().Unix() != 1 {
		t.Errorf("got %v, %v", info, err)
	}
}

func TestUnreliableDropIsRepeatedWhileTheKernelOwesItsSubject(t *testing.T) {
	h := unmountedHandler(t, memtree.New(files{"f": ""}))
	h.state.reliableDrops.Store(false)
	lookup := requestFor(opLookup, rootIndex, []byte("f\x00"))
	testenv.Check(t, h.lookup(lookup))
	kernel, socket, err := unixsock.Pair()
	testenv.Check(t, err)
	defer kernel.Close()
	fs := &FS{tree: h.tree}
	fs.lanes[switchLane].socket = socket
	go func() {
		fs.invalidate([]invalidation{{kind: dropName, id: rootIndex, name: "f", subject: view[fuse.EntryOut](lookup.out[outHeaderSize:]).NodeId}})
		_ = socket.Close()
	}()
	for try, answer := range []outcome{missed, delivered} {
		if _, err := kernel.Read(make([]byte, 100)); err != nil {
			t.Fatalf("try %d: %v", try, err)
		}
		_, _ = kernel.Write([]outcome{answer})
	}
	if n, _ := kernel.Read(make([]byte, 100)); n > 0 {
		t.Error("the drop was repeated after it had been delivered")
	}
}

// A successor meets the records as a kill just before or just after the flip's store leaves them.
func TestSuccessorTakesStagedPlacesOnlyIfTheFlipCame(t *testing.T) {
	trees := map[string]snapshot.Snapshot{
		"old": memtree.New(files{"same": "same"}), "new": memtree.New(files{"added": "added", "same": "same"}),
		"next": memtree.New(files{"same": "edit"}),
	}
	open := func(key string) (Generation, error) { return Generation{Key: key, Snapshot: trees[key]}, nil }
	for _, want := range []string{"old", "new"} {
		h := unmountedHandler(t, trees["old"])
		h.current.Key = "old"
		testenv.Check(t, h.notebook.write(firstSerial, notes{Keys: map[uint32]string{firstSerial: "old"}}))
		lookup := requestFor(opLookup, rootIndex, []byte("same\x00"))
		testenv.Check(t, h.lookup(lookup))
		id := view[fuse.EntryOut](lookup.out[outHeaderSize:]).NodeId
		draftFor := func(key string) (*survey, draft) {
			next, _ := open(key)
			s, err := startSurvey(h.tree, newVersion(next, h.current.serial+1))
			testenv.Check(t, err)
			return s, freezeAndDraft(t, s)
		}
		s, _ := draftFor("new")
		if want == "new" {
			h.state.current.Store(s.next.serial)
		}

		h.tree = newTree(h.state, h.notebook)
		_, err := h.start(Options{Open: open})
		testenv.Check(t, err)
		h.endChange()
		if in := h.held(id); in == nil || in.version.Key != want || in.version != h.current {
			t.Fatalf("in the %s version, the unchanged file is %+v", want, in)
		}
		s, d := draftFor("next")
		_, err = s.flip(d)
		testenv.Check(t, err)
		read := requestFor(opRead, id, bytesOf(&fuse.ReadIn{Size: 4096})[inHeaderSize:])
		if err := h.read(read); err != nil || !strings.HasSuffix(string(read.out), "same") {
			t.Errorf("after the %s version and one more, the open file reads %q, %v", want, read.out, err)
		}
	}
}

// unlistable is a tree of which only the root can be listed.
type unlistable struct{ *memtree.Tree }

func (u unlistable) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	if dir != u.Root() {
		return nil, syscall.EIO
	}
	return u.Tree.ReadDir(dir)
}

func TestFailedSwitchLeavesNothingForTheNextToKeep(t *testing.T) {
	m := serveStepped(t, memtree.New(files{"d/f": "old"}))
	dir, err := os.OpenRoot(filepath.Join(m.dir, "d"))
	testenv.Check(t, err)
	defer dir.Close()
	m.read("d/f")
	m.switching.Unlock()
	defer m.switching.Lock()
	if m.Switch(Generation{Snapshot: unlistable{memtree.New(files{"d/f": "old"})}}) == nil {
		t.Fatal("a version that cannot be listed was switched to")
	}
	testenv.Check(t, m.Switch(Generation{Snapshot: memtree.New(files{"other/g": "new"})}))
	m.tree.mu.Lock()
	defer m.tree.mu.Unlock()
	if len(m.tree.leftBehind) != 2 {
		t.Errorf("%d inodes stayed with the old version, of a removed directory and its file", len(m.tree.leftBehind))
	}
}

func TestSuccessorKnowsEveryNameOfAHardLink(t *testing.T) {
	k := newKeeper(t, "0")
	k.read("hard/a")
	k.read("hard/b")
	k.restart()
	k.switchTo(1)
	if a, b := k.read("hard/a"), k.read("hard/b"); a != stamp(1) || b != stamp(1) {
		t.Errorf("got %q and %q", a, b)
	}
}
