package dsync

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/testenv"
)

// listRig builds lazy generations of lists, which needs no mirror.
type listRig struct {
	t     testing.TB
	env   *format.Env
	index index
}

func newListRig(t testing.TB) *listRig {
	c, err := cache.Open(t.TempDir(), "")
	testenv.Check(t, err)
	env := &format.Env{Cache: c, Log: slog.New(slog.DiscardHandler), Shared: &format.Shared{}}
	store, err := treeimage.OpenStore(env)
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, cmp.Or(store.Close(), c.Close())) })
	return &listRig{t, env, index{file: listName}}
}

// manifest builds d in dir. Equal manifests mean equal trees.
func (r *listRig) manifest(d *draft, dir string) []byte {
	_, err := d.Build(r.t.Context(), &format.Job{Env: r.env, Dir: dir, Lazy: true}, nil)
	testenv.Check(r.t, err)
	return testenv.ReadFile(r.t, filepath.Join(dir, "tree"))
}

// after builds a list whole, and returns its manifest and a job that has it for a base.
func (r *listRig) after(list []byte) ([]byte, *format.Job) {
	gen := cache.Generation{ID: hex.EncodeToString(r.index.digest(list))}
	gen.Key = cache.KeyOf("dsync", "", gen.ID)
	dir := r.env.Cache.GenerationDir(gen.Key)
	testenv.WriteFile(r.t, filepath.Join(dir, listName), list)
	d, err := r.index.draftWhole(list)
	testenv.Check(r.t, err)
	manifest := r.manifest(d, dir)
	img, err := Format{}.Open(r.env, gen)
	testenv.Check(r.t, err)
	r.t.Cleanup(func() { _ = img.Close() })
	return manifest, &format.Job{Env: r.env, Bases: []format.Base{{Generation: gen, Image: img}}}
}

func joinSections(t testing.TB, sections [][]record) []byte {
	w := newWriter(newHeader(0, false, false))
	for _, rec := range append(slices.Concat(sections...), record{tag: tagTrailer}) {
		testenv.Check(t, w.write(&rec))
	}
	return w.data
}

// randomSection may repeat a directory, skip its parents, and contradict its entry in them.
func randomSection(random *rand.Rand, serial int) []record {
	dir := ""
	for range random.IntN(4) {
		dir = path.Join(dir, fmt.Sprint("d", random.IntN(3)))
	}
	section := []record{{tag: tagDirStart, name: dir, mtime: random.Int64N(9)}}
	for i := range random.IntN(4) {
		rec := record{name: fmt.Sprint("f", serial, "-", i), mtime: random.Int64N(9), mode: uint16(random.IntN(0o777))}
		switch rec.tag = []tag{tagFile, tagSymlink, tagDirEntry}[random.IntN(3)]; rec.tag {
		case tagFile:
			rec.size = random.Int64N(1000)
		case tagSymlink:
			rec.target = fmt.Sprint("target", random.IntN(3), "/", random.IntN(2))
		default:
			rec.name = fmt.Sprint("d", random.IntN(4))
		}
		section = append(section, rec)
	}
	if random.IntN(4) == 0 {
		section = append(section, record{tag: tagDirEnd}, record{tag: tagDirMarker, name: path.Join(dir, "d1"), mtime: 99})
	}
	return section
}

func TestListingOnlyTheChangesGivesTheSameTree(t *testing.T) {
	r, random := newListRig(t), rand.New(rand.NewPCG(1, 1))
	var sections [][]record
	_, job := r.after(joinSections(t, sections))
	for round := range 150 {
		switch count := len(sections); {
		case count < 12 || random.IntN(3) == 0:
			sections = slices.Insert(sections, random.IntN(count+1), randomSection(random, round))
		case random.IntN(2) == 0:
			i := random.IntN(count)
			sections = slices.Delete(sections, i, i+1)
		default:
			i, j := random.IntN(count), random.IntN(count)
			sections[i], sections[j] = sections[j], sections[i]
		}
		list := joinSections(t, sections)
		d, err := r.index.draftChanges(t.Context(), job, list)
		testenv.Check(t, err)
		got := r.manifest(d, t.TempDir())
		var want []byte
		if want, job = r.after(list); !bytes.Equal(got, want) {
			t.Fatalf("round %d gives another tree: %+v", round, sections)
		}
	}
}

func TestOneChangedFileListsOnlyTheDirectoriesAboveIt(t *testing.T) {
	var sections [][]record
	for i := range 1000 {
		sections = append(sections, []record{{tag: tagDirStart, name: fmt.Sprint(i/100, "/", i/10%10, "/", i%10)}, {tag: tagFile, name: "f"}})
	}
	old := joinSections(t, sections)
	sections[345][1].size++
	list := joinSections(t, sections)
	before, errBefore := split(old)
	after, errAfter := split(list)
	testenv.Check(t, cmp.Or(errBefore, errAfter))
	listed := 0
	_, same, err := listChanges(before, after, func(treeimage.Entry) error {
		listed++
		return nil
	})
	if err != nil || listed != 11 || len(same) != 27 {
		t.Errorf("%d entries are listed and %d directories kept (%v)", listed, len(same), err)
	}

	// An older list that has rotted would hide the change.
	r := newListRig(t)
	_, job := r.after(old)
	testenv.Check(t, os.WriteFile(filepath.Join(job.Cache.GenerationDir(job.Bases[0].Key), listName), list, 0))
	if _, err := r.index.draftChanges(t.Context(), job, list); err == nil {
		t.Error("a damaged list was compared")
	}
}

func FuzzChanges(f *testing.F) {
	random := rand.New(rand.NewPCG(2, 2))
	var sections [][]record
	for i := range 8 {
		sections = append(sections, randomSection(random, i))
	}
	f.Add(joinSections(f, sections[1:]))
	r := newListRig(f)
	_, job := r.after(joinSections(f, sections))
	f.Fuzz(func(t *testing.T, list []byte) {
		manifestOf := func(d *draft, err error) []byte {
			dir := t.TempDir()
			if err == nil {
				_, _ = d.Build(t.Context(), &format.Job{Env: r.env, Dir: dir, Lazy: true}, nil)
			}
			manifest, _ := os.ReadFile(filepath.Join(dir, "tree"))
			return manifest
		}
		if d, err := r.index.draftChanges(t.Context(), job, list); err == nil && !bytes.Equal(manifestOf(d, nil), manifestOf(r.index.draftWhole(list))) {
			t.Error("listing the changes gives another tree")
		}
	})
}
