package fusefs

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
)

func TestRequestsAboutVisitedNamesAllocateOnlyTheirReply(t *testing.T) {
	tree, err := newTree(newVersion(memtree.New(map[string]string{"a": "content", "b": ""}), nil))
	testenv.Check(t, err)
	h := newHandler(tree, func(err error) { t.Error(err) })
	root := fuse.InHeader{NodeId: fuse.FUSE_ROOT_ID}
	var entry, missing fuse.EntryOut
	h.Lookup(nil, &root, "a", &entry)
	file, buf := fuse.InHeader{NodeId: entry.NodeId}, make([]byte, 4096)
	getAttr, attr := fuse.GetAttrIn{InHeader: file}, fuse.AttrOut{}
	read, list := fuse.ReadIn{InHeader: file, Size: 4096}, fuse.ReadIn{InHeader: root, Size: 4096}
	for name, c := range map[string]struct {
		allowed float64
		request func() fuse.Status
	}{
		"lookup":  {0, func() fuse.Status { return h.Lookup(nil, &root, "a", &entry) }},
		"missing": {0, func() fuse.Status { return h.Lookup(nil, &root, "z", &missing) }},
		"getattr": {0, func() fuse.Status { return h.GetAttr(nil, &getAttr, &attr) }},
		"list":    {1, func() fuse.Status { return h.ReadDirPlus(nil, &list, fuse.NewDirEntryList(buf, 0)) }},
		"read": {1, func() fuse.Status {
			_, status := h.Read(nil, &read, buf)
			return status
		}},
	} {
		var status fuse.Status
		if got := testing.AllocsPerRun(100, func() { status = c.request() }); got > c.allowed || !status.Ok() {
			t.Errorf("%s: %v, with %v allocations", name, status, got)
		}
	}
}

func TestRemovedNamesAreForgottenThoughSwitchesKeepComing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r restarts
		for dir := range uint64(100) {
			name := dentry{dir, "gone"}
			r.expect([]dentry{name})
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
