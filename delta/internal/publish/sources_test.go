package publish_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/base/dirlock"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gitrepo"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/objectstore"
)

func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.Read(data)
	return string(data)
}

func into(path string) change { return func(o *delta.PublishOptions) { o.Into = path } }

func remove(paths ...string) change {
	return func(o *delta.PublishOptions) { o.Source, o.Remove = "", paths }
}

func from(opts delta.Options) change { return func(o *delta.PublishOptions) { o.From = &opts } }

func purge(o *delta.PublishOptions) { o.Purge = true }

func TestPromotion(t *testing.T) {
	eachFormat(t, treeFormats, func(staging *site) {
		staging.write("dir/file", "text")
		staging.publish()
		production := newSite(staging.T, delta.Deltapack)
		production.fails("--keyring", source(mirror.New(staging, staging.mirror).URL))
		result := production.publish(source(staging.mirror), func(o *delta.PublishOptions) { o.Version = "" })
		got, want := production.received(), staging.received()
		if result.Version == "" || len(got) != len(want) || got["dir/file"].Size != 4 || got["dir/file"].Mode != want["dir/file"].Mode {
			staging.Errorf("version %q is %v, want %v", result.Version, got, want)
		}
	})
}

func TestOnlyARuleThatNamesTheIndexAsksForAMirrorsFiles(t *testing.T) {
	t.Parallel()
	staging, production := newSite(t, delta.Deltapack), newSite(t, delta.Deltapack)
	staging.write("notes.txt", "text")
	staging.publish()
	production.publish(source(staging.mirror), exclude("*.txt"))
	production.expectPaths("version")
	production.publish(source(staging.mirror), exclude("/sha512sum.txt"))
	if _, found := production.received()["deltafs-keys.asc"]; !found {
		t.Error("the mirror's files are not published")
	}
}

func TestPromotionMovesOnlyWhatIsMissing(t *testing.T) {
	t.Parallel()
	staging, production := newSite(t, delta.Deltapack), newSite(t, delta.Deltapack)
	server := mirror.New(t, staging.mirror)
	remote := []change{source(server.URL), from(delta.Options{Keyring: staging.public})}
	large := noise(4 << 20)
	staging.write("large", large)
	staging.publish()
	production.publish(remote...)
	staging.write("large", large+"more")
	staging.publish()
	server.Reset()
	production.publish(remote...)
	if moved := server.Bytes(); moved > 1<<20 || !maps.Equal(production.received(), staging.received()) {
		t.Errorf("%d bytes gave %v", moved, production.received())
	}
	production.version--
	production.publish(source(staging.tree)) // The same version from its tree must have the same objects.

	key, err := os.ReadFile(production.secret)
	testenv.Check(t, err)
	staging.write("large", large[:2<<20]+string(key)+large[2<<20:])
	staging.publish()
	production.refuses("signing-key large", remote...)
	production.fails("signed", remote[0], from(delta.Options{Keyring: production.public}))
}

func TestAnUnchangedTreeKeepsItsID(t *testing.T) {
	t.Parallel()
	staging, production := newSite(t, delta.Deltapack), newSite(t, delta.Deltapack)
	production.publish()
	staging.write("extra", "text")
	staging.publish()
	production.publish(source(staging.mirror))
	production.publish(source(staging.mirror), exclude("extra"))
	there, here := staging.client(), production.client()
	defer there.Close()
	defer here.Close()
	tested, err := there.Offered(t.Context())
	testenv.Check(t, err)
	lease, err := here.Fetch(t.Context(), tested[0].ID, delta.FetchOptions{})
	testenv.Check(t, err)
	defer lease.Close()
	if got := lease.Version(); got.Version != "2" || got.ID != tested[0].ID {
		t.Errorf("the id %s gives %+v", tested[0].ID, got)
	}
}

func TestRollback(t *testing.T) {
	eachFormat(t, []delta.Format{delta.Deltapack, delta.SquashDelta, delta.Speedupdate}, func(s *site) {
		s.publish()
		s.write("bad", "")
		s.publish()
		s.fails("--from-version", source(s.mirror))
		s.publish(source(s.mirror), func(o *delta.PublishOptions) { o.FromVersion = "1" })
		s.expectPaths("version")
	})
}

