package conformance

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
)

// boundedTrial is a tree of six times the cache's size, two thirds of it one file, in
// two versions that differ in a small file.
type boundedTrial struct {
	*testing.T
	format ConformingFormat
	limit  int64
	trees  [3]string
	server *mirror.Server
}

const (
	smallBlobs = 32
	largeBlob  = "large"
)

func TestCacheSize(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	for _, format := range ConformingFormats() {
		t.Run(format.Name, func(t *testing.T) {
			t.Parallel()
			c := boundedTrial{T: t, format: format, limit: 3_000_000, server: mirror.New(t, t.TempDir())}
			if Long() {
				c.limit = 50_000_000
			}
			c.trees[1], c.trees[2] = c.makeTree(1), c.makeTree(2)
			c.publish(1)
			run := func(name string, test func(*boundedTrial)) {
				t.Run(name, func(t *testing.T) {
					within := c
					within.T = t
					test(&within)
				})
			}
			run("read twice", readThroughABoundedCache)
			run("full disk", evictOnAFullDisk)
			run("sync on a full disk", syncOnAFullDisk)
			run("eager", refuseAnEagerMountThatCannotFit)
			run("switches and kills", stayBoundedThroughSwitchesAndKills)
		})
	}
}

func (c *boundedTrial) makeTree(version int) string {
	blobs := []rpmrepo.Package{{Name: largeBlob, Version: "1", Content: []byte(Incompressible(0, int(4*c.limit)))}}
	for i := 1; i <= smallBlobs; i++ {
		edition := 1
		if i == 1 {
			edition = version
		}
		content := Incompressible(byte(edition*64+i), int(2*c.limit/smallBlobs))
		blobs = append(blobs, rpmrepo.Package{Name: smallBlob(i), Version: fmt.Sprint(edition), Content: []byte(content)})
	}
	return c.format.MakeTree(c.T, blobs)
}

func (c *boundedTrial) publish(version int) {
	Deltafs(c, "publish", c.trees[version], c.server.Dir, "--format", c.format.Name, "--name", "blobs", "--version", fmt.Sprint(version))
}

func smallBlob(i int) string { return fmt.Sprintf("small%02d", i) }

// client returns a mount whose cache has a disk of its own.
func (c *boundedTrial) client(disk int64, flags ...string) *Mount {
	cache := testenv.Tmpfs(c, disk)
	m := NewMount(c, c.server.URL, append([]string{"--no-verify", "--lazy", "--cache-size", fmt.Sprint(c.limit)}, flags...)...)
	m.Program, m.Cache = Binary, cache
	return m
}

// watchUse fails the test if the cache is ever seen a tenth above its size.
func (c *boundedTrial) watchUse(m *Mount) (stop func()) {
	var done atomic.Bool
	var watcher sync.WaitGroup
	watcher.Go(func() {
		var peak int64
		for ; !done.Load(); time.Sleep(time.Millisecond) {
			var disk syscall.Statfs_t // Unlike a walk, this sees one instant.
			if syscall.Statfs(m.Cache, &disk) == nil {
				peak = max(peak, int64(disk.Blocks-disk.Bfree)*disk.Bsize)
			}
		}
		if c.Logf("the cache took at most %.3f of its size", float64(peak)/float64(c.limit)); peak > c.limit*11/10 {
			c.Fail()
		}
	})
	return func() {
		done.Store(true)
		watcher.Wait()
	}
}

func (c *boundedTrial) pathOf(version int, blob string) string {
	paths, _ := fs.Glob(os.DirFS(c.trees[version]), "*/"+blob+"*")
	return paths[0]
}

// read compares a blob with a version, past the kernel's cache. Wrong bytes fail the test.
func (c *boundedTrial) read(m *Mount, version int, blob string) error {
	path := c.pathOf(version, blob)
	file, err := os.Open(m.Path(path))
	if err != nil {
		return err
	}
	defer file.Close()
	if err := unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED); err != nil {
		return err
	}
	got, err := io.ReadAll(file)
	if want, _ := os.ReadFile(filepath.Join(c.trees[version], path)); !bytes.HasPrefix(want, got) || err == nil && len(got) != len(want) {
		c.Errorf("%s gave %d wrong bytes: %v", path, len(got), err)
	}
	return err
}

func (c *boundedTrial) expect(m *Mount, version int, blobs ...string) {
	c.Helper()
	for _, blob := range blobs {
		if err := c.read(m, version, blob); err != nil {
			c.Errorf("%v; status says %q", err, m.Status().LastError)
		}
	}
}

func smallBlobsFrom(first int) (blobs []string) {
	for i := first; i <= smallBlobs; i++ {
		blobs = append(blobs, smallBlob(i))
	}
	return blobs
}

func readThroughABoundedCache(c *boundedTrial) {
	m := c.client(10 * c.limit)
	defer c.watchUse(m)()
	c.server.Reset()
	m.Start()
	for range 2 {
		c.expect(m, 1, append(smallBlobsFrom(1), largeBlob)...)
	}
	// A large file that has one hash is fetched once more, to be checked.
	share := float64(c.server.Bytes()) / float64(6*c.limit)
	if c.Logf("two readings fetched %.2f times the tree", share); share > 3 {
		c.Fail()
	}
	Deltafs(c, "verify", m.Dir)
	if status := m.Status(); status.Complete || status.LastError != "" || status.CacheSize != c.limit || status.CacheBytes < c.limit/2 {
		c.Errorf("%+v", status)
	}
}

