package deltapack_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

func noise(seed, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
	return data
}

// site is a tree and the mirror that it is published to.
type site struct {
	*testing.T
	*mirror.Server
	tree    string
	version int
	keep    int
}

const fileCount, fileSize = 200, 10 << 10

func fileName(i int) string { return fmt.Sprintf("d%d/f%d", i/10, i) }

func newSite(t *testing.T) *site {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	s := &site{T: t, Server: mirror.New(t, t.TempDir()), tree: t.TempDir()}
	for i := range fileCount {
		s.write(fileName(i), noise(i, fileSize))
	}
	return s
}

func (s *site) write(name string, data []byte) {
	testenv.WriteFile(s, filepath.Join(s.tree, name), data)
}

func (s *site) publish() {
	s.version++
	testenv.Check(s, s.publishAgain())
}

func (s *site) publishAgain() error {
	defer s.Reset()
	_, err := delta.Publish(s.Context(), delta.PublishOptions{
		Source: s.tree, Mirror: s.Dir, Format: delta.Deltapack, Name: "repo", Version: fmt.Sprint(s.version), Keep: s.keep,
	})
	return err
}

func (s *site) files(kind string) []string {
	names, _ := filepath.Glob(filepath.Join(s.Dir, "repo.deltapack", "*."+kind))
	return names
}

func sizeOf(t testing.TB, dir string) int64 {
	tree, err := dirtree.Open(dir)
	testenv.Check(t, err)
	return tree.Totals().Bytes
}

type client struct {
	*site
	*delta.Syncer
	options delta.Options
}

func (s *site) client(lazy bool) *client {
	c := &client{site: s, options: delta.Options{Source: s.URL, Cache: s.TempDir(), NoVerify: true, Lazy: lazy, Keep: 1}}
	c.open()
	s.Cleanup(func() { testenv.Check(s, c.Close()) })
	c.sync()
	return c
}

func (c *client) open() {
	var err error
	c.Syncer, err = delta.Open(c.options)
	testenv.Check(c, err)
}

func (c *client) restart() {
	testenv.Check(c, c.Close())
	c.open()
}

func (c *client) sync() delta.Report {
	report, err := c.Sync(c.Context())
	testenv.Check(c, err)
	return report
}

func (c *client) with(use func(snapshot.Snapshot) error) {
	c.Helper()
	lease, err := c.Lease("")
	testenv.Check(c, err)
	defer lease.Close()
	testenv.Check(c, use(lease.Snapshot()))
}

// expect reads all of the current version.
func (c *client) expect(dir string) {
	c.Helper()
	want, err := dirtree.Open(dir)
	testenv.Check(c, err)
	c.with(func(got snapshot.Snapshot) error {
		return snapshot.Diff(want, got, func(change snapshot.Change) error { return fmt.Errorf("%+v", change) })
	})
}

func (c *client) read(name string) {
	c.with(func(snap snapshot.Snapshot) error {
		node, err := snapshot.Resolve(snap, name)
		if err != nil {
			return err
		}
		in, err := snapshot.Open(snap, node)
		if err == nil {
			_, err = io.Copy(io.Discard, in)
		}
		return err
	})
}

func TestManyVersionsLeaveMirrorAndCacheSmall(t *testing.T) {
	const treeSize = fileCount * fileSize
	s := newSite(t)
	s.keep = 2
	s.publish()
	daily, late := s.client(false), s.client(false)
	random := rand.New(rand.NewPCG(1, 1))
	for day := range 28 {
		for i := range 8 {
			s.write(fileName(random.IntN(fileCount)), noise(1000+day*8+i, fileSize))
		}
		s.publish()
		daily.restart()
		daily.sync()
	}
	daily.expect(s.tree)
	if cache := sizeOf(t, daily.options.Cache); cache > treeSize*3/2 {
		t.Errorf("the cache has %d bytes", cache)
	}
	if mirror, packs := sizeOf(t, s.Dir), len(s.files("pack")); mirror > treeSize*5/2 || packs > 30 {
		t.Errorf("the mirror has %d bytes, and %d packs", mirror, packs)
	}
	s.Reset()
	if s.client(false).expect(s.tree); s.Bytes() > treeSize*13/10 || len(s.Requests()) > 60 {
		t.Errorf("a first download takes %d bytes in %d requests", s.Bytes(), len(s.Requests()))
	}
	late.sync()
	late.expect(s.tree)
}

