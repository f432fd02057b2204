package conformance

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/delta"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
)

// trial is one situation, met by one format, eagerly or lazily.
type trial struct {
	*testing.T
	*Publication
	lazy   bool
	server *mirror.Server
	// turn numbers the trials of a situation, which share out its variants.
	turn int
}

// Name is that of the test, and not of its format.
func (c *trial) Name() string { return c.T.Name() }

func newTrial(t *testing.T, p *Publication, lazy bool) *trial {
	c := &trial{T: t, Publication: p, lazy: lazy, server: mirror.New(t, filepath.Join(t.TempDir(), "mirror"))}
	if p.Relocate != nil {
		p.Relocate(t, c.server)
	}
	c.offer(1)
	return c
}

// eachVariant runs a new trial for each variant of a situation. The short form takes
// only one, so that the formats and modes cover them together.
func eachVariant[Variant any](c *trial, variants map[string]Variant, run func(*trial, Variant)) {
	names := slices.Sorted(maps.Keys(variants))
	if !Long() {
		names = []string{names[c.turn%len(names)]}
	}
	for _, name := range names {
		c.Run(name, func(t *testing.T) { run(newTrial(t, c.Publication, c.lazy), variants[name]) })
	}
}

// within continues a trial in a subtest. The server stays, since a cache remembers its source.
func (c *trial) within(t *testing.T) *trial {
	c.server.Set(mirror.Faults{})
	return &trial{T: t, Publication: c.Publication, lazy: c.lazy, server: c.server}
}

// offer has the server show the mirror as of a version.
func (c *trial) offer(version int) { c.offerDir(c.Mirrors[version]) }

// offerDir also empties the server's log.
func (c *trial) offerDir(dir string) {
	testenv.Check(c, durable.Symlink(dir, c.server.Dir))
	c.server.Reset()
}

// client returns a mount of the server, not yet started. The format is detected.
func (c *trial) client(flags ...string) *Mount {
	m := NewMount(c, c.server.URL, append(flags, "--keyring", c.Keyring, fmt.Sprint("--lazy=", c.lazy))...)
	m.Program = Binary // The race detector would take minutes over all trials.
	return m
}

// fill mounts m and fetches all of it.
func (c *trial) fill(m *Mount) *Mount {
	c.Helper()
	m.Start()
	if c.fetchesLate() {
		c.ask(m, control.OpPrefetch)
	}
	return m
}

// fetchesLate reports whether a version is mounted before its content is here.
func (c *trial) fetchesLate() bool { return c.lazy || c.OnDemand }

// tryCatchUp syncs and fetches all, and returns the first failure.
func (c *trial) tryCatchUp(m *Mount) Outcome {
	c.Helper()
	result := Try(c, "sync", m.Dir)
	if result.Code == 0 && c.fetchesLate() {
		result = Try(c, "prefetch", m.Dir)
	}
	return result
}

func (c *trial) catchUp(m *Mount, version int) {
	c.Helper()
	Deltafs(c, "sync", m.Dir)
	if c.fetchesLate() {
		c.ask(m, control.OpPrefetch)
	}
	c.expect(m, version)
}

func (c *trial) expect(m *Mount, version int) {
	c.Helper()
	if got := c.expectWhole(m); got != version {
		c.Fatalf("version %d is mounted, want %d", got, version)
	}
}

// expectWhole reads all of whichever version is mounted, and returns its number.
func (c *trial) expectWhole(m *Mount) int {
	c.Helper()
	version := c.mounted(m)
	ExpectSameContent(c, m.Dir, c.Trees[version], c.Ignore...)
	return version
}

// ask calls the daemon directly. Starting the binary for each small question would
// take a third of the suite's time under the race detector.
func (c *trial) ask(m *Mount, op control.Op) control.Result {
	c.Helper()
	entry, err := mounttable.Reach(m.Dir)
	testenv.Check(c, err)
	result, err := control.Call(entry, control.Request{Op: op}, func(control.Reply) {})
	testenv.Check(c, err)
	return result
}

func (c *trial) status(m *Mount) control.Status {
	c.Helper()
	return c.ask(m, control.OpStatus).Status
}

func (c *trial) mounted(m *Mount) int {
	c.Helper()
	status := c.status(m)
	version, err := strconv.Atoi(status.Version)
	if err != nil || status.Format != delta.Format(c.ConformingFormat.Name) {
		c.Fatalf("the status is %+v", status)
	}
	return version
}

// expectUnharmed checks a mount whose update failed. One that fetches late may have
// switched before it met the fault.
func (c *trial) expectUnharmed(m *Mount, old, next int) {
	c.Helper()
	if c.fetchesLate() && c.mounted(m) == next {
		c.expectNoWrongBytes(m, next, BlobsOfVersion(next)[0])
	} else {
		c.expect(m, old)
	}
}

// fileOf returns the path and the content of the file that holds a blob.
func (c *trial) fileOf(version int, blob rpmrepo.Package) (path string, content []byte) {
	paths, _ := fs.Glob(os.DirFS(c.Trees[version]), "*/"+blob.Name+"*")
	return paths[0], testenv.ReadFile(c, filepath.Join(c.Trees[version], paths[0]))
}

// expectNoWrongBytes reads the file that holds a blob, which may fail.
func (c *trial) expectNoWrongBytes(m *Mount, version int, blob rpmrepo.Package) {
	c.Helper()
	path, want := c.fileOf(version, blob)
	if got, err := os.ReadFile(m.Path(path)); !bytes.HasPrefix(want, got) || err == nil && len(got) < len(want) {
		c.Fatalf("%s gave %d wrong bytes: %v", path, len(got), err)
	}
}

// expectFetchedUnder bounds what the server sent since the last offer, as a share of the tree.
func (c *trial) expectFetchedUnder(share float64, what string) {
	c.Helper()
	if sent := c.server.Bytes(); float64(sent) > share*TreeBytes {
		c.Errorf("%s fetched %d bytes of a tree of %d: %q", what, sent, TreeBytes, c.server.Names())
	}
}
