package publisher_test

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
	"github.com/deltafs/deltafs/snapshot"
)

// site is a tree and its mirror.
type site struct {
	*testing.T
	tree, dir     string
	version, keep int
}

func newSite(t *testing.T) *site {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	return &site{T: t, tree: t.TempDir(), dir: t.TempDir()}
}

func (s *site) write(name string, data []byte) {
	path := filepath.Join(s.tree, name)
	testenv.WriteFile(s, path, data)
	testenv.Check(s, os.Chtimes(path, time.Time{}, time.Unix(1, 0)))
}

func (s *site) publishAgain() error {
	_, err := publish.Run(s.Context(), publish.Request{
		Source: s.tree, Mirror: publish.NewDirectory(s.dir), Name: "repo", Version: fmt.Sprint(s.version), Settings: publish.Settings{Keep: s.keep},
		Log: slog.New(slog.DiscardHandler), Progress: func(string, int64, int64) {},
	}, []publish.Publisher{deltapack.Format{}}, "")
	return err
}

func (s *site) publish() {
	s.Helper()
	s.version++
	testenv.Check(s, s.publishAgain())
}

func (s *site) files(kind string) []string {
	names, _ := filepath.Glob(filepath.Join(s.dir, "repo.deltapack", "*."+kind))
	return names
}

func (s *site) lose(kind string) {
	for _, name := range s.files(kind) {
		testenv.Check(s, os.Remove(name))
	}
}

// read returns a file of a version, as a new client gets it.
func (s *site) read(version int, name string) []byte {
	s.Helper()
	syncer, err := delta.Open(delta.Options{Source: s.dir, Cache: s.TempDir()})
	testenv.Check(s, err)
	defer syncer.Close()
	lease, err := syncer.Fetch(s.Context(), fmt.Sprint(version), delta.FetchOptions{})
	testenv.Check(s, err)
	defer lease.Close()
	node, err := snapshot.Resolve(lease.Snapshot(), name)
	testenv.Check(s, err)
	data := make([]byte, 4)
	n, _ := lease.Snapshot().ReadAt(node, data, 0)
	return data[:n]
}

func noise(seed, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(data)
	return data
}

// aged runs a test at a time when all files that it makes count as old, and so are remembered.
func aged(t *testing.T, test func(*testing.T)) {
	later := time.Now().Add(time.Hour)
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(later))
		test(t)
	})
}

func TestALargePackIsRewrittenWithAllThatIsNeededOfIt(t *testing.T) {
	const files, size = 100, 100 << 10
	s := newSite(t)
	s.keep = 1
	for i := range files {
		s.write(fmt.Sprint(i), noise(i, size))
	}
	s.publish()
	for i := 0; i < files; i += 2 {
		testenv.Check(t, os.Remove(filepath.Join(s.tree, fmt.Sprint(i))))
	}
	// Files that an index has led to stay for one more version.
	s.publish()
	s.publish()
	var total int
	for _, pack := range s.files("pack") {
		total += len(testenv.ReadFile(t, pack))
	}
	if total > files*size*6/10 {
		t.Errorf("half of the files take %d bytes", total)
	}
	if got := s.read(s.version, "1"); string(got) != string(noise(1, size)[:4]) { // A new client fetches all.
		t.Errorf("a file has %q", got)
	}
}

func TestEveryKeptVersionStaysWholeWhileRepackingIsSpreadOut(t *testing.T) {
	const keep, size = 17, 20 << 10
	s := newSite(t)
	s.keep = keep
	// The content comes back after it has left the recent versions, and before it leaves the mirror.
	content := func(version int) []byte { return noise(version%12, size) }
	repacked := 0
	for range 2 * keep {
		s.write("dir/file", content(s.version+1))
		s.publish()
		index, err := sumfile.Load(s.dir)
		if testenv.Check(t, err); s.version > keep && index.Note("", "since-repack") == "0" {
			repacked++
		}
	}
	if repacked < keep/4 || repacked > keep/2 {
		t.Errorf("%d of %d publications have repacked", repacked, keep)
	}
	testenv.Check(t, s.publishAgain())
	for _, version := range []int{keep + 1, keep + 2, keep + 9, 2 * keep} {
		if got := s.read(version, "dir/file"); string(got) != string(content(version)[:4]) {
			t.Errorf("version %d has %q", version, got)
		}
	}
	s.keep = 1
	s.publish()
	s.publish()
	s.publish()
	var total int
	for _, pack := range s.files("pack") {
		total += len(testenv.ReadFile(t, pack))
	}
	if total > 2*size {
		t.Errorf("one version takes %d bytes", total)
	}
}