func TestAMirrorThatHasExpiredCanBeAmendedAndRolledBack(t *testing.T) {
	eachFormat(t, []delta.Format{delta.Deltapack, delta.SquashDelta}, func(s *site) {
		s.write("file", "")
		s.publish(func(o *delta.PublishOptions) { o.ValidFor = new(time.Nanosecond) })
		s.publish(remove("file"))
		newSite(s.T, delta.Deltapack).fails("expired", source(s.mirror))
		s.publish(source(s.mirror), func(o *delta.PublishOptions) { o.FromVersion, o.ValidFor = "1", new(time.Hour) })
		s.expectPaths("file version")
	})
}

func TestAGitRepositoryAsSource(t *testing.T) {
	t.Parallel()
	s, repo := newSite(t, delta.Deltapack), gitrepo.New(t)
	repo.Tag("v1", repo.Commit(map[string]string{"a": noise(1 << 20), "b/c": "c"}))
	repo.Commit(map[string]string{"later": ""})
	s.publish(source(repo.Dir), from(delta.Options{Ref: "v1"}), exclude("c"))
	s.expectPaths("a b")
}

func TestAnArchiveAsSource(t *testing.T) {
	eachFormat(t, treeFormats, func(s *site) {
		archive := filepath.Join(s.TempDir(), "tree.tgz")
		s.write("secret", "")
		s.chmod("secret", 0o600)
		testenv.Run(s, "tar", "-czf", archive, "-C", s.tree, ".")
		s.fails("not everybody may read", source(archive))
		s.publish(source(archive), exclude("secret"))
		s.expectPaths("version")
	})
}

func TestAmending(t *testing.T) {
	eachFormat(t, treeFormats, func(s *site) {
		s.write("app/old", "old")
		s.write("gone/file", "file")
		s.fails("no version", into("app"))
		s.publish()
		s.tree = filepath.Join(s.TempDir(), "part")
		s.write("new", "new")
		s.publish(into("/app/"))
		s.publish(source(s.path("new")), into("etc/deep/file"), func(o *delta.PublishOptions) { o.Remove = []string{"gone"} })
		s.expectPaths("app app/new etc etc/deep etc/deep/file version")
		s.fails("not a directory", into("version/x"))
		s.fails("no path below", into("../x"))
		s.fails(`no "typo" to remove`, remove("typo"))
		s.fails("left out", into("a/b"), exclude("a"))
		s.chmod("new", 0o600)
		s.fails("x/new", into("x"))
		s.publish(remove("etc"))
		s.expectPaths("app app/new version")
	})
}

func TestAnEmptySourceDoesNotEmptyAPartOfTheTree(t *testing.T) {
	t.Parallel()
	s := newSite(t, delta.Deltapack)
	for _, name := range "abcdefghij" {
		s.write("app/"+string(name), "")
		s.write("data/"+string(name), "")
	}
	s.publish()
	empty := filepath.Join(t.TempDir(), "empty")
	testenv.Check(t, os.Mkdir(empty, 0o755))
	testenv.Check(t, os.Chmod(empty, 0o755))
	s.refuses("shrink", source(empty), into("app"))
	s.publish(source(empty), into("new"))
	s.write("failed.tar", "")
	s.refuses("shrink", source(s.path("failed.tar")), into("app"))
	s.publish(source(empty), into("app"), accept(delta.RiskShrink))
}

func TestADsyncMirrorIsAmendedFromWithin(t *testing.T) {
	s := newSite(t, delta.Dsync)
	s.write("file", "")
	s.publish()
	t.Chdir(s.mirror)
	s.publish(remove("file"))
	s.expectPaths("version")
}

func TestAnAmendmentWaitsForTheLock(t *testing.T) {
	t.Parallel()
	s := newSite(t, delta.Deltapack)
	s.publish()
	lock, err := dirlock.Exclusive(t.Context(), s.mirror)
	testenv.Check(t, err)
	s.fails("another deltafs", into("a"), func(o *delta.PublishOptions) { o.Wait = new(time.Millisecond) })
	time.AfterFunc(50*time.Millisecond, func() { _ = lock.Close() })
	s.publish(into("a"))
	s.expectPaths("a a/version version")
}

// holds reports whether a file of the mirror has the text, which must not compress.
func (s *site) holds(text string) (found bool) {
	testenv.Check(s, filepath.WalkDir(s.mirror, func(path string, _ fs.DirEntry, err error) error {
		content, _ := os.ReadFile(path)
		found = found || bytes.Contains(content, []byte(text))
		return err
	}))
	return found
}

