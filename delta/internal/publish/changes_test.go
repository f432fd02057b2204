package publish_test

import (
	"archive/tar"
	"bytes"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/objectstore"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

// wideArchive has too many entries for a small change to read them all: in the root, in
// "flat", and in directories of 100.
func (s *site) wideArchive() string {
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	for i := range 16_000 {
		name := fmt.Sprintf("deep/%d/%d", i/200, i)
		if i%2 == 0 {
			name = fmt.Sprint("flat/", i)
		} else if i < 2000 {
			name = fmt.Sprint(i)
		}
		testenv.Check(s, w.WriteHeader(&tar.Header{Name: name, Mode: 0o644, Size: int64(len(name))}))
		_, _ = w.Write([]byte(name))
	}
	testenv.Check(s, w.Close())
	path := filepath.Join(s.TempDir(), "wide.tar")
	testenv.WriteFile(s, path, archive.Bytes())
	return path
}

func (s *site) mirrorSize() int64 {
	tree, err := dirtree.Open(s.mirror)
	testenv.Check(s, err)
	return tree.Totals().Bytes
}

func (s *site) currentID() string {
	syncer := s.client()
	defer syncer.Close()
	offered, err := syncer.Offered(s.Context())
	testenv.Check(s, err)
	return offered[len(offered)-1].ID
}

type countingWriter struct {
	http.ResponseWriter
	count *atomic.Int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	w.count.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}

func TestAnAmendmentReadsOnlyWhatLiesOnItsWay(t *testing.T) {
	bucket, s := objectstore.NewBucket(t), newSite(t, delta.Deltapack)
	s.mirror = bucket.URL()
	before := s.publish(source(s.wideArchive()))
	client := s.client()
	defer client.Close()
	_, err := client.Sync(t.Context())
	testenv.Check(t, err)
	var read atomic.Int64
	bucket.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		store.ServeHTTP(countingWriter{w, &read}, r)
	})
	s.write("text", fmt.Sprintf("%x", noise(1000)))
	for i, amendment := range [][]change{
		{source(s.path("text")), into("flat/7")}, {source(s.path("text")), into("deep/30/new/file")}, {remove("flat/7", "deep/30/new", "deep/30/new/file")},
	} {
		read.Store(0)
		result := s.publish(amendment...)
		if added := []int64{1, 3, 0}[i]; read.Load() > 150<<10 || result.Entries != before.Entries+added || result.Bytes != before.Bytes+(added+1)/2*2000 {
			t.Errorf("amendment %d read %d bytes, and gave %+v", i, read.Load(), result)
		}
		if report, err := client.Sync(t.Context()); err != nil || report.Route != "delta" {
			t.Errorf("amendment %d gives a client %+v: %v", i, report, err)
		}
		s.version--
		s.publish(amendment...)
	}
}

func TestAnAmendmentKeepsLinksAndTotalsRight(t *testing.T) {
	t.Parallel()
	s, fresh := newSite(t, delta.Deltapack), newSite(t, delta.Deltapack)
	link := func(old, name string) { testenv.Check(t, os.Link(s.path(old), s.path(name))) }
	expectTree := func(got delta.Publication) {
		t.Helper()
		want := fresh.publish(source(s.tree), accept(delta.RiskShrink))
		a, b := s.received(), fresh.received()
		for name, attr := range a {
			attr.Mtime = b[name].Mtime
			a[name] = attr
		}
		if !maps.Equal(a, b) || got.Entries != want.Entries || got.Bytes != want.Bytes {
			t.Errorf("got %+v and %v, want %+v and %v", got, a, want, b)
		}
	}
	for _, name := range []string{"inside/a", "across/a", "stays/a"} {
		s.write(name, name)
	}
	link("inside/a", "inside/b")
	link("across/a", "stays/b")
	link("across/a", "stays/c")
	s.publish()
	for _, name := range []string{"inside", "across"} {
		testenv.Check(t, os.RemoveAll(s.path(name)))
		expectTree(s.publish(remove(name)))
	}
	s.write("new/dir/a", "text")
	link("new/dir/a", "new/dir/b")
	expectTree(s.publish(source(s.path("new/dir")), into("new/dir")))
	testenv.Check(t, os.Remove(s.path("stays/a")))
	expectTree(s.publish(source(s.path("new")), into("new"), exclude("/stays/a")))
}