func TestALostVersionCanOnlyBePublishedAgainAsItWas(t *testing.T) {
	for _, lost := range []string{"pack", "layout", "catalog"} {
		aged(t, func(t *testing.T) {
			s := newSite(t)
			large := append(noise(1, 400<<10), make([]byte, 600<<10)...)
			s.write("large", large)
			s.write("dir/small", []byte("old"))
			s.publish()
			s.write("dir/small", []byte("one"))
			s.publish() // It has not read the large file.
			s.lose(lost)
			refused := func(name string, other, original []byte) {
				s.write(name, other)
				if err := s.publishAgain(); err == nil || !strings.Contains(err.Error(), "with other content") {
					t.Errorf("without any %s, and with another %s: %v", lost, name, err)
				}
				s.write(name, original)
			}
			refused("dir/small", []byte("two"), []byte("one"))
			refused("large", append(noise(2, 400<<10), large[400<<10:]...), large)
			testenv.Check(t, s.publishAgain())
		})
	}
}

func TestAnEditThroughAMappingIsPublished(t *testing.T) {
	var s *site
	tree, dir := t.TempDir(), t.TempDir()
	aged(t, func(t *testing.T) {
		s = newSite(t)
		s.tree, s.dir = tree, dir
		s.write("db", make([]byte, 4096))
		f, err := os.OpenFile(filepath.Join(tree, "db"), os.O_RDWR, 0)
		testenv.Check(t, err)
		mapped, err := unix.Mmap(int(f.Fd()), 0, 4096, unix.PROT_WRITE, unix.MAP_SHARED)
		testenv.Check(t, err)
		copy(mapped, "one!")
		s.publish()
		copy(mapped, "two!")
		testenv.Check(t, errors.Join(unix.Munmap(mapped), f.Close()))
		s.publish()
	})
	if s.T = t; string(s.read(2, "db")) != "two!" {
		t.Error("the second version lacks the edit")
	}
}

func TestPacksOfAnInterruptedRunAreNotWrittenAgain(t *testing.T) {
	s := newSite(t)
	s.write("file", []byte("content"))
	s.publish()
	for _, name := range append(s.files("catalog"), filepath.Join(s.dir, sumfile.Name)) {
		testenv.Check(t, os.Remove(name))
	}
	packs, left := s.files("pack"), time.Unix(1, 0)
	testenv.Check(t, errors.Join(os.Truncate(packs[0], 1), os.Chtimes(packs[0], left, left), os.Chtimes(packs[1], left, left)))
	testenv.Check(t, s.publishAgain())
	for i, kept := range []bool{false, true} {
		if info, err := os.Stat(packs[i]); err != nil || info.ModTime().Equal(left) != kept {
			t.Errorf("pack %d, of which only the second was whole: %v, %v", i, info, err)
		}
	}
}

// killedMirror is one whose publisher dies before it writes a layout.
type killedMirror struct{ publish.Mirror }

func (m killedMirror) Create(name string) (publish.Draft, error) {
	if strings.HasSuffix(name, ".layout") {
		return nil, errors.New("killed")
	}
	return m.Mirror.Create(name)
}

func TestPacksOfAKilledFirstRunGoThoughTheNextHasAnotherName(t *testing.T) {
	s := newSite(t)
	s.write("file", []byte("content"))
	_, err := publish.Run(t.Context(), publish.Request{
		Source: s.tree, Mirror: killedMirror{publish.NewDirectory(s.dir)}, Name: "typo", Version: "1", Log: slog.New(slog.DiscardHandler),
	}, []publish.Publisher{deltapack.Format{}}, "")
	left, _ := filepath.Glob(filepath.Join(s.dir, "typo.deltapack", "*.pack"))
	if err == nil || len(left) == 0 {
		t.Fatalf("the first run has left %q: %v", left, err)
	}
	foreign := filepath.Join(s.dir, "other.deltapack", filepath.Base(left[0]))
	testenv.WriteFile(t, foreign, nil)
	s.publish()
	if got, _ := filepath.Glob(filepath.Join(s.dir, "*.deltapack")); len(got) != 2 || len(testenv.ReadFile(t, foreign)) > 0 {
		t.Errorf("the mirror has %q", got)
	}
	if got := s.read(1, "file"); string(got) != "cont" {
		t.Errorf("a client reads %q", got)
	}
}
