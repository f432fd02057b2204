package patch

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object/objecttest"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/internal/base/offheap"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

type files = map[string]string

func noise(seed byte, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return string(data)
}

func build(t testing.TB, store *objecttest.Store, content files) object.Ref {
	b := &tree.Builder{Sink: store}
	root, _, err := b.Directory(t.Context(), tree.RootName, memtree.New(content), nil)
	testenv.Check(t, err)
	top, err := b.Top(root, nil, snapshot.XattrsPossible) // As in the versions that the released patches start from.
	testenv.Check(t, err)
	return top
}

// update is a patch, and a client that has only the old version.
type update struct {
	file           []byte
	from, to       object.Ref
	mirror, client *objecttest.Store
}

func prepare(t testing.TB, old, next files) (u update) {
	mirror := objecttest.New()
	u.from, u.client = build(t, mirror, old), objecttest.New()
	u.client.Data = maps.Clone(mirror.Data)
	u.to, u.mirror = build(t, mirror, next), mirror
	var err error
	u.file, err = Make(t.Context(), mirror, u.from, u.to, 0, noProgress)
	testenv.Check(t, err)
	return u
}

// receiver is a client that keeps what it is given apart from what it had.
type receiver struct {
	sync.Mutex
	made    map[object.Hash][]byte
	skipped []error
}

func (r *receiver) AddAs(_ object.Kind, hash object.Hash, data []byte) error {
	r.Lock()
	defer r.Unlock()
	r.made[hash] = bytes.Clone(data)
	return nil
}

func (*receiver) Flush() error { return nil }

func newReceiver(old *objecttest.Store) (*receiver, Client) {
	r := &receiver{made: map[object.Hash][]byte{}}
	return r, Client{
		Old: old, Has: func(ref object.Ref) bool { return old.Data[ref.Hash] != nil }, NewSink: func() Sink { return r },
		Skipped: func(err error) { r.skipped = append(r.skipped, err) },
	}
}

func (u update) apply(t testing.TB) error {
	r, c := newReceiver(u.client)
	defer maps.Copy(u.client.Data, r.made)
	return Apply(t.Context(), u.file, c, u.from, u.to)
}

// left returns the size of the objects that the client is yet to fetch.
func (u update) left(t testing.TB) (size int) {
	all, err := object.Gather(t.Context(), u.mirror, u.to)
	testenv.Check(t, err)
	for _, ref := range all {
		if u.client.Data[ref.Hash] == nil {
			size += int(ref.Size)
		}
	}
	return size
}

// cost returns the size of the patch, and that of the objects which it leaves to be fetched.
func cost(t *testing.T, old, next files) (patch, left int) {
	u := prepare(t, old, next)
	testenv.Check(t, u.apply(t))
	return len(u.file), u.left(t)
}

func TestPatchesCostWhatChanged(t *testing.T) {
	text, large := noise(1, 50_000), noise(2, 6<<20)
	wide := files{}
	for i := range 5000 {
		wide[fmt.Sprintf("d/%05d", i)] = fmt.Sprint(i)
	}
	wider := maps.Clone(wide)
	wider["d/02500+"] = "new"
	delete(wider, "d/00100")
	scattered := []byte(large)
	for i := 0; i < len(scattered); i += 20_000 {
		scattered[i]++
	}
	for name, c := range map[string]struct {
		old, next files
		limit     int
	}{
		"edit":            {files{"a/f": text}, files{"a/f": text[:900] + "edit" + text[1000:]}, 150},
		"bumped name":     {files{"p/x-1.0.ebuild": text, "p/y.xml": "y"}, files{"p/x-1.1.ebuild": text + "!", "p/y.xml": "y"}, 150},
		"renamed folder":  {files{"lib-1/f": text}, files{"lib-2/f": text + "!"}, 150},
		"moved elsewhere": {files{"a/b/f": text, "c/": ""}, files{"c/g": text}, 150},
		"wide directory":  {wide, wider, 400},
		"insertion":       {files{"f": large}, files{"f": large[:3<<20] + "inserted" + large[3<<20:]}, 300},
		"scattered edits": {files{"f": large}, files{"f": string(scattered)}, 3000},
		"new checksums":   {files{"f": "a"}, files{"f": fmt.Sprintf("sum %x\n", text)}, len(text) + 300},
		"shrunk":          {files{"f": large}, files{"f": large[:9000]}, 150},
	} {
		if patch, left := cost(t, c.old, c.next); patch > c.limit || left > 0 {
			t.Errorf("%s: the patch has %d bytes, and leaves %d", name, patch, left)
		}
	}
}

