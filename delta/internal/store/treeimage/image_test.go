package treeimage

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/snapshot"
)

func TestReadsAtAndPastTheEnd(t *testing.T) {
	const chunkSize = 16 << 10
	r := newRig(t)
	files := tree{}
	for i, size := range []int{0, 1, chunkSize + 1, resumeSize} {
		files[fmt.Sprint("d/", size)] = noise(byte(i), size)
	}
	img := r.build(r.publish(files), false)
	r.expect(img, files)
	for path, want := range files {
		for _, off := range []int{0, 1, chunkSize - 1, chunkSize, len(want), len(want) + 1} {
			got := make([]byte, 3*chunkSize)
			n, err := img.ReadAt(r.node(img, path), got, int64(off))
			rest := want[min(off, len(want)):]
			if !bytes.Equal(got[:n], rest[:min(len(rest), len(got))]) || errors.Is(err, io.EOF) != (n < len(got)) {
				t.Errorf("%s at %d: %d bytes, %v", path, off, n, err)
			}
		}
	}
}

func TestTreeKeepsEveryKindOfEntry(t *testing.T) {
	r := newRig(t)
	b := r.publish(tree{"z/y/x/file": []byte("x"), "a/b/data": []byte("linked")})
	linked := Entry{Mode: snapshot.TypeRegular | 0o4750, Content: ContentOf(SHA1, []byte("linked")), Link: 7}
	for _, linked.Path = range []string{"z/second", "a/first"} {
		testenv.Check(t, b.Add(linked))
	}
	for _, e := range []Entry{
		{Path: "z", Mode: snapshot.TypeDir | 0o700, UID: 5, GID: 6, Mtime: -3},
		{Path: "link", Mode: snapshot.TypeSymlink | 0o777, Target: "../out"},
		{Path: "a/null", Mode: snapshot.TypeChar | 0o666, Rdev: 259},
		{Path: "empty", Mode: snapshot.TypeDir | 0o755},
	} {
		testenv.Check(t, b.Add(e))
	}
	img := r.build(b, true)
	var got []string
	testenv.Check(t, snapshot.Walk(img, img.Root(), func(path string, _ snapshot.Node, a snapshot.Attr) error {
		got = append(got, fmt.Sprintf("%s %o %d %d:%d %d %d", path, a.Mode, a.Nlink, a.UID, a.GID, a.Rdev, a.Mtime))
		img.Trim() // nodes outlive the cache
		return nil
	}))
	want := []string{
		". 40755 5 0:0 0 0", "a 40755 3 0:0 0 0", "a/b 40755 2 0:0 0 0", "a/b/data 100644 1 0:0 0 0",
		"a/first 104750 2 0:0 0 0", "a/null 20666 1 0:0 259 0", "empty 40755 2 0:0 0 0", "link 120777 1 0:0 0 0",
		"z 40700 3 5:6 0 -3", "z/second 104750 2 0:0 0 0", "z/y 40755 3 0:0 0 0", "z/y/x 40755 2 0:0 0 0",
		"z/y/x/file 100644 1 0:0 0 0",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got\n%s", strings.Join(got, "\n"))
	}
	if r.node(img, "a/first") != r.node(img, "z/second") || r.node(img, "a/first") == r.node(img, "a/b/data") {
		t.Error("hard links, and nothing else, must share a node")
	}
	if target, _ := img.Readlink(r.node(img, "link")); target != "../out" {
		t.Errorf("link to %q", target)
	}
	if _, err := img.Lookup(img.Root(), "b"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("lookup of a missing name: %v", err)
	}
	if n := len(r.server.Requests()); n != 0 {
		t.Errorf("listing a lazy image made %d requests", n)
	}
}

