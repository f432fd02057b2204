package packs

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/internal/testenv"
)

func keyOf(name string) Key { return sha256.Sum256([]byte(name)) }

func contentOf(name string, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(keyOf(name)).Read(data)
	return data
}

// lists is a kind of generation whose root is the names of its objects. It counts whole walks.
type lists struct{ sweeps *int }

func (lists) Root(dir string) (Root, error) {
	data, err := os.ReadFile(filepath.Join(dir, "list"))
	return Root(data), err
}

func (l lists) Walk(roots, except []Root, visit func(Key)) error {
	if except == nil {
		*l.sweeps++
	}
	for _, root := range roots {
		for name := range strings.FieldsSeq(string(root)) {
			if !strings.Contains(fmt.Sprint(except), name+" ") {
				visit(keyOf(name))
			}
		}
	}
	return nil
}

func (lists) Broken(string) bool { return false }

// rig is a store in a directory that outlives it.
type rig struct {
	*Store
	t      *testing.T
	sweeps int
}

func newRig(t *testing.T, size int64) *rig {
	r := &rig{t: t}
	dir := t.TempDir()
	r.open(dir, quota.New(quota.Config{
		Dir: dir, Size: size, Evicts: func() bool { return true }, Pinned: func() ([]string, bool) { return nil, false },
	}))
	t.Cleanup(func() { r.release() })
	return r
}

func (r *rig) open(dir string, q *quota.Quota) {
	var err error
	r.Store, err = Open(dir, q, nil)
	testenv.Check(r.t, err)
	r.sources["lists"] = lists{&r.sweeps}
}

func (r *rig) kill() {
	r.release()
	r.quota.Remove(r.Store)
	r.open(r.dir, r.quota)
}

func (r *rig) restart() {
	testenv.Check(r.t, r.Close())
	r.kill()
}

func (r *rig) put(name string, size int) {
	testenv.Check(r.t, r.Write(keyOf(name), int64(size), func(w io.Writer) error {
		_, err := w.Write(contentOf(name, size))
		return err
	}))
}

func (r *rig) keepOnly(names ...string) {
	dir := r.t.TempDir()
	testenv.WriteFile(r.t, filepath.Join(dir, "list"), []byte(strings.Join(names, " ")+" "))
	testenv.Check(r.t, r.Collect([]string{dir, r.t.TempDir()}))
}

func TestReadsAtEveryChunkBoundary(t *testing.T) {
	r := newRig(t, 0)
	for _, size := range []int{1, chunkSize - 1, chunkSize, chunkSize + 1, batchChunks * chunkSize, 2*batchChunks*chunkSize + 7} {
		name := fmt.Sprint(size)
		r.put(name, size)
		for _, off := range []int{0, 1, chunkSize - 1, chunkSize, size - 1} {
			want := contentOf(name, size)[min(off, size):]
			got := make([]byte, len(want))
			if err := r.Read(keyOf(name), int64(size), got, int64(off)); err != nil || !bytes.Equal(got, want) {
				t.Errorf("%d bytes from %d: %v", size, off, err)
			}
		}
	}
}

func TestKillKeepsWholeObjectsOnly(t *testing.T) {
	r := newRig(t, 0)
	sizes := []int{100, 40_000, 100, 40_000}
	for i, size := range sizes {
		r.put(fmt.Sprint(i), size)
	}
	// A power cut loses a block in the middle, and the end.
	data := testenv.ReadFile(t, r.path(0, openSuffix))
	data[20_000]++
	testenv.WriteFile(t, r.path(0, openSuffix), data[:len(data)-1])
	r.kill()
	for i := range sizes {
		if has := r.Has(keyOf(fmt.Sprint(i))); has != (i%2 == 0) {
			t.Errorf("object %d: present %v", i, has)
		}
	}
}

func TestSmallUpdatesStayFlatWithFewSweepsAcrossProcesses(t *testing.T) {
	r := newRig(t, 0)
	r.put("steady", 2<<20)
	for round := range 40 {
		edited := fmt.Sprint("edited", round)
		r.put(edited, 10_000)
		r.keepOnly("steady", edited)
		r.restart()
		files, _ := os.ReadDir(r.dir)
		if size := quota.Usage(r.dir); size > 2<<20*5/4 || len(files) > maxSmallPacks+8 || !r.Has(keyOf("steady")) || !r.Has(keyOf(edited)) {
			t.Fatalf("round %d: %d bytes in %d files", round, size, len(files))
		}
	}
	if r.sweeps < 2 || r.sweeps > 12 {
		t.Errorf("%d sweeps", r.sweeps)
	}
	// Dropping a large object frees its space at once, though nothing was written.
	if r.keepOnly("edited39"); quota.Usage(r.dir) > 50_000 {
		t.Errorf("%d bytes remain", quota.Usage(r.dir))
	}
}