func TestPurge(t *testing.T) {
	eachFormat(t, treeFormats, func(s *site) {
		s.write("large", noise(100_000))
		for _, again := range []bool{false, true} {
			leak := noise(3000)
			s.write("leak", leak)
			if s.publish(); !s.holds(leak[1000:1032]) {
				s.Fatal("the search does not find what is published")
			}
			testenv.Check(s, os.Remove(s.path("leak")))
			if again {
				s.publish()
				s.version--
			}
			if s.publish(purge); s.holds(leak[1000:1032]) {
				s.Errorf("the file stays, with again %v", again)
			}
			s.expectPaths("large version")
		}
		syncer := s.client()
		defer syncer.Close()
		if offered, err := syncer.Offered(s.Context()); len(offered) != 1 || strings.Contains(stateOf(s, s.mirror), ".deltafs-unlisted") {
			s.Errorf("the mirror offers %v, or has files yet to remove: %v", offered, err)
		}
	})
}

func TestTheJobsOfAFleetOnABucket(t *testing.T) {
	bucket, s := objectstore.NewBucket(t), newSite(t, delta.Deltapack)
	leak := noise(3000)
	s.write("leak", leak)
	s.publish()
	staging := s.mirror
	s.mirror = bucket.URL()
	s.publish(source(staging))
	s.publish(source(s.path("version")), into("added"))
	s.publish(source(s.mirror), func(o *delta.PublishOptions) { o.FromVersion = "2" })
	s.publish(remove("leak"), purge)
	s.expectPaths("version")
	if s.mirror = bucket.Copy(t); s.holds(leak[1000:1032]) {
		t.Error("the file stays")
	}
}

func TestAnRPMMirrorTakesADirectoryOnly(t *testing.T) {
	t.Parallel()
	s := newSite(t, delta.DeltaRepo)
	s.publish()
	s.fails("run createrepo_c", remove("a"))
	s.fails("run createrepo_c", into("a"))
	testenv.Run(t, "tar", "-cf", s.secret+".tar", "-C", s.tree, ".")
	s.fails("from a directory only", source(s.secret+".tar"))
}

// The packs that a repacking has retired are removed by the run that may write them again.
func TestRollingBackWithPurgeLeavesAWholeVersion(t *testing.T) {
	t.Parallel()
	for last := 2; last <= 6; last++ {
		s := newSite(t, delta.Deltapack)
		for range last {
			s.write("file", noise(100_000))
			s.publish()
		}
		s.publish(source(s.mirror), purge, func(o *delta.PublishOptions) { o.FromVersion = fmt.Sprint(last - 1) })
		s.expectPaths("file version")
	}
}

func TestAMirrorWhoseIndexWasRestoredLosesNothing(t *testing.T) {
	t.Parallel()
	for last := 2; last <= 5; last++ {
		s := newSite(t, delta.Deltapack)
		index, backup := filepath.Join(s.mirror, "sha512sum.txt"), []byte{}
		for range last {
			backup, _ = os.ReadFile(index)
			s.write("file", noise(100_000))
			s.publish()
		}
		testenv.WriteFile(t, index, backup)
		s.publish(source(s.path("version")), into("copy"))
		s.expectPaths("copy file version")
	}
}

func TestPublishingAgainMendsWhatIsLostAndKeepsTheID(t *testing.T) {
	t.Parallel()
	s := newSite(t, delta.Deltapack)
	var largest []string
	for _, size := range []int{100_000, 200_000} {
		s.write("file", noise(size))
		s.publish()
		packs, _ := filepath.Glob(filepath.Join(s.mirror, "*", "*.pack"))
		largest = append(largest, slices.MaxFunc(packs, func(a, b string) int { return len(testenv.ReadFile(t, a)) - len(testenv.ReadFile(t, b)) }))
	}
	id := s.currentID()
	for _, pack := range largest {
		testenv.Check(t, os.Remove(pack))
		s.version--
		s.publish()
		syncer := s.client()
		report, err := syncer.VerifyMirror(t.Context(), false)
		if testenv.Check(t, errors.Join(err, syncer.Close())); len(report.Damaged) > 0 || s.currentID() != id {
			t.Errorf("the id %s has become %s, and the check gives %+v", id, s.currentID(), report)
		}
	}
}
