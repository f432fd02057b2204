package speedupdate_test

import (
	"encoding/json"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/speedrepo"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

var demo = speedrepo.Demo

// serveCopy serves a copy of a repository.
func serveCopy(t *testing.T, repository string) *mirror.Server {
	dir := t.TempDir()
	testenv.Check(t, os.CopyFS(dir, os.DirFS(repository)))
	return mirror.New(t, dir)
}

func serveDemo(t *testing.T, layout string) *mirror.Server { return serveCopy(t, demo(t, layout)) }

// client is a syncer with a cache of its own.
type client struct {
	*delta.Syncer
	t       *testing.T
	options delta.Options
}

func follow(t *testing.T, options delta.Options) *client {
	options.Cache, options.NoVerify = t.TempDir(), options.Keyring == ""
	c := &client{t: t, options: options}
	c.open()
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func (c *client) open() {
	var err error
	c.Syncer, err = delta.Open(c.options)
	testenv.Check(c.t, err)
}

func (c *client) restart() {
	testenv.Check(c.t, c.Close())
	c.open()
}

func (c *client) pin(version string) delta.Report {
	c.t.Helper()
	report, err := c.Pin(c.t.Context(), version)
	testenv.Check(c.t, err)
	return report
}

func (c *client) sync() delta.Report {
	c.t.Helper()
	report, err := c.Sync(c.t.Context())
	testenv.Check(c.t, err)
	return report
}

func (c *client) lease(use func(*delta.Lease)) {
	c.t.Helper()
	lease, err := c.Lease(c.Status().Current.Version)
	testenv.Check(c.t, err)
	defer lease.Close()
	use(lease)
}

func (c *client) read(path string) (data string) {
	c.lease(func(l *delta.Lease) {
		node, err := snapshot.Resolve(l.Snapshot(), path)
		testenv.Check(c.t, err)
		data = readNode(c.t, l.Snapshot(), node)
	})
	return data
}

// expect compares paths, types, bytes and the execute bit with a directory.
func (c *client) expect(dir string) {
	c.t.Helper()
	tree, err := dirtree.Open(dir)
	testenv.Check(c.t, err)
	c.lease(func(l *delta.Lease) {
		got, want := describe(c.t, l.Snapshot()), describe(c.t, tree)
		for path := range want {
			if got[path] != want[path] {
				c.t.Errorf("%q differs", path)
			}
		}
		if !reflect.DeepEqual(got, want) {
			c.t.Fatalf("the tree has %d entries, want %d", len(got), len(want))
		}
	})
}

func readNode(t *testing.T, s snapshot.Snapshot, node snapshot.Node) string {
	r, err := snapshot.Open(s, node)
	testenv.Check(t, err)
	data, err := io.ReadAll(r)
	testenv.Check(t, err)
	return string(data)
}

func describe(t *testing.T, s snapshot.Snapshot) map[string]string {
	tree := map[string]string{}
	testenv.Check(t, snapshot.Walk(s, s.Root(), func(path string, node snapshot.Node, attr snapshot.Attr) error {
		switch {
		case attr.Mode.Type() == snapshot.TypeDir:
			tree[path] = "directory"
		case attr.Mode&0o111 != 0:
			tree[path] = "program " + readNode(t, s, node)
		default:
			tree[path] = "file " + readNode(t, s, node)
		}
		return nil
	}))
	return tree
}

// dataFiles returns the data files that the server has sent from, and how much.
func dataFiles(server *mirror.Server) (names []string, bytes int64) {
	for _, name := range server.Names() {
		if (strings.HasPrefix(name, "complete_") || strings.HasPrefix(name, "patch")) && !strings.HasSuffix(name, ".metadata") {
			names, bytes = append(names, name), bytes+server.Bytes(name)
		}
	}
	return names, bytes
}

// listedOperation is what the tests need of an operation.
type listedOperation struct {
	Type, Path                      string
	FinalSize, FinalSha1, LocalSha1 string
	DataOffset                      int64 `json:",string"`
	DataSize                        int64 `json:",string"`
}

func operationOn(t *testing.T, dir, pkg, path string) listedOperation {
	var metadata struct{ Operations []listedOperation }
	testenv.Check(t, json.Unmarshal(testenv.ReadFile(t, filepath.Join(dir, pkg+".metadata")), &metadata))
	return metadata.Operations[slices.IndexFunc(metadata.Operations, func(op listedOperation) bool { return op.Path == path })]
}

func flipByte(t *testing.T, path string, offset int64) {
	data := testenv.ReadFile(t, path)
	data[offset] ^= 0xff
	testenv.WriteFile(t, path, data)
}

func replaceIn(t *testing.T, path, old, replacement string) {
	text := string(testenv.ReadFile(t, path))
	if !strings.Contains(text, old) {
		t.Fatalf("%s lacks %q", path, old)
	}
	testenv.WriteFile(t, path, []byte(strings.Replace(text, old, replacement, 1)))
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func publishOptions(tree, dir, version string) delta.PublishOptions {
	return delta.PublishOptions{Source: tree, Mirror: dir, Name: "app", Version: version, Description: "Release " + version, Format: delta.Speedupdate}
}

func publish(t *testing.T, options delta.PublishOptions) {
	t.Helper()
	_, err := delta.Publish(t.Context(), options)
	testenv.Check(t, err)
}

func expectError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got %v, want an error naming %q", err, part)
		}
	}
}