func TestBuilderRefusesBadPathsByName(t *testing.T) {
	r := newRig(t)
	for want, paths := range map[string][]string{
		`"../up" escapes`:        {"../up"},
		`"a/./../b" escapes`:     {"a/./../b"},
		`"/etc" is absolute`:     {"/etc"},
		`"a//b" has an empty`:    {"a//b"},
		`"" has an empty`:        {""},
		`"a\x00" holds a NUL`:    {"a\x00"},
		"directories deep":       {strings.Repeat("a/", MaxDepth) + "b"},
		"name longer":            {strings.Repeat("a", maxName+1)},
		`"d/a" is listed twice`:  {"d/a", "d/a"},
		`"a" is listed as a fil`: {"a/b/c", "a"},
	} {
		b := NewBuilder()
		var err error
		for _, path := range paths {
			err = b.Add(Entry{Path: path, Mode: snapshot.TypeSymlink, Target: "/"})
		}
		if err == nil {
			_, err = b.Build(t.Context(), r.job(true), r)
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	full := NewBuilder()
	full.entries = MaxEntries
	if err := full.Add(Entry{Path: "last", Mode: snapshot.TypeFIFO}); err == nil || !strings.Contains(err.Error(), `entries, at "last"`) {
		t.Errorf("one entry too many: %v", err)
	}
}

func TestUnchangedEntriesKeepTimeAndFingerprint(t *testing.T) {
	r := newRig(t)
	files := tree{"same/a": []byte("a"), "edited/b": []byte("b"), "edited/c": []byte("c")}
	b := r.publish(files)
	b.InheritTimes(nil, 100)
	old := r.build(b, false)
	files["edited/b"] = []byte("B")
	b = r.publish(files)
	b.InheritTimes([]*Image{old}, 200)
	img := r.build(b, false)
	for path, want := range map[string]int64{"": 200, "same": 100, "same/a": 100, "edited": 200, "edited/b": 200, "edited/c": 100} {
		attr, _ := img.Stat(r.node(img, path))
		before, _ := old.Fingerprint(r.node(old, path))
		after, _ := img.Fingerprint(r.node(img, path))
		if attr.Mtime != want || (before == after) != (want == 100) {
			t.Errorf("%q: mtime %d, same fingerprint %v", path, attr.Mtime, before == after)
		}
	}
	if got := r.server.Names(); !slices.Equal(got, []string{"edited/b"}) {
		t.Errorf("fetched %q", got)
	}
}

func TestReadingPresentDataDoesNotAllocate(t *testing.T) {
	r := newRig(t)
	img := r.build(r.publish(tree{"dir/file": noise(1, 200_000)}), false)
	dir, buf := r.node(img, "dir"), make([]byte, 128<<10)
	allocations := testing.AllocsPerRun(100, func() {
		file, _ := img.Lookup(dir, "file")
		_, _ = img.Stat(file)
		if _, err := img.ReadAt(file, buf, 4096); err != nil {
			t.Fatal(err)
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestSimultaneousMissesShareOneFetch(t *testing.T) {
	r := newRig(t)
	files := tree{"a": noise(1, 50_000), "twin": noise(1, 50_000)}
	img := r.build(r.publish(files), true)
	r.server.Set(mirror.Faults{Latency: 30 * time.Millisecond})
	var readers sync.WaitGroup
	for range 8 {
		readers.Go(func() { r.expect(img, files) })
	}
	readers.Wait()
	if n := len(r.server.Requests()); n != 1 {
		t.Errorf("%d requests", n)
	}
	if have, total := img.Progress(); have != total || !img.Complete() || r.completed.Load() != 1 {
		t.Errorf("after reading everything: %d of %d bytes", have, total)
	}
}

func TestReplacedFileIsNeverServed(t *testing.T) {
	for _, blocks := range []bool{false, true} {
		r := newRig(t)
		r.blocks = blocks
		img := r.build(r.publish(tree{"a": noise(1, blockwiseSize)}), true)
		r.publish(tree{"a": noise(2, blockwiseSize)})
		n, err := img.ReadAt(r.node(img, "a"), make([]byte, 10), 0)
		if n != 0 || err == nil || r.stale.Load() != 1 {
			t.Errorf("blocks %v: read %d bytes, %v; %d syncs asked for", blocks, n, err, r.stale.Load())
		}
	}
}

func TestPrefetchOfPathsThenOfEverything(t *testing.T) {
	r := newRig(t)
	files := tree{"in/a": noise(1, 100), "in/deep/b": noise(2, 200), "one": noise(3, 400), "out": noise(4, 800)}
	img := r.build(r.publish(files), true)
	testenv.Check(t, img.Prefetch(t.Context(), []string{"in", "one"}))
	if have, total := img.Progress(); have != 700 || total != 1500 || img.Present(r.node(img, "out")) {
		t.Errorf("%d of %d bytes", have, total)
	}
	if err := img.Prefetch(t.Context(), []string{"absent"}); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("prefetch of a missing path: %v", err)
	}
	testenv.Check(t, img.Prefetch(t.Context(), nil))
	r.kill()
	if img = r.reopen(img.dir); !img.Complete() || r.server.Bytes() != 1500 {
		t.Errorf("complete %v after %d bytes", img.Complete(), r.server.Bytes())
	}
}

func TestLargeFileIsReadByBlocksAndResumed(t *testing.T) {
	r := newRig(t)
	r.blocks = true
	files := tree{"big": noise(1, 8<<20)}
	img := r.build(r.publish(files), true)
	read := func() {
		got := make([]byte, 100)
		if _, err := img.ReadAt(r.node(img, "big"), got, 5<<20); err != nil || !bytes.Equal(got, files["big"][5<<20:][:100]) {
			t.Fatalf("wrong content (%v)", err)
		}
	}
	read()
	r.kill()
	img = r.reopen(img.dir)
	read()
	if have, _ := img.Progress(); have == 0 || r.server.Bytes() > 256<<10 {
		t.Errorf("has %d bytes after fetching %d", have, r.server.Bytes())
	}
	testenv.Check(t, img.Prefetch(t.Context(), nil))
	r.expect(img, files)
	if size, _ := r.usage(); !img.Complete() || size > 9<<20 || r.server.Bytes() > 8<<20+256<<10 {
		t.Errorf("complete %v, %d bytes stored, %d fetched", img.Complete(), size, r.server.Bytes())
	}
}

func TestInsertionFetchesLittleMoreThanItself(t *testing.T) {
	for _, lazy := range []bool{false, true} {
		r := newRig(t)
		r.blocks = true
		data := noise(1, 1<<20)
		r.expect(r.build(r.publish(tree{"big": data}), lazy), tree{"big": data})
		files := tree{"big": slices.Insert(data, 1000, noise(2, 3000)...)}
		img := r.build(r.publish(files), lazy)
		r.expect(img, files)
		if got := r.server.Bytes(); got > 3*8192 {
			t.Errorf("lazy %v: fetched %d bytes", lazy, got)
		}
	}
}

func TestFileIsAssembledFromItsAlikeFiles(t *testing.T) {
	for _, lazy := range []bool{false, true} {
		r := newRig(t)
		r.blocks, r.alike = true, map[string][]string{"cd": {"pool/a", "gone", "pool/b"}}
		pool := tree{"pool/a": noise(1, 300_000), "pool/b": noise(2, 200_000)}
		cd := slices.Concat(noise(3, 2048), pool["pool/a"], pool["pool/b"])
		img := r.build(r.publish(tree{"cd": cd, "pool/a": pool["pool/a"], "pool/b": pool["pool/b"]}), lazy)
		r.expect(img, pool)
		r.expect(img, tree{"cd": cd})
		if got := r.server.Bytes("cd"); got > 4*8192 {
			t.Errorf("lazy %v: fetched %d bytes of the image", lazy, got)
		}
	}
}

func FuzzCacheFiles(f *testing.F) {
	file := record{name: []byte("a"), mode: snapshot.TypeRegular, content: ContentOf(MD5, []byte("a")), links: 1}
	dir := record{name: []byte("b"), mode: snapshot.TypeDir, listing: metadata{size: 1}}
	f.Add(dir.append(file.append(nil)))
	f.Add(append([]byte{1, 1, 20}, make([]byte, 20)...))
	f.Add([]byte(manifestMagic + "\x00\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = parseBlocks(data, 1)
		_, _ = parseManifest(data)
		l, _ := parseListing(data)
		for i := range l.offsets {
			r := l.record(i)
			if again, err := parseListing(r.append(nil)); err != nil || fmt.Sprint(again.record(0)) != fmt.Sprint(r) {
				t.Errorf("record %d does not survive encoding: %v", i, err)
			}
			_, _ = l.find(string(r.name))
		}
	})
}

func TestDirectoriesBeyondTheBudgetDoNotEmptyTheCache(t *testing.T) {
	r := newRig(t)
	b, locator := NewBuilder(), make([]byte, 1<<20)
	for i := range directoryBudget>>20 + 2 {
		testenv.Check(t, b.Add(Entry{Path: fmt.Sprint(i, "/file"), Mode: snapshot.TypeRegular, Locator: locator}))
	}
	img := r.build(b, true)
	testenv.Check(t, snapshot.Walk(img, img.Root(), func(string, snapshot.Node, snapshot.Attr) error { return nil }))
	if held := img.dirs.Bytes(); held < directoryBudget*7/8 || held > directoryBudget {
		t.Errorf("%d bytes are cached", held)
	}
}
