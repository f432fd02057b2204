package integration

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/control"
	"github.com/deltafs/deltafs/internal/durable"
	"github.com/deltafs/deltafs/internal/mounttable"
	"github.com/deltafs/deltafs/internal/pgp"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
)

// Every format publishes the same five versions. Each of 2, 3 and 4 changes one blob,
// adds one and removes one; the last changes them all.
const (
	lastVersion         = 5
	conformanceBlobs    = 48
	conformanceBlobSize = 24 << 10
	treeBytes           = conformanceBlobs * conformanceBlobSize
)

// conformingFormat is one row of the suite.
type conformingFormat struct {
	name string
	// makeTree returns a directory that holds the blobs in a form that can be published.
	makeTree func(t *testing.T, blobs []rpmrepo.Package) string
	// ignore lists what the publisher may add or change.
	ignore []string
	// onDemand marks a format that fetches content when it is read, lazy or not.
	onDemand bool
	// outOfStep is set for a format that replaces files in place, one after another.
	// It is part of the error that a client gets from a mirror left halfway.
	outOfStep string
}

func conformingFormats() []conformingFormat {
	return []conformingFormat{
		{name: "squashdelta", makeTree: plainBlobTree},
		{name: "slicesync", makeTree: plainBlobTree, outOfStep: "out of step"},
		{name: "dsync", makeTree: plainBlobTree, outOfStep: "dsync.list"},
		{name: "speedupdate", makeTree: plainBlobTree},
		{name: "deltarepo", makeTree: rpmBlobTrees(), ignore: []string{repomdPath + "*"}, onDemand: true},
	}
}

func blobsOfVersion(version int) (blobs []rpmrepo.Package) {
	for i := version - 1; i < version-1+conformanceBlobs; i++ {
		edition := 1
		if version == lastVersion {
			edition = 3
		} else if i%10 == 0 && i/10 < version {
			edition = 2
		}
		content := incompressible(byte(edition*64+i), conformanceBlobSize)
		blobs = append(blobs, rpmrepo.Package{Name: fmt.Sprintf("blob%02d", i), Version: fmt.Sprint(edition), Content: []byte(content)})
	}
	return blobs
}

func plainBlobTree(t *testing.T, blobs []rpmrepo.Package) string {
	tree := files{"empty": "", "first": blobs[0].Name}
	for _, blob := range blobs {
		tree[blob.Name[:5]+"/"+blob.Name] = string(blob.Content)
	}
	return writeTree(t, tree)
}

// rpmBlobTrees builds each blob's RPM once, so that it is the same in every version.
func rpmBlobTrees() func(*testing.T, []rpmrepo.Package) string {
	var dir string
	built := map[string]bool{}
	return func(t *testing.T, blobs []rpmrepo.Package) string {
		if dir == "" {
			dir = t.TempDir()
		}
		unbuilt := slices.DeleteFunc(slices.Clone(blobs), func(p rpmrepo.Package) bool { return built[p.Path()] })
		for _, p := range unbuilt {
			built[p.Path()] = true
		}
		root := t.TempDir()
		rpmrepo.Build(t, dir, unbuilt)
		rpmrepo.Create(t, root, dir, blobs, "--no-database")
		return root
	}
}

// publication is all versions in one format, made once and then only read.
type publication struct {
	conformingFormat
	secretKey, keyring string
	// trees holds each version, and mirrors the mirror as it was once that was published.
	trees, mirrors [lastVersion + 1]string
	// lastTook is how long the last version took to publish.
	lastTook time.Duration
}

func publishAllVersions(t *testing.T, format conformingFormat) *publication {
	keys, root := t.TempDir(), t.TempDir()
	p := &publication{conformingFormat: format, secretKey: filepath.Join(keys, "secret"), keyring: filepath.Join(keys, "public")}
	secret, public, err := pgp.GenerateKey("Test")
	testenv.Check(t, err)
	testenv.WriteFile(t, p.secretKey, secret)
	testenv.WriteFile(t, p.keyring, public)
	for version := 1; version <= lastVersion; version++ {
		p.trees[version] = format.makeTree(t, blobsOfVersion(version))
		start := time.Now()
		deltafs(t, p.publishArgs(version, root)...)
		p.lastTook, p.mirrors[version] = time.Since(start), copyOfDir(t, root)
	}
	return p
}

func (p *publication) publishArgs(version int, root string) []string {
	keep := "3"
	if version == lastVersion {
		keep = "2" // no delta leads there that is worth the time of making it
	}
	return []string{
		"publish", p.trees[version], root, "--format", p.name, "--name", "blobs", "--version", fmt.Sprint(version),
		"--keep", keep, "--sign-key", p.secretKey,
	}
}

func copyOfDir(t testing.TB, dir string) string {
	t.Helper()
	duplicate := t.TempDir()
	testenv.Run(t, "cp", "-a", dir+"/.", duplicate)
	return duplicate
}

