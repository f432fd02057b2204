package treeimage

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
)

func TestWrongContentIsNotKept(t *testing.T) {
	r := newRig(t)
	data := noise(1, 1<<19)
	for algorithm := MD5; algorithm <= SHA512; algorithm++ {
		c := ContentOf(algorithm, data)
		for _, bad := range [][]byte{noise(2, len(data)), data[1:], append(slices.Clone(data), 0)} {
			if err := r.store().Put(c, bytes.NewReader(bad)); !errors.Is(err, format.ErrMismatch) {
				t.Errorf("%s: %v", algorithm, err)
			}
		}
		r.kill()
		if _, err := io.ReadAll(r.store().Open(c)); !errors.Is(err, ErrMissing) {
			t.Errorf("%s: reading what was refused: %v", algorithm, err)
		}
	}
	if size, _ := r.usage(); size != 0 {
		t.Errorf("%d bytes remain", size)
	}
}

func TestInterruptedUpdateKeepsWhatItFetched(t *testing.T) {
	r := newRig(t)
	files := tree{"zz": []byte("last")}
	for i := range 50 {
		files[fmt.Sprint(i)] = noise(byte(i), 1000)
	}
	b := r.publish(files)
	testenv.Check(t, os.Remove(filepath.Join(r.server.Dir, "zz")))
	if _, err := b.Build(t.Context(), r.job(false), r); err == nil {
		t.Fatal("built without one of the files")
	}
	r.kill()
	r.expect(r.build(r.publish(files), false), files)
	if n := len(r.server.Names()); n > parallelFetches {
		t.Errorf("fetched %d files again", n)
	}
}

func TestRotIsFetchedAgainAndNeverServed(t *testing.T) {
	r := newRig(t)
	files := tree{"a": noise(1, 100_000), "b": noise(2, 100_000)}
	img := r.build(r.publish(files), false)
	r.damage(files["a"][70_000:][:16])
	r.server.Reset()
	r.expect(img, files)
	if got := r.server.Names(); !slices.Equal(got, []string{"a"}) {
		t.Errorf("fetched %q", got)
	}
}

func TestVerifyFindsAndRepairsDamage(t *testing.T) {
	r := newRig(t)
	r.blocks = true
	files := tree{"unmistakable": noise(1, 10_000), "big": noise(2, 2<<20), "unread": noise(3, 10)}
	img := r.build(r.publish(files), true)
	testenv.Check(t, img.Prefetch(t.Context(), []string{"unmistakable"}))
	_, err := img.ReadAt(r.node(img, "big"), make([]byte, 1), 1<<20)
	testenv.Check(t, err)
	verify := func(repair bool) format.Verification {
		result, err := img.Verify(t.Context(), repair)
		testenv.Check(t, err)
		return result
	}
	r.damage(files["unmistakable"][:16])
	r.damage(files["big"][1<<20:][:16])
	r.damage([]byte("unmistakable"))
	r.kill()
	img = r.reopen(img.dir)
	r.server.Reset()
	want := 10_000 + 8192 + img.manifest.root.listing.size
	if got := verify(true); got.Damaged != want || got.Repaired != want || r.server.Bytes() != 10_000+8192 {
		t.Errorf("got %+v for %d bytes, want %d damaged", got, r.server.Bytes(), want)
	}
	if got := verify(false); got.Damaged != 0 || got.Checked < 10_000+8192 {
		t.Errorf("after the repair: %+v", got)
	}
}

func TestDamagedIndexIsRebuiltFromThePacks(t *testing.T) {
	r := newRig(t)
	files := tree{"dir/a": noise(1, 1000)}
	img := r.build(r.publish(files), false)
	paths, _ := filepath.Glob(filepath.Join(r.store().packs.Dir(), "*.index"))
	path := paths[0]
	r.kill()
	testenv.WriteFile(t, path, make([]byte, len(testenv.ReadFile(t, path))))
	r.server.Reset()
	r.expect(r.reopen(img.dir), files)
	if n := len(r.server.Requests()); n != 0 {
		t.Errorf("%d requests", n)
	}
}