func TestNewTextIsTakenFromAnyOldFile(t *testing.T) {
	const count, size = 40, 8000
	old, mixed := files{"p/sums": "first"}, ""
	for i := range count {
		text := noise(byte(i), size+2000)
		old[fmt.Sprintf("%d/other", i)] = text
		mixed += text[1000:1000+size] + "\n"
	}
	for name, added := range map[string]files{
		"changed file":          {"p/sums": "first" + mixed[:5*size]},
		"new file":              {"q/new": mixed[:5*size]},
		"new file of chunks":    {"q/new": mixed},
		"across two new files":  {"q/a": mixed[:size/2], "q/b": mixed[size/2 : 3*size]},
		"twice in one new file": {"q/new": mixed[:2*size] + mixed[:2*size]},
	} {
		next := maps.Clone(old)
		maps.Copy(next, added)
		if patch, left := cost(t, old, next); patch > 1000 || left > 0 {
			t.Errorf("%s: the patch has %d bytes, and leaves %d", name, patch, left)
		}
	}
}

func TestTheSearchReadsInProportionToTheChange(t *testing.T) {
	old := files{"large": noise(1, 12<<20), "f": "text"}
	for added, limit := range map[int]int{100: 100_000, minSought: minSought*searchFactor + 100_000} {
		mirror := objecttest.New()
		from, to := build(t, mirror, old), build(t, mirror, files{"large": old["large"], "f": noise(2, added)})
		_, err := Make(t.Context(), mirror, from, to, 0, noProgress)
		if testenv.Check(t, err); mirror.Viewed > limit {
			t.Errorf("for %d new bytes, %d were read", added, mirror.Viewed)
		}
	}
}

func TestManySmallFilesAreNotEachComparedWithALargeOne(t *testing.T) {
	const count = 200
	large := noise(1, 900_000)
	for size, limit := range map[int]int{10: 100_000, 4 * minSought: count * 700_000} {
		next := files{}
		for i := range count {
			next[fmt.Sprint("part", i)] = large[i*size:][:size]
		}
		mirror := objecttest.New()
		from, to := build(t, mirror, files{"whole": large}), build(t, mirror, next)
		_, err := Make(t.Context(), mirror, from, to, 0, noProgress)
		if testenv.Check(t, err); mirror.Viewed > limit+len(large) {
			t.Errorf("for files of %d bytes, %d were read", size, mirror.Viewed)
		}
	}
}

func TestTheSearchPassesOverALostLeaf(t *testing.T) {
	mirror, kept, lost := objecttest.New(), noise(1, 5000), noise(2, 5000)
	from, to := build(t, mirror, files{"a": kept, "b": lost}), build(t, mirror, files{"a": kept, "new/c": kept[1:]})
	delete(mirror.Data, object.Sum([]byte(lost)))
	if file, err := Make(t.Context(), mirror, from, to, 0, noProgress); err != nil || len(file) > 300 {
		t.Errorf("the patch has %d bytes, and the error is %v", len(file), err)
	}
}

func TestWhatTheSearchHasNoRoomForIsPatchedToo(t *testing.T) {
	const size = 100_000
	next := files{}
	for i := range maxSought/size + 3 {
		next[fmt.Sprint(i)] = noise(byte(i), size)
	}
	if _, left := cost(t, files{"f": "text"}, next); left > 0 {
		t.Errorf("the patch leaves %d bytes", left)
	}
}

func TestLargeNewContentIsLeftInThePacks(t *testing.T) {
	const size = 3 << 20
	if patch, left := cost(t, files{"f": noise(1, size)}, files{"f": noise(2, size), "g": noise(3, size)}); patch > 5000 || left != 2*size {
		t.Errorf("the patch has %d bytes, and leaves %d", patch, left)
	}
}