func TestAnAmendmentIsHeldToThePolicy(t *testing.T) {
	t.Parallel()
	s := newSite(t, delta.Deltapack)
	for i := range 20 {
		s.write(fmt.Sprint("many/", i), "")
	}
	s.write("closed/file", "")
	s.chmod("closed", 0o700)
	s.publish(accept(delta.RiskPrivate))
	s.refuses("shrink", remove("many"))
	s.refuses("private closed/new", source(s.path("version")), into("closed/new"))
	s.publish(source(s.path("version")), into("closed/file"))
	s.write("key", string(testenv.ReadFile(t, s.secret)))
	s.refuses("signing-key many/key", source(s.path("key")), into("many/key"))
	s.publish(source(s.path("version")), into("old"), func(o *delta.PublishOptions) { o.LatestTime = time.Unix(5, 0) })
	if got := s.received(); got["old"].Mtime != 5 || got["version"].Mtime == 5 {
		t.Errorf("the times are those of %v", got)
	}
}

func TestPromotingAnUpdateMovesWhatPublishingItAdded(t *testing.T) {
	t.Parallel()
	staging, production := newSite(t, delta.Deltapack), newSite(t, delta.Deltapack)
	server := mirror.New(t, staging.mirror)
	remote := []change{source(server.URL), from(delta.Options{Keyring: staging.public})}
	staging.publish(source(staging.wideArchive()))
	production.publish(remote...)
	there, here := staging.mirrorSize(), production.mirrorSize()
	staging.write("text", noise(20_000))
	staging.publish(source(staging.path("text")), into("flat/7"))
	want := staging.publish(remove("deep/50"))
	server.Reset()
	got := production.publish(remote...)
	added := staging.mirrorSize() - there
	if moved := max(server.Bytes(), production.mirrorSize()-here); moved > added*6/5 || got.Entries != want.Entries || got.Bytes != want.Bytes {
		t.Errorf("%d bytes moved for %d, and gave %+v for %+v", moved, added, got, want)
	}
	if got := production.received(); int64(len(got)) != want.Entries+1 || got["flat/7"].Size != 20_000 {
		t.Errorf("a client gets %d entries", len(got))
	}
}

func TestPromotionBetweenMirrorsThatGoTheirOwnWays(t *testing.T) {
	t.Parallel()
	staging, production := newSite(t, delta.Deltapack), newSite(t, delta.Deltapack)
	promote := func() {
		t.Helper()
		production.publish(source(staging.mirror))
		if got, want := production.received(), staging.received(); !maps.Equal(got, want) || production.currentID() != staging.currentID() {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	staging.write("dir/skipped", "only in a version that is not promoted")
	staging.publish()
	staging.write("dir/skipped", "other")
	staging.publish()
	promote()
	staging.write("dir/secret", "")
	staging.chmod("dir/secret", 0o600)
	staging.publish(accept(delta.RiskPrivate))
	production.refuses("private dir/secret", source(staging.mirror))
	testenv.Check(t, os.Remove(staging.path("dir/secret")))
	staging.write("dir/skipped", "only in a version that is not promoted")
	staging.publish()
	promote()
	// Both give out the same addresses, in another order.
	for _, name := range strings.Fields("a b") {
		staging.write(name, name)
	}
	production.publish(source(staging.path("b")), into("b"))
	production.publish(source(staging.path("a")), into("a"))
	staging.publish()
	promote()
}

func TestAnInterruptedFirstPromotionCanBeRunAgain(t *testing.T) {
	t.Parallel()
	staging, production := newSite(t, delta.Deltapack), newSite(t, delta.Deltapack)
	staging.publish()
	testenv.Check(t, os.MkdirAll(filepath.Join(production.mirror, "repo.deltapack"), 0o755))
	production.publish(source(staging.mirror))
	production.expectPaths("version")
}

func TestAnAmendmentThatRepeatsContentCanBePublishedAgain(t *testing.T) {
	t.Parallel()
	s := newSite(t, delta.Deltapack)
	s.publish(source(s.wideArchive()), exclude("*.tmp"))
	s.write("copy", "flat/5000")
	s.publish(source(s.path("copy")), into("copy"))
	s.version--
	s.publish(source(s.mirror), func(o *delta.PublishOptions) { o.FromVersion = "2" })
	// A new pattern has the whole tree compared.
	s.version--
	s.publish(source(s.path("copy")), into("copy"), exclude("*.bak"))
	s.version--
	info, err := os.Stat(s.path("copy"))
	testenv.Check(t, err)
	s.write("copy", "flat/5002")
	testenv.Check(t, os.Chtimes(s.path("copy"), time.Time{}, info.ModTime()))
	s.fails("other content", source(s.path("copy")), into("copy"), exclude("*.old"))
}
