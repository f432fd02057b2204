package deltarepo_test

import (
	"bytes"
	"io"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
	"github.com/deltafs/deltafs/snapshot"
)

// client follows a mirror that began as the demo's first version.
type client struct {
	*testing.T
	server *mirror.Server
	syncer *delta.Syncer
}

func newClient(t *testing.T, lazy bool) *client {
	c := &client{T: t, server: mirror.New(t, t.TempDir())}
	c.serve("r1")
	var err error
	c.syncer, err = delta.Open(delta.Options{Source: c.server.URL, Cache: t.TempDir(), NoVerify: true, Lazy: lazy})
	testenv.Check(t, err)
	t.Cleanup(func() { _ = c.syncer.Close() })
	_, err = c.syncer.Sync(t.Context())
	testenv.Check(t, err)
	return c
}

// serve copies directories of the demo over the mirror.
func (c *client) serve(names ...string) {
	for _, name := range names {
		testenv.Run(c, "cp", "-r", "--no-preserve=mode", rpmrepo.Demo(c, name)+"/.", c.server.Dir)
	}
}

// update syncs to one of the demo's versions. It returns the route, the deltas that were
// fetched, and the types that were downloaded whole.
func (c *client) update(want string) string {
	c.server.Reset()
	report, err := c.syncer.Sync(c.Context())
	testenv.Check(c, err)
	sent, used := c.server.Names(), []string{report.Route}
	for _, name := range sent {
		if parts := strings.Split(name, "/"); len(parts) > 2 && parts[0] == "deltarepos" {
			used = append(used, parts[1])
		}
	}
	hrefs := rpmrepo.Files(c, c.server.Dir)
	for _, kind := range slices.Sorted(maps.Keys(hrefs)) {
		if slices.Contains(sent, hrefs[kind]) {
			used = append(used, kind)
		}
	}
	c.expect(rpmrepo.Demo(c, want))
	return strings.Join(slices.Compact(used), " ")
}

func (c *client) expect(root string) {
	lease, err := c.syncer.Lease("")
	testenv.Check(c, err)
	defer lease.Close()
	tree, got, want := lease.Snapshot(), map[string]string{}, filesIn(c.T, root)
	want["repodata/repomd.xml"] = string(testenv.ReadFile(c, root+"/repodata/repomd.xml"))
	testenv.Check(c, snapshot.Walk(tree, tree.Root(), func(name string, node snapshot.Node, attr snapshot.Attr) error {
		if attr.Mode.Type() == snapshot.TypeDir {
			return nil
		}
		file, err := snapshot.Open(tree, node)
		testenv.Check(c, err)
		data, err := io.ReadAll(file)
		got[name] = string(data)
		return err
	}))
	if !maps.Equal(got, want) {
		c.Errorf("the tree differs; it has %q", slices.Sorted(maps.Keys(got)))
	}
}

func TestUpdateFetchesOnlyTheCheapestChain(t *testing.T) {
	t.Parallel()
	directSize := regexp.MustCompile(`(href="r1-r3".*?<size>)`)
	for extraDigits, want := range map[string]string{"": "delta r1-r3", "1": "delta r1-r2 r2-r3"} {
		c := newClient(t, false)
		c.serve("r3")
		index := filepath.Join(c.server.Dir, "deltarepos/deltarepos.xml.xz")
		text, err := filecodec.Decompress(testenv.ReadFile(t, index), 1<<20)
		testenv.Check(t, err)
		edited, err := filecodec.Compress(directSize.ReplaceAll(text, []byte("${1}"+extraDigits)), filecodec.XZ)
		testenv.Check(t, err)
		testenv.WriteFile(t, index, edited)
		if got := c.update("r3"); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestMirrorsOfTheDesignPage(t *testing.T) {
	t.Parallel()
	want := "delta " + rpmrepo.ContentHash(t, rpmrepo.Demo(t, "r1")) + "-" + rpmrepo.ContentHash(t, rpmrepo.Demo(t, "r2"))
	for _, layout := range []string{"design-flat", "design-nested"} {
		c := newClient(t, false)
		c.serve("r2", layout)
		if got := c.update("r2"); got != want {
			t.Errorf("%s: got %s, want %s", layout, got, want)
		}
	}
}

func TestWithNoDeltasWhatChangedIsFetched(t *testing.T) {
	t.Parallel()
	for lazy, want := range map[bool]string{false: "download filelists other primary updateinfo", true: "download primary"} {
		c := newClient(t, lazy)
		c.serve("r2")
		if got := c.update("r2"); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestDeltaThatOutgrowsItsIndexIsGivenUp(t *testing.T) {
	t.Parallel()
	c := newClient(t, false)
	c.serve("r2", "design-nested")
	repomds, _ := filepath.Glob(c.server.Dir + "/deltarepos/*/repodata/repomd.xml")
	testenv.WriteFile(t, repomds[0], append(testenv.ReadFile(t, repomds[0]), bytes.Repeat([]byte("\n"), 30_000)...))
	if got := c.update("r2"); !strings.HasPrefix(got, "download ") || !strings.HasSuffix(got, " filelists other primary updateinfo") {
		t.Errorf("got %s", got)
	}
}