func TestPublishingReportsRewrittenPacksToo(t *testing.T) {
	s := newSite(t)
	s.publish()
	for i := range fileCount / 2 {
		s.write(fileName(i), nil)
	}
	before := s.files("pack")
	added, err := delta.Publish(t.Context(), delta.PublishOptions{Source: s.tree, Mirror: s.Dir, Name: "repo", Version: "2", Keep: 1})
	testenv.Check(t, err)
	var written int64
	for _, pack := range s.files("pack") {
		if !slices.Contains(before, pack) {
			written += int64(len(testenv.ReadFile(t, pack)))
		}
	}
	if written < fileCount/2*fileSize || !slices.Contains(added.Files, delta.PublishedFile{Name: "repo.deltapack/*.pack", Size: written}) {
		t.Errorf("%d bytes of packs were written, and the report is %v", written, added)
	}
}

func TestAClientFarBehindFetchesOnlyWhatItLacks(t *testing.T) {
	s := newSite(t)
	s.keep = 1
	s.publish()
	c := s.client(false)
	for i := range 3 {
		s.write(fileName(i), noise(1000+i, fileSize))
		s.publish()
	}
	if report := c.sync(); report.Route != "objects" || report.Fetched > 5*fileSize {
		t.Errorf("%+v", report)
	}
	c.expect(s.tree)
}

func TestPatchesChainOverSeveralVersions(t *testing.T) {
	s := newSite(t)
	s.publish()
	c := s.client(false)
	for i := range 4 {
		if s.publish(); i != 1 { // One version has the same tree as the one before.
			s.write(fileName(0), append(noise(0, fileSize), byte(i)))
		}
	}
	if s.publish(); c.sync().Route != "delta" || s.Bytes("*.pack") > 0 || s.Bytes() > 3000 {
		t.Errorf("fetched %d bytes of %q", s.Bytes(), s.Names())
	}
	c.expect(s.tree)
}

func TestInspectListsTheVersionsOfACatalog(t *testing.T) {
	s := newSite(t)
	s.publish()
	var out strings.Builder
	testenv.Check(t, delta.Inspect(t.Context(), &out, delta.InspectOptions{Path: s.files("catalog")[0]}))
	if row := strings.Fields(strings.Split(out.String(), "\n")[2]); row[0] != "1" || row[3] != fmt.Sprint(fileCount*fileSize) {
		t.Error(out.String())
	}
}

func TestALazyClientOfAKeptVersionOutlivesRepacking(t *testing.T) {
	s := newSite(t)
	s.keep = 3
	s.publish()
	first := s.files("pack")
	for i := 0; i < fileCount; i += 2 {
		s.write(fileName(i), noise(1000+i, fileSize))
	}
	s.publish()
	c, second := s.client(true), t.TempDir()
	testenv.Run(t, "cp", "-a", s.tree+"/.", second)
	c.read(fileName(1))
	// The first of these makes half of the oldest pack garbage, and the second removes that pack.
	s.keep = 2
	s.publish()
	s.keep = 3
	s.publish()
	for _, pack := range first {
		if _, err := os.Stat(pack); err == nil {
			t.Fatalf("%s is still there", pack)
		}
	}
	c.expect(second)
}

func TestALazyClientKeepsWhatItReadThroughUpdates(t *testing.T) {
	s := newSite(t)
	s.write("d0/large", noise(999, 1<<20))
	s.publish()
	c := s.client(true)
	c.read("d0/large")
	for i := range 3 {
		s.write("d0/other", noise(1000+i, 1<<20))
		s.publish()
		c.sync()
		c.read("d0/other")
	}
	s.publish()
	c.sync()
	s.Set(mirror.Faults{Offline: true})
	c.restart()
	c.read("d0/large")
	if cache := sizeOf(t, c.options.Cache); cache > 3<<20 {
		t.Errorf("the cache has %d bytes", cache)
	}
}

func TestPublishingMendsAMirrorThatLostFiles(t *testing.T) {
	for _, kind := range []string{"pack", "layout", "catalog", "patch"} {
		t.Run(kind, func(t *testing.T) {
			s := newSite(t)
			s.publish()
			c := s.client(false)
			s.write(fileName(0), append(noise(0, fileSize), 1))
			s.publish()
			for _, name := range s.files(kind) {
				testenv.Check(t, os.Remove(name))
			}
			testenv.Check(t, s.publishAgain())
			s.client(false).expect(s.tree)
			if c.sync(); s.Bytes("*.patch") == 0 && kind == "patch" {
				t.Error("the patch was not made again")
			}
			c.expect(s.tree)
		})
	}
}

