package engine

import (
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
	r := newRequest()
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
	synctest.Test(t, func(t *testing.T) {
		var r restarts
		for dir := range uint64(100) {
			name := dentry{dir, "gone"}
			r.expect([]dentry{name}, nil)
			if first, second := r.judge(name, 1), r.judge(name, 1); first != restartWalk || second != answerUncached {
				t.Fatalf("the answers are %v and %v", first, second)
			}
			time.Sleep(restartPeriod * 2 / 3)
		}
		if len(r.until) > 2 || len(r.told) > 2 {
			t.Errorf("%d names and %d lookups are remembered", len(r.until), len(r.told))
		}
	})
}

func TestThreadOnAnOldLinkIsRestartedThoughItsFirstRequestWasARevalidation(t *testing.T) {
	var r restarts
	name := dentry{1, "target"}
	r.expect([]dentry{name}, []uint32{7})
	for i, want := range []absence{restartWalk, restartWalk, answerUncached} {
		if got := r.judge(name, 7); got != want {
			t.Errorf("answer %d is %v, want %v", i, got, want)
		}
	}
}