func TestDiskStaysFlatUnderReaders(t *testing.T) {
	r := newRig(t)
	files := tree{"steady": noise(255, 20_000)}
	for i := range 20 {
		files[fmt.Sprint("d/", i)] = noise(byte(i), 20_000)
	}
	first := r.build(r.publish(files), false)
	original := tree{"steady": files["steady"], "d/0": files["d/0"]}
	r.open = nil // first stays open throughout, as if a file in it were
	defer first.Close()
	var reader sync.WaitGroup
	defer reader.Wait()
	for round := range 30 {
		files[fmt.Sprint("d/", round%4)] = noise(byte(20+round), 20_000)
		dir := r.build(r.publish(files), false).dir
		r.closeImages()
		reader.Go(func() { r.expect(first, original) })
		testenv.Check(t, r.store().packs.Collect([]string{dir, first.dir, t.TempDir()}))
		r.expect(r.reopen(dir), files)
		if n := len(r.server.Requests()); n != 1 {
			t.Fatalf("round %d: %d requests", round, n)
		}
		if size, count := r.usage(); size > 25*20_000*3/2 || count > 24 {
			t.Fatalf("round %d: %d bytes in %d files", round, size, count)
		}
	}
}

// listMany lists files that hold their own path, and every hundredth the version too.
func listMany(t testing.TB, store *Store, count, version int) *Builder {
	b := NewBuilder()
	for i := range count {
		path := fmt.Sprintf("category-%d/package-%d/file-%d.ebuild", i/750, i/5, i)
		data := append([]byte(path), make([]byte, 200)...)
		if i%100 == 0 {
			data[len(data)-1] = byte(version)
		}
		c := ContentOf(MD5, data)
		if !store.Has(c) {
			testenv.Check(t, store.Put(c, bytes.NewReader(data)))
		}
		testenv.Check(t, b.Add(Entry{Path: path, Mode: snapshot.TypeRegular | 0o644, Content: c}))
	}
	return b
}

func TestSmallChangeWritesLittle(t *testing.T) {
	r := newRig(t)
	r.build(listMany(t, r.store(), 5000, 1), false)
	before, _ := r.usage()
	r.build(listMany(t, r.store(), 5000, 2), false)
	if after, files := r.usage(); after-before > before/12 || files > 4 {
		t.Errorf("grew from %d to %d bytes, in %d files", before, after, files)
	}
}

func BenchmarkOpenAndReadOneOf125000(b *testing.B) {
	r := newRig(b)
	dir := r.build(listMany(b, r.store(), 125_000, 1), false).dir
	b.ReportAllocs()
	for b.Loop() {
		r.closeImages()
		testenv.Check(b, r.store().Close())
		r.env.Shared = &format.Shared{}
		img := r.reopen(dir)
		_, err := img.ReadAt(r.node(img, "category-1/package-150/file-751.ebuild"), make([]byte, 10), 0)
		testenv.Check(b, err)
	}
}

func TestDroppedContentAndItsPartsAreCollectedAtOnce(t *testing.T) {
	r := newRig(t)
	r.blocks = true
	files := tree{"kept": noise(1, 10_000), "whole": noise(2, 200_000), "in part": noise(3, 2<<20)}
	img := r.build(r.publish(files), true)
	r.expect(img, tree{"kept": files["kept"], "whole": files["whole"]})
	_, err := img.ReadAt(r.node(img, "in part"), make([]byte, 200_000), 0)
	testenv.Check(t, errors.Join(err, r.store().packs.Collect([]string{img.dir})))
	for _, dropped := range []string{"in part", "whole"} {
		before, _ := r.usage()
		delete(files, dropped)
		dir := r.build(r.publish(files), true).dir
		r.closeImages()
		testenv.Check(t, r.store().packs.Collect([]string{dir}))
		if after, _ := r.usage(); before-after < 200_000 {
			t.Errorf("without %q, %d of %d bytes remain", dropped, after, before)
		}
		r.expect(r.reopen(dir), tree{"kept": files["kept"]})
	}
	if n := len(r.server.Requests()); n != 0 {
		t.Errorf("%d requests", n)
	}
}