func TestRandomChangesPatchExactly(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	old := files{"keep": "x"}
	for round := range 60 {
		next, names := maps.Clone(old), slices.Sorted(maps.Keys(old))
		for range 1 + random.IntN(40) {
			some, name := names[random.IntN(len(names))], fmt.Sprintf("%d/%d/f%d", random.IntN(2), random.IntN(2), random.IntN(400))
			switch content := old[some]; random.IntN(6) {
			case 0:
				delete(next, some)
			case 1:
				next[name] = content
			case 2:
				next[some] = content[:random.IntN(len(content)+1)] + fmt.Sprint(round) + content[random.IntN(len(content)+1):]
			default:
				next[name] = noise(byte(random.Int()), random.IntN(300))
			}
		}
		next["keep"] = fmt.Sprint(round)
		if _, left := cost(t, old, next); left > 0 {
			t.Fatalf("round %d leaves %d bytes", round, left)
		}
		old = next
	}
}

// The files in testdata must never be rewritten. That they still apply shows that pages,
// lists and chunks are what mirrors hold, as well as patches.
func TestReleasedPatchesStillApply(t *testing.T) {
	large := noise(1, 1<<20)
	old := files{"a/x-1": "text", "large": large, "link": memtree.SymlinkTo + "a"}
	next := files{"a/x-2": fmt.Sprintf("text \x01 %x", large[:20]), "large": large[:500_000] + "edit" + large[500_000:], "new/f": noise(2, 200_000)}
	for _, name := range []string{"released.patch", "released-brotli.patch"} {
		u := prepare(t, old, next)
		u.file = testenv.ReadFile(t, "testdata/"+name)
		testenv.Check(t, u.apply(t))
	}
}

func TestAReleasedGzipRecordStillApplies(t *testing.T) {
	if err := (filecodec.Recipe{Kind: filecodec.Gzip}).Available(); err != nil {
		testenv.Missing(t, err.Error())
	}
	zipped := func(text string) files {
		file, err := filecodec.Compress([]byte(text), filecodec.Gzip)
		testenv.Check(t, err)
		return files{"f.gz": string(file)}
	}
	text := fmt.Sprintf("%x", noise(1, 5000))
	u := prepare(t, zipped(text), zipped("edit"+text))
	u.file = testenv.ReadFile(t, "testdata/released-gzip.patch")
	if testenv.Check(t, u.apply(t)); u.left(t) > 0 {
		t.Errorf("the patch leaves %d bytes", u.left(t))
	}
}

// FuzzApply changes whole files, and the plain records. The package window has the rest.
func FuzzApply(f *testing.F) {
	u := prepare(f, files{"a/f": noise(1, 500), "b": "b"}, files{"a/g": noise(1, 600), "b": "bb"})
	segments, seed, err := readFile(u.file, new(offheap.Arena))
	testenv.Check(f, err)
	for _, s := range segments {
		s.stored = u.file[s.offset:][:s.size]
	}
	earlier, err := readEarlierFile(testenv.ReadFile(f, "testdata/released-gzip.patch"), new(offheap.Arena))
	testenv.Check(f, err)
	f.Add(seed.control, seed.literals)
	f.Add(earlier.control, earlier.literals)
	f.Add(testenv.ReadFile(f, "testdata/released.patch"), []byte{})
	f.Add(u.file, []byte("\x01\x02 "+strings.Repeat("0f", 300)+"a"))
	head := u.file[:segments[0].offset+segments[0].size]
	f.Fuzz(func(t *testing.T, control, literals []byte) {
		if again, err := joinDigits(splitDigits(literals)); err != nil || !bytes.Equal(again, literals) {
			t.Errorf("the literals read back as %q, %v", again, err)
		}
		_, _ = joinDigits(literals, control)
		_, c := newReceiver(u.client)
		file := object.AppendBytes(bytes.Clone(head), append([]byte{asIs}, control...))
		_ = Apply(t.Context(), object.AppendBytes(file, append([]byte{asIs}, literals...)), c, u.from, u.to)
		_ = Apply(t.Context(), control, c, u.from, u.to)
		_, _ = u.applyPartly(t, control)
	})
}

func noProgress(_, _ int64) {}
