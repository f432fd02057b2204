package git_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gitrepo"
	"github.com/deltafs/deltafs/snapshot"
)

// client is a syncer with a cache of its own, and the warnings that it gave.
type client struct {
	*delta.Syncer
	t    *testing.T
	opts delta.Options

	mu  sync.Mutex
	log bytes.Buffer
}

// follow returns a client that checks signatures only if opts has a keyring.
func follow(t *testing.T, opts delta.Options) *client {
	t.Helper()
	c := &client{t: t, opts: opts}
	c.opts.Cache, c.opts.NoVerify, c.opts.Log = t.TempDir(), opts.Keyring == "", slog.New(slog.NewTextHandler(c, nil))
	c.reopen()
	t.Cleanup(func() { c.Close() })
	return c
}

func (c *client) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.log.Write(p)
}

// warnings returns what was logged since the last call.
func (c *client) warnings() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.log.Reset()
	return c.log.String()
}

func (c *client) reopen() {
	c.t.Helper()
	if c.Syncer != nil {
		testenv.Check(c.t, c.Close())
	}
	var err error
	c.Syncer, err = delta.Open(c.opts)
	testenv.Check(c.t, err)
}

// syncTo syncs, and fails the test unless that commit is then current.
func (c *client) syncTo(commit string) delta.Report {
	c.t.Helper()
	report, err := c.Sync(c.t.Context())
	testenv.Check(c.t, err)
	if current := c.Status().Current; current.ID != commit || current.Version != commit[:12] || current.Format != delta.Git {
		c.t.Fatalf("got %+v, want commit %s", current, commit)
	}
	return report
}

// refuses fails the test unless a sync fails for that cause, and changes nothing.
func (c *client) refuses(cause string) error {
	c.t.Helper()
	before := c.Kept()
	_, err := c.Sync(c.t.Context())
	if err == nil || !strings.Contains(err.Error(), cause) || !slices.Equal(before, c.Kept()) {
		c.t.Fatalf("got %v, want %q; the cache went from %v to %v", err, cause, before, c.Kept())
	}
	return err
}

// read returns a description of each path in the current version, and each one's time.
func (c *client) read() (paths map[string]string, times map[string]int64) {
	c.t.Helper()
	lease, err := c.Lease("")
	testenv.Check(c.t, err)
	defer lease.Close()
	var totals snapshot.Totals
	snap := lease.Snapshot()
	paths, times = map[string]string{}, map[string]int64{}
	testenv.Check(c.t, snapshot.Walk(snap, snap.Root(), func(path string, node snapshot.Node, attr snapshot.Attr) (err error) {
		totals.Nodes++
		switch paths[path], times[path] = "directory", attr.Mtime; attr.Mode.Type() {
		case snapshot.TypeSymlink:
			paths[path], err = snap.Readlink(node)
		case snapshot.TypeRegular:
			var data []byte
			if totals.Bytes += attr.Size; attr.Size > 0 {
				file, _ := snapshot.Open(snap, node)
				data, err = io.ReadAll(file)
			}
			paths[path] = describeFile(attr.Mode.Perm() == 0o755, data)
		}
		return err
	}))
	if totals.Xattrs = snapshot.XattrsUnsupported; snap.Totals() != totals {
		c.t.Errorf("the totals are %+v, but the tree has %+v", snap.Totals(), totals)
	}
	return paths, times
}

func describeFile(executable bool, data []byte) string {
	return fmt.Sprintf("%v %x", executable, sha256.Sum256(data))
}

// expectCheckout compares the current version with git's own checkout of it.
func (c *client) expectCheckout(repo *gitrepo.Repo) {
	c.t.Helper()
	dir, want := repo.Checkout(c.Status().Current.ID), map[string]string{}
	testenv.Check(c.t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		name, _ := filepath.Rel(dir, path)
		switch want[name] = "directory"; {
		case err != nil || info.IsDir():
		case info.Mode().IsRegular():
			want[name] = describeFile(info.Mode()&0o100 != 0, testenv.ReadFile(c.t, path))
		default:
			want[name], err = os.Readlink(path)
		}
		return err
	}))
	if got, _ := c.read(); !maps.Equal(got, want) {
		c.t.Fatalf("got %v\nwant %v", got, want)
	}
}

// noise returns bytes that do not compress.
func noise(seed byte, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return string(data)
}

// newRepo returns a repository whose first commit no other test has.
func newRepo(t *testing.T, args ...string) (repo *gitrepo.Repo, commit string) {
	t.Helper()
	repo = gitrepo.New(t, args...)
	return repo, repo.Commit(map[string]string{"own": repo.Dir, "dir/file": noise(1, 20_000)})
}

func eachProtocol(t *testing.T, test func(t *testing.T, protocol int)) {
	t.Parallel()
	for _, protocol := range []int{0, 2} {
		t.Run(fmt.Sprint("protocol ", protocol), func(t *testing.T) {
			t.Parallel()
			test(t, protocol)
		})
	}
}