func TestThePublisherReadsOnlyFilesThatChanged(t *testing.T) {
	s := newSite(t)
	time.Sleep(2100 * time.Millisecond) // Younger files are always read.
	s.publish()
	// Only its ctime gives this edit away.
	edited := filepath.Join(s.tree, fileName(3))
	info, err := os.Stat(edited)
	testenv.Check(t, err)
	testenv.Check(t, os.WriteFile(edited, noise(1000, fileSize), 0))
	testenv.Check(t, os.Chtimes(edited, time.Time{}, info.ModTime()))

	readIn := func(work func()) (names string) {
		watch, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
		testenv.Check(t, err)
		defer unix.Close(watch)
		_, err = unix.InotifyAddWatch(watch, filepath.Dir(edited), unix.IN_ACCESS)
		testenv.Check(t, err)
		work()
		events := make([]byte, 1<<16)
		n, _ := unix.Read(watch, events)
		for i := range 10 {
			if name := filepath.Base(fileName(i)); strings.Contains(string(events[:max(n, 0)]), name+"\x00") {
				names += name
			}
		}
		return names
	}
	if read := readIn(s.publish); read != "f3" {
		t.Errorf("the publisher read %q", read)
	}
	s.client(false).expect(s.tree)

	testenv.Check(t, os.RemoveAll(os.Getenv("XDG_CACHE_HOME")))
	before := sizeOf(t, s.Dir)
	if read := readIn(s.publish); len(read) != len("f0")*10 || sizeOf(t, s.Dir)-before > fileSize {
		t.Errorf("without its cache the publisher read %q, and added %d bytes", read, sizeOf(t, s.Dir)-before)
	}
}

func TestDamageToAGuessedFrameFailsOnlyItsOwnFiles(t *testing.T) {
	s := newSite(t)
	s.publish()
	const damaged, intact = 13, 26 // They lie in the second and third frame.
	for _, name := range s.files("pack") {
		pack := testenv.ReadFile(t, name)
		if at := bytes.Index(pack, noise(damaged, fileSize)[:64]); at >= 0 {
			pack[at]++
			testenv.WriteFile(t, name, pack)
		}
	}
	c := s.client(true)
	for range 30 { // Reading earns the right to guess.
		c.read(fileName(fileCount - 1))
	}
	c.read(fileName(intact))
}

func TestMendingKeepsAVersionsContentAndSaysWhatIsLost(t *testing.T) {
	s := newSite(t)
	s.publish()
	for _, name := range s.files("pack") {
		testenv.Check(t, os.Remove(name))
	}
	var log bytes.Buffer
	options := delta.PublishOptions{Source: t.TempDir(), Mirror: s.Dir, Name: "repo", Version: "1", Log: slog.New(slog.NewTextHandler(&log, nil))}
	if _, err := delta.Publish(t.Context(), options); err == nil || !strings.Contains(err.Error(), "already has version 1") {
		t.Errorf("another tree under the same version gave %v", err)
	}
	if !strings.Contains(log.String(), "profiles of version 1 are lost") {
		t.Errorf("the log says %q", log.String())
	}
}

func TestPartOfAnIncompressibleFileIsReadAlone(t *testing.T) {
	s, data := newSite(t), noise(-1, 4<<20)
	s.write("large", data)
	s.publish()
	c := s.client(false)
	readAt := func(off int) {
		c.with(func(snap snapshot.Snapshot) error {
			node, err := snapshot.Resolve(snap, "large")
			testenv.Check(t, err)
			page := make([]byte, 512)
			if _, err = snap.ReadAt(node, page, int64(off)); !bytes.Equal(page, data[off:][:len(page)]) {
				t.Errorf("wrong bytes at %d", off)
			}
			return err
		})
	}
	const damaged = 1 << 20
	packs, _ := filepath.Glob(filepath.Join(c.options.Cache, "*", "*", "store", "*.pack"))
	for _, pack := range packs {
		stored, err := os.ReadFile(pack)
		testenv.Check(t, err)
		if at := bytes.Index(stored, data[damaged:][:16]); at >= 0 {
			stored[at]++
			testenv.Check(t, os.WriteFile(pack, stored, 0o600))
		}
	}
	s.Reset()
	// The store has a checksum for each 16 KiB.
	readAt(damaged - 17<<10)
	if readAt(damaged + 17<<10); len(s.Requests()) > 0 {
		t.Errorf("reading beside the damage took %d requests", len(s.Requests()))
	}
	if readAt(damaged); len(s.Requests()) == 0 {
		t.Error("the damaged chunk was not fetched again")
	}
	c.expect(s.tree)
}

func TestACachedReadToAFilesEndEarnsCreditForGuesses(t *testing.T) {
	s := newSite(t)
	s.publish()
	s.client(false).with(func(snap snapshot.Snapshot) error {
		cached := snap.(snapshot.Cacher).Cached()
		node, err := snapshot.Resolve(cached, fileName(0))
		testenv.Check(t, err)
		before := deltapack.Credit(cached)
		_, err = cached.ReadAt(node, make([]byte, fileSize+1), 0)
		if earned := deltapack.Credit(cached) - before; earned != fileSize || !errors.Is(err, io.EOF) {
			t.Errorf("the read earned %d bytes, and ended with %v", earned, err)
		}
		return nil
	})
}
