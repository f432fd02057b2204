package publish_test

import (
	"errors"
	"fmt"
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
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/snapshot"
)

// treeFormats publish any tree.
var treeFormats = []delta.Format{delta.Deltapack, delta.SquashDelta, delta.Slicesync, delta.Dsync, delta.Speedupdate}

var allFormats = append(slices.Clone(treeFormats), delta.DeltaRepo)

func TestMain(m *testing.M) {
	cache, err := os.MkdirTemp("", "publish-test-")
	if err != nil || os.Setenv("XDG_CACHE_HOME", cache) != nil {
		panic(err)
	}
	defer os.RemoveAll(cache)
	m.Run()
}

// site is a tree, a key, and a mirror that is not there yet.
type site struct {
	*testing.T
	format                       delta.Format
	tree, mirror, secret, public string
	version                      int
}

func newSite(t *testing.T, format delta.Format) *site {
	dir := t.TempDir()
	s := &site{T: t, format: format, tree: dir + "/tree", mirror: dir + "/mirror", secret: dir + "/secret.asc", public: dir + "/public.asc"}
	testenv.Check(t, pgp.WriteNewKey(s.secret, s.public, "Test"))
	s.edit()
	return s
}

func eachFormat(t *testing.T, formats []delta.Format, test func(*site)) {
	t.Parallel()
	for _, format := range formats {
		t.Run(string(format), func(t *testing.T) {
			t.Parallel()
			test(newSite(t, format))
		})
	}
}

func (s *site) path(name string) string { return filepath.Join(s.tree, name) }

func (s *site) write(name, content string) { testenv.WriteFile(s, s.path(name), []byte(content)) }

func (s *site) chmod(name string, mode fs.FileMode) { testenv.Check(s, os.Chmod(s.path(name), mode)) }

// edit makes the tree that of the next version.
func (s *site) edit() {
	if s.format == delta.DeltaRepo {
		testenv.Check(s, os.RemoveAll(s.path("repodata")))
		rpmrepo.Synthetic{Revision: s.version + 1, Compression: filecodec.Gzip}.Write(s, s.tree)
	} else {
		s.write("version", fmt.Sprint(s.version+1))
	}
}

type change = func(*delta.PublishOptions)

func accept(risks ...delta.Risk) change { return func(o *delta.PublishOptions) { o.Accept = risks } }

func exclude(patterns ...string) change {
	return func(o *delta.PublishOptions) {
		for _, pattern := range patterns {
			o.Rules = append(o.Rules, delta.Rule{Pattern: pattern, Exclude: true})
		}
	}
}

func source(path string) change { return func(o *delta.PublishOptions) { o.Source = path } }

func dryRun(o *delta.PublishOptions) { o.DryRun = true }

// try publishes the tree as the next version.
func (s *site) try(changes ...change) (delta.Publication, error) {
	opts := delta.PublishOptions{
		Source: s.tree, Mirror: s.mirror, Format: s.format, Name: "repo", Version: fmt.Sprint(s.version + 1), SignKeys: []string{s.secret},
	}
	for _, change := range changes {
		change(&opts)
	}
	result, err := delta.Publish(s.Context(), opts)
	if err == nil && !opts.DryRun {
		s.version++
	}
	return result, err
}

func (s *site) publish(changes ...change) delta.Publication {
	s.Helper()
	result, err := s.try(changes...)
	testenv.Check(s, err)
	return result
}

// stateOf describes every file below dir, which need not exist.
func stateOf(t testing.TB, dir string) (state string) {
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil {
			content, _ := os.ReadFile(path)
			state += fmt.Sprintf("%s %v %q\n", path, entry.Type(), content)
		}
		return err
	})
	return state
}

// fails expects an error that has the given text, and the mirror as it was.
func (s *site) fails(want string, changes ...change) {
	s.Helper()
	_ = s.failure(want, changes...)
}

// failure is fails, and returns the error.
func (s *site) failure(want string, changes ...change) error {
	s.Helper()
	before := stateOf(s, s.mirror)
	_, err := s.try(changes...)
	if err == nil || !strings.Contains(err.Error(), want) {
		s.Fatalf("got %v, want %s", err, want)
	}
	if stateOf(s, s.mirror) != before {
		s.Fatalf("the mirror has changed, after: %v", err)
	}
	return err
}

// refuses expects just the given refusals, each as its kind and its paths.
func (s *site) refuses(want string, changes ...change) {
	s.Helper()
	refused, _ := errors.AsType[delta.RefusedError](s.failure("", changes...))
	var got []string
	for _, refusal := range refused {
		got = append(got, strings.Join(append([]string{string(refusal.Kind)}, refusal.Paths...), " "))
	}
	if strings.Join(got, "; ") != want {
		s.Fatalf("want %s, got %q: %v", want, got, refused)
	}
}

func (s *site) client() *delta.Syncer {
	syncer, err := delta.Open(delta.Options{Source: s.mirror, Cache: s.TempDir(), Keyring: s.public, Name: "repo"})
	testenv.Check(s, err)
	return syncer
}

// received returns what a new client gets.
func (s *site) received() map[string]snapshot.Attr {
	syncer := s.client()
	defer syncer.Close()
	_, err := syncer.Sync(s.Context())
	testenv.Check(s, err)
	lease, err := syncer.Lease("")
	testenv.Check(s, err)
	defer lease.Close()
	tree, all := lease.Snapshot(), map[string]snapshot.Attr{}
	testenv.Check(s, snapshot.Walk(tree, tree.Root(), func(name string, node snapshot.Node, _ snapshot.Attr) (err error) {
		all[name], err = snapshot.PlainStat(tree, node)
		return err
	}))
	return all
}

func (s *site) expectPaths(want string) {
	s.Helper()
	if got := strings.Join(slices.Sorted(maps.Keys(s.received()))[1:], " "); got != want {
		s.Fatalf("a client gets %s, want %s", got, want)
	}
}

func (s *site) image() string {
	image := filepath.Join(s.TempDir(), "image.sqfs")
	testenv.Run(s, "mksquashfs", s.tree, image, "-quiet", "-no-progress")
	return image
}