// editFiles passes each regular file below root, by its relative name, through edit.
// It returns how many changed; edit returns false to leave one alone.
func editFiles(t testing.TB, root string, edit func(name string, data []byte) bool) (edited int) {
	t.Helper()
	testenv.Check(t, fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		path := filepath.Join(root, name)
		if data := testenv.ReadFile(t, path); edit(name, data) {
			edited++
			return os.WriteFile(path, data, 0)
		}
		return nil
	}))
	return edited
}

// trial is one situation, met by one format, eagerly or lazily.
type trial struct {
	*testing.T
	*publication
	lazy   bool
	server *mirror.Server
}

func newTrial(t *testing.T, p *publication, lazy bool) *trial {
	c := &trial{T: t, publication: p, lazy: lazy, server: mirror.New(t, filepath.Join(t.TempDir(), "mirror"))}
	c.offer(1)
	return c
}

// within continues a trial in a subtest. The server stays, since a cache remembers its source.
func (c *trial) within(t *testing.T) *trial {
	c.server.Set(mirror.Faults{})
	return &trial{T: t, publication: c.publication, lazy: c.lazy, server: c.server}
}

// offer has the server show the mirror as of a version.
func (c *trial) offer(version int) { c.offerDir(c.mirrors[version]) }

// offerDir also empties the server's log.
func (c *trial) offerDir(dir string) {
	testenv.Check(c, durable.Symlink(dir, c.server.Dir))
	c.server.Reset()
}

// client returns a mount of the server, not yet started. The format is detected.
func (c *trial) client(flags ...string) *mount {
	m := newMount(c, c.server.URL, append(flags, "--keyring", c.keyring, fmt.Sprint("--lazy=", c.lazy))...)
	m.Program = binary // The race detector would take minutes over all trials.
	return m
}

// fill mounts m and fetches all of it.
func (c *trial) fill(m *mount) *mount {
	c.Helper()
	m.Start()
	if c.fetchesLate() {
		c.ask(m, control.OpPrefetch)
	}
	return m
}

// fetchesLate reports whether a version is mounted before its content is here.
func (c *trial) fetchesLate() bool { return c.lazy || c.onDemand }

// tryCatchUp syncs and fetches all, and returns the first failure.
func (c *trial) tryCatchUp(m *mount) outcome {
	c.Helper()
	result := try(c, "sync", m.Dir)
	if result.Code == 0 && c.fetchesLate() {
		result = try(c, "prefetch", m.Dir)
	}
	return result
}

func (c *trial) catchUp(m *mount, version int) {
	c.Helper()
	deltafs(c, "sync", m.Dir)
	if c.fetchesLate() {
		c.ask(m, control.OpPrefetch)
	}
	c.expect(m, version)
}

func (c *trial) expect(m *mount, version int) {
	c.Helper()
	if got := c.expectWhole(m); got != version {
		c.Fatalf("version %d is mounted, want %d", got, version)
	}
}

// expectWhole reads all of whichever version is mounted, and returns its number.
func (c *trial) expectWhole(m *mount) int {
	c.Helper()
	version := c.mounted(m)
	expectSameContent(c, m.Dir, c.trees[version], c.ignore...)
	return version
}

// ask calls the daemon directly. Starting the binary for each small question would
// take a third of the suite's time under the race detector.
func (c *trial) ask(m *mount, op control.Op) control.Result {
	c.Helper()
	entry, err := mounttable.Reach(m.Dir)
	testenv.Check(c, err)
	result, err := control.Call(entry, control.Request{Op: op}, func(control.Reply) {})
	testenv.Check(c, err)
	return result
}

func (c *trial) status(m *mount) control.Status {
	c.Helper()
	return c.ask(m, control.OpStatus).Status
}

func (c *trial) mounted(m *mount) int {
	c.Helper()
	status := c.status(m)
	version, err := strconv.Atoi(status.Version)
	if err != nil || status.Format != delta.Format(c.name) {
		c.Fatalf("the status is %+v", status)
	}
	return version
}

// expectNoWrongBytes reads the file that holds a blob, which may fail.
func (c *trial) expectNoWrongBytes(m *mount, version int, blob rpmrepo.Package) {
	c.Helper()
	paths, _ := fs.Glob(os.DirFS(c.trees[version]), "*/"+blob.Name+"*")
	want := testenv.ReadFile(c, filepath.Join(c.trees[version], paths[0]))
	if got, err := os.ReadFile(m.Path(paths[0])); !bytes.HasPrefix(want, got) || err == nil && len(got) < len(want) {
		c.Fatalf("%s gave %d wrong bytes: %v", paths[0], len(got), err)
	}
}

// expectFetchedUnder bounds what the server sent since the last offer, as a share of the tree.
func (c *trial) expectFetchedUnder(share float64, what string) {
	c.Helper()
	if sent := c.server.Bytes(); float64(sent) > share*treeBytes {
		c.Errorf("%s fetched %d bytes of a tree of %d: %q", what, sent, treeBytes, c.server.Names())
	}
}
