package deltarepo_test

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
)

// site is a repository's tree and its mirror.
type site struct {
	*testing.T
	tree, mirror string
}

func newSite(t *testing.T) *site {
	t.Parallel()
	return &site{t, t.TempDir(), t.TempDir()}
}

// use makes the tree one of the demo's repositories.
func (s *site) use(name string) {
	s.tree = s.TempDir()
	testenv.Run(s, "cp", "-a", rpmrepo.Demo(s, name)+"/Packages", rpmrepo.Demo(s, name)+"/repodata", s.tree)
}

func (s *site) try(opts delta.PublishOptions) error {
	opts.Source, opts.Mirror, opts.Format = s.tree, s.mirror, delta.DeltaRepo
	_, err := delta.Publish(s.Context(), opts)
	return err
}

func (s *site) publish(name string, opts delta.PublishOptions) {
	s.Helper()
	s.use(name)
	testenv.Check(s, s.try(opts))
}

// filesIn returns the content of each file below root, but for the records of the publisher.
func filesIn(t *testing.T, root string) map[string]string {
	files := map[string]string{}
	testenv.Check(t, fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && !strings.HasPrefix(name, "deltarepos/") && name != "repodata/repomd.xml" {
			files[name] = string(testenv.ReadFile(t, filepath.Join(root, name)))
		}
		return err
	}))
	return files
}

// expectOnly checks that the mirror has the files of the tree alone, and the given records.
func (s *site) expectOnly(records ...string) {
	s.Helper()
	if got, want := filesIn(s.T, s.mirror), filesIn(s.T, s.tree); !maps.Equal(got, want) {
		s.Errorf("the mirror has %q, want %q", slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
	}
	dir := os.DirFS(filepath.Join(s.mirror, "deltarepos"))
	deltas, _ := fs.Glob(dir, "delta*")
	versions, _ := fs.Glob(dir, "versions/*")
	if got := append(deltas, versions...); !slices.Equal(got, records) {
		s.Errorf("deltarepos has %q, want %q", got, records)
	}
	syncer, err := delta.Open(delta.Options{Source: s.mirror, Cache: s.TempDir()})
	testenv.Check(s, err)
	defer syncer.Close()
	_, err = syncer.Sync(s.Context())
	testenv.Check(s, err)
}

func TestPurgeLeavesTheNewVersionAlone(t *testing.T) {
	for _, before := range [][]string{{"r1", "r2"}, {"r1", "r2", "r3"}} {
		t.Run(strings.Join(before, " "), func(t *testing.T) {
			s := newSite(t)
			for _, name := range before {
				s.publish(name, delta.PublishOptions{})
			}
			s.publish("r3", delta.PublishOptions{Purge: true})
			s.expectOnly("versions/3000")
		})
	}
}

func TestPurgeRemovesTheVersionAndDeltasOfAnotherTool(t *testing.T) {
	s := newSite(t)
	testenv.Check(t, os.CopyFS(s.mirror, os.DirFS(rpmrepo.Demo(t, "r3"))))
	s.publish("r1", delta.PublishOptions{Purge: true})
	s.expectOnly("versions/3001")
}

func TestPurgeIsRefusedWhenAnOlderVersionCannotBeRead(t *testing.T) {
	s := newSite(t)
	s.publish("r1", delta.PublishOptions{})
	s.publish("r2", delta.PublishOptions{})
	entry := filepath.Join(s.mirror, "deltarepos/versions/1000")
	testenv.Check(t, os.Remove(filepath.Join(entry, rpmrepo.Files(t, entry)["primary"])))
	if err := s.try(delta.PublishOptions{Purge: true}); err == nil || !strings.Contains(err.Error(), "versions/1000") {
		t.Errorf("got %v", err)
	}
}

func TestFailedRunsLeaveNothingForGood(t *testing.T) {
	s := newSite(t)
	s.publish("r1", delta.PublishOptions{})
	for _, name := range []string{"r2", "r3"} {
		s.use(name)
		rpms, _ := filepath.Glob(s.tree + "/Packages/*.rpm")
		rpms = slices.DeleteFunc(rpms, func(rpm string) bool { return filesIn(t, s.mirror)["Packages/"+filepath.Base(rpm)] != "" })
		testenv.WriteFile(t, rpms[len(rpms)-1], []byte("changed since"))
		if err := s.try(delta.PublishOptions{Keep: 1}); err == nil || !strings.Contains(err.Error(), "createrepo_c") {
			t.Fatalf("got %v", err)
		}
	}
	s.publish("r1", delta.PublishOptions{})
	s.expectOnly("versions/1000")
}

func TestRebuiltPackageReplacesOnlyOneThatAVersionLists(t *testing.T) {
	s := newSite(t)
	const name = "Packages/alpha-1-1.noarch.rpm"
	s.use("r1")
	testenv.WriteFile(t, filepath.Join(s.mirror, name), []byte("foreign"))
	if err := s.try(delta.PublishOptions{}); err == nil || !strings.Contains(err.Error(), "no version lists it") {
		t.Errorf("got %v", err)
	}
	testenv.Check(t, os.Remove(filepath.Join(s.mirror, name)))
	testenv.Check(t, s.try(delta.PublishOptions{}))

	testenv.WriteFile(t, filepath.Join(s.tree, name), append(testenv.ReadFile(t, filepath.Join(s.tree, name)), 0))
	testenv.Check(t, os.RemoveAll(filepath.Join(s.tree, "repodata")))
	testenv.Run(t, "createrepo_c", "--quiet", "--no-database", "--revision", "5000", "--set-timestamp-to-revision", s.tree)
	testenv.Check(t, s.try(delta.PublishOptions{Keep: 1}))
	s.expectOnly("delta-5000", "deltarepos.xml.xz", "versions/5000")
}

func TestFilesThatAFailedRunGaveUpStayIfTheNextKeepsThem(t *testing.T) {
	s := newSite(t)
	s.publish("r1", delta.PublishOptions{})
	before := filesIn(t, s.mirror)
	s.use("r2")
	blocker := filepath.Join(s.mirror, "deltarepos/versions/2000")
	testenv.WriteFile(t, blocker, nil)
	if err := s.try(delta.PublishOptions{Keep: 1}); err == nil {
		t.Fatal("the version was entered in a file")
	}
	testenv.Check(t, os.Remove(blocker))
	testenv.Check(t, s.try(delta.PublishOptions{Keep: 2}))
	if maps.Copy(before, filesIn(t, s.tree)); !maps.Equal(filesIn(t, s.mirror), before) {
		t.Errorf("the mirror has %q", slices.Sorted(maps.Keys(filesIn(t, s.mirror))))
	}
}

func TestRevisionWithSpacesIsRememberedWhole(t *testing.T) {
	s := newSite(t)
	rpmrepo.Synthetic{Revision: 1, Compression: filecodec.Gzip}.Write(t, s.tree)
	repomd := filepath.Join(s.tree, "repodata/repomd.xml")
	testenv.WriteFile(t, repomd, []byte(strings.Replace(string(testenv.ReadFile(t, repomd)), "<revision>1<", "<revision>before 2<", 1)))
	testenv.Check(t, s.try(delta.PublishOptions{}))
	s.tree = t.TempDir()
	rpmrepo.Synthetic{Revision: 2, Compression: filecodec.Gzip}.Write(t, s.tree)
	testenv.Check(t, s.try(delta.PublishOptions{Version: "2"}))
	if got := testenv.ReadFile(t, filepath.Join(s.mirror, "deltarepos/revisions")); string(got) != "before 2\n2\n" {
		t.Errorf("the mirror remembers %q", got)
	}
}