// mountOnAFullDisk returns a mount with some content cached, and no room for more.
func (c *boundedTrial) mountOnAFullDisk() *Mount {
	m := c.client(2*c.limit, "--cache-size", "1G")
	m.Start()
	c.expect(m, 1, smallBlobsFrom(smallBlobs/2)...)
	// Another program takes all the room that is left.
	if err := os.WriteFile(filepath.Join(m.Cache, "other"), make([]byte, 2*c.limit), 0o600); err == nil {
		c.Fatal("the disk is not full")
	}
	return m
}

func evictOnAFullDisk(c *boundedTrial) {
	c.expect(c.mountOnAFullDisk(), 1, append(smallBlobsFrom(1), largeBlob)...)
}

func syncOnAFullDisk(c *boundedTrial) {
	c.server = mirror.New(c, CopyOfDir(c, c.server.Dir))
	m := c.mountOnAFullDisk()
	c.publish(2)
	m.Sync()
	c.expect(m, 2, smallBlob(1))
}

func refuseAnEagerMountThatCannotFit(c *boundedTrial) {
	if c.format.OnDemand {
		return
	}
	c.server.Reset()
	Fails(c, "--cache-size", c.client(10*c.limit, "--lazy=false").Args()...)
	if sent := c.server.Bytes(); sent > c.limit/4 {
		c.Errorf("%d bytes were fetched first", sent)
	}
	m := c.client(10*c.limit, "--lazy=false", "--cache-size", fmt.Sprint(20*c.limit))
	if m.Start(); !m.Status().Complete {
		c.Error("a mount that fits is not complete")
	}
}

func stayBoundedThroughSwitchesAndKills(c *boundedTrial) {
	m := c.client(10 * c.limit)
	defer c.watchUse(m)()
	m.Start()
	kept := []string{smallBlob(2), smallBlob(3)}
	Deltafs(c, "prefetch", m.Dir, c.pathOf(1, kept[0]), c.pathOf(1, kept[1]))
	Fails(c, "too small", "prefetch", m.Dir)
	c.publish(2)

	unchanged := smallBlobsFrom(2)
	backwards := slices.Clone(unchanged)
	slices.Reverse(backwards)
	during := func(event func(), read func(blob string)) {
		var readers sync.WaitGroup
		for _, blobs := range [][]string{{largeBlob}, {largeBlob}, unchanged, backwards} {
			readers.Go(func() {
				for _, blob := range blobs {
					read(blob)
				}
			})
		}
		event()
		readers.Wait()
	}
	during(func() { m.Sync() }, func(blob string) {
		// A mirror that replaces its image in place has dropped what open files lack.
		if err := c.read(m, 1, blob); err != nil && c.format.Name != "slicesync" {
			c.Error(err)
		}
	})
	during(m.KillServer, func(blob string) { c.expect(m, 2, blob) })
	during(m.Kill, func(blob string) { _ = c.read(m, 2, blob) })
	Try(c, "umount", m.Dir)
	m.Start()
	c.expect(m, 2, append(smallBlobsFrom(1), largeBlob)...)
	Deltafs(c, "verify", m.Dir)
	m.Unmount()

	c.server.Set(mirror.Faults{Offline: true})
	defer c.server.Set(mirror.Faults{})
	m.Start()
	c.expect(m, 2, kept...)
}

func TestLazyImageThatOutgrowsItsCacheGoesOnLazily(t *testing.T) {
	t.Parallel()
	tree := Blobs(1)
	server := ImageMirror(t, WriteTree(t, tree))
	m := MountSource(t, server.URL, "--lazy", "--no-verify", "--cache-size", "5000000")
	if Deltafs(t, "prefetch", m.Dir); !m.Status().Complete {
		t.Fatal("an image that fits three times is not complete")
	}
	tree["new"] = Incompressible(99, BlobSize/2)
	PublishImage(t, server, WriteTree(t, tree), "2")
	if report := m.Sync(); report.Route != "lazy" {
		t.Errorf("%+v", report)
	}
	server.Set(mirror.Faults{Offline: true})
	ExpectSameContent(t, m.Dir, WriteTree(t, tree))
}

func TestPrefetchedHardLinkIsNotEvicted(t *testing.T) {
	t.Parallel()
	const others, size = 60, 50 << 10
	content := Files{"first/file": Incompressible(99, size), "later/other": ""}
	for i := range byte(others) {
		content[fmt.Sprint(i)] = Incompressible(i, size)
	}
	tree, server := WriteTree(t, content), mirror.New(t, t.TempDir())
	testenv.Check(t, os.Link(tree+"/first/file", tree+"/later/link"))
	PublishTree(t, tree, server.Dir, 1, "--format", "dsync", "--hard-links")
	m := MountSource(t, server.URL, "--lazy", "--no-verify", "--cache-size", "1100000")
	Deltafs(t, "prefetch", m.Dir, "later")
	for i := range others {
		m.Read(fmt.Sprint(i))
	}
	m.Unmount()
	server.Set(mirror.Faults{Offline: true})
	if m.Start(); m.Read("later/link") != content["first/file"] {
		t.Error("the link has other content")
	}
}

func TestExportLeavesLaterVersionsLazy(t *testing.T) {
	t.Parallel()
	server := mirror.New(t, t.TempDir())
	PublishDeltapack(t, WriteTree(t, Files{"small": "1"}), server.Dir, 1)
	m := MountSource(t, server.URL, "--lazy", "--no-verify", "--cache-size", "50M")
	Deltafs(t, "export", m.Dir, filepath.Join(t.TempDir(), "image.sqfs"))
	PublishDeltapack(t, WriteTree(t, Blobs(1)), server.Dir, 2)
	if report := m.Sync(); report.Fetched > BlobSize {
		t.Errorf("%+v", report)
	}
}
