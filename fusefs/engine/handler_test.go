package engine

import (
	"errors"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

// unmountedHandler serves snap with no kernel.
func unmountedHandler(t *testing.T, snap snapshot.Snapshot) *handler {
	var files [3]*os.File
	for i := range files {
		var err error
		files[i], err = memoryFile("test")
		testenv.Check(t, err)
	}
	shared, err := createState(files[0])
	testenv.Check(t, err)
	shared.reliableDrops.Store(true)
	h := &handler{tree: newTree(shared, files[1:]), onError: func(err error) { t.Error(err) }}
	testenv.Check(t, h.plant(newVersion(Generation{Snapshot: snap}, firstSerial)))
	return h
}

func requestFor(op opcode, id uint64, body []byte) *request {
	r := newRequest(&workers{handler: &handler{}})
	r.workers.listening.Add(1)
	r.Opcode, r.NodeId, r.Length = uint32(op), id, uint32(inHeaderSize+copy(r.in[inHeaderSize:], body))
	return r
}

func TestRequestsAboutVisitedNamesAllocateNothing(t *testing.T) {
	h := unmountedHandler(t, memtree.New(map[string]string{"a": "content", "b": ""}))
	lookup := requestFor(opLookup, fuse.FUSE_ROOT_ID, []byte("a\x00"))
	h.handle(lookup)
	file, page := view[fuse.EntryOut](lookup.out[outHeaderSize:]).NodeId, bytesOf(&fuse.ReadIn{Size: 4096})[inHeaderSize:]
	for name, r := range map[string]*request{
		"lookup": lookup, "missing": requestFor(opLookup, fuse.FUSE_ROOT_ID, []byte("z\x00")),
		"getattr": requestFor(opGetAttr, file, nil), "read": requestFor(opRead, file, page),
		"list": requestFor(opReadDirPlus, fuse.FUSE_ROOT_ID, page),
	} {
		var status fuse.Status
		got := testing.AllocsPerRun(100, func() {
			r.handed = r.handed[:0]
			status = h.handle(r)
		})
		if got > 0 || !status.Ok() {
			t.Errorf("%s: %v, with %v allocations", name, status, got)
		}
	}
}

func TestRemovedNamesAreForgottenThoughSwitchesKeepComing(t *testing.T) {
	h := unmountedHandler(t, memtree.New(nil))
	synctest.Test(t, func(*testing.T) {
		for serial := range uint32(100) {
			s := &survey{tree: h.tree, change: &change{}, comparer: comparer{next: &version{serial: serial}}, oldLinks: []*inode{nil}}
			n := notes{Changed: []changedDir{{ID: uint64(serial), Names: []changedName{{Name: "gone", Removed: true}}}}}
			s.noteRemovals(&n)
			h.restarts.removed = n.Removed
			time.Sleep(restartPeriod * 2 / 3)
		}
	})
	if len(h.restarts.removed) != 2 {
		t.Errorf("%d names are remembered", len(h.restarts.removed))
	}
}

func TestWalkIsRestartedExactlyOnceWhicheverServerAnswers(t *testing.T) {
	const pid, cached, uncached = 7, rootIndex, 0
	for _, c := range []struct {
		name      string
		old       uint64
		onOldLink bool
		// requests has the number of each; a repeated one is a replay.
		requests []uint64
		stale    int
	}{
		{"a plain walk", cached, false, []uint64{1, 2, 3}, 1},
		{"a replay", uncached, false, []uint64{1, 1, 2}, 2},
		{"on a link, with no cached name", uncached, true, []uint64{1, 2}, 1},
		{"on a link, after a revalidation", cached, true, []uint64{1, 2, 3}, 2},
	} {
		h := unmountedHandler(t, memtree.New(nil))
		for i, unique := range c.requests {
			h.restarts = newRestarts(&h.state.told) // As in a successor.
			h.restarts.removed[dentry{rootIndex, "gone"}] = removal{2, c.old, time.Now().Add(time.Hour)}
			if c.onOldLink {
				h.restarts.onOldLink[pid] = struct{}{}
			}
			r := requestFor(opLookup, rootIndex, []byte("gone\x00"))
			r.Unique, r.Pid = unique, pid
			if got, want := h.lookup(r), map[bool]error{true: errStale, false: errMissing}[i < c.stale]; !errors.Is(got, want) {
				t.Errorf("%s: answer %d is %v, want %v", c.name, i, got, want)
			}
		}
	}
}