func TestGarbageIsFoundWhateverBecameOfTheAccount(t *testing.T) {
	for name, mishap := range map[string]func(*rig){
		"kill":    (*rig).kill,
		"restart": (*rig).restart,
		"lost":    func(r *rig) { r.restart(); testenv.Check(t, os.Remove(r.account.path)) },
		"damaged": func(r *rig) { r.restart(); testenv.WriteFile(t, r.account.path, []byte("damaged")) },
	} {
		r := newRig(t, 0)
		r.put("kept", 1000)
		r.keepOnly("kept")
		r.put("stray", 1000)
		for _, name := range []string{"kept", "wanted", "unwanted"} {
			testenv.WriteFile(t, r.PartPath(keyOf(name), ".part"), nil)
		}
		mishap(r)
		r.keepOnly("kept", "wanted")
		if parts := r.Parts(); r.Has(keyOf("stray")) || !r.Has(keyOf("kept")) || len(parts) != 1 || parts[keyOf("wanted")] == nil {
			t.Errorf("%s: the stray object is here: %v; parts: %q", name, r.Has(keyOf("stray")), parts)
		}
	}
}

func TestRowsOfEvictedObjectsLeaveTheIndexes(t *testing.T) {
	r := newRig(t, quota.Min)
	r.put("spared", 100)
	r.Attach(&User{Spare: func(_ bool, visit func(Key)) { visit(keyOf("spared")) }})
	for bundle := range 150 {
		keys := make([]Key, 400)
		for i := range keys {
			keys[i] = keyOf(fmt.Sprint(bundle, i))
		}
		testenv.Check(t, r.PutBundle([]byte("tiny objects"), keys))
		if used := quota.Usage(r.dir); used > quota.Min*11/10 || !r.Has(keys[0]) {
			t.Fatalf("after bundle %d, %d bytes are used", bundle, used)
		}
	}
	// All but the spared object can be evicted, so that nearly all the room can be had.
	testenv.Check(t, r.quota.Reserve(t.Context(), quota.Min*3/4))
	if got, err := io.ReadAll(r.Reader(keyOf("spared"), 100)); !bytes.Equal(got, contentOf("spared", 100)) || !r.HasLost() {
		t.Errorf("the spared object: %v", err)
	}
	if _, err := io.ReadAll(r.Reader(keyOf("0 0"), 1)); !errors.Is(err, ErrMissing) {
		t.Errorf("an evicted object: %v", err)
	}
}

func TestIndexFindsKeysHoweverTheyAreSpread(t *testing.T) {
	for _, sharedBytes := range []int{0, 1, 8} {
		objects := map[Key]location{}
		for i := range 3000 {
			k := keyOf(fmt.Sprint(i))
			clear(k[:sharedBytes*(i%2)])
			objects[k] = location{offset: int64(i)}
		}
		rows := newTable(objects)
		for k, want := range objects {
			got, found := rows.find(k)
			k[len(k)-1]++
			if _, extra := rows.find(k); !found || got != want || extra {
				t.Fatalf("key %x: got %v, want %v", k, got, want)
			}
		}
	}
}

func TestAFetchIsRepeatedAfterASweepBesideIt(t *testing.T) {
	r := newRig(t, 0)
	r.put("moved", 40_000)
	r.keepOnly("moved")
	told, rounds := 0, 0
	defer r.Attach(&User{Evicted: func() { told++ }})()
	testenv.Check(t, r.Fill(func() error {
		if !r.Has(keyOf("moved")) {
			r.put("moved", 40_000)
		}
		if rounds++; rounds == 1 {
			r.keepOnly("other")
		}
		return nil
	}))
	if !r.Has(keyOf("moved")) || rounds != 2 || told != 1 {
		t.Errorf("after %d rounds and %d notices, the object is here: %v", rounds, told, r.Has(keyOf("moved")))
	}
}
