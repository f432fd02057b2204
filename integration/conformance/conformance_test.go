package conformance

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// TestConformance puts every format through the same situations, eagerly and lazily,
// on signed mirrors that the binary has published.
func TestConformance(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	situations := map[string]func(*trial){
		"update skip export offline":  followAndExport,
		"nothing to reuse":            replaceEverything,
		"corrupt or missing delta":    fallBackFromBadDeltas,
		"corrupt mirror":              fallBackFromACorruptMirror,
		"stale index":                 refuseAStaleIndex,
		"awkward server":              copeWithAnAwkwardServer,
		"failing mirror":              passOverAFailingMirror,
		"final slash":                 ignoreAFinalSlash,
		"credentials":                 keepCredentialsSecret,
		"unusable keyring":            serveOnWithAnUnusableKeyring,
		"idle mount":                  followUnasked,
		"open and mapped files":       keepOpenFiles,
		"parallel readers":            serveParallelReaders,
		"signalled readers":           letAWaitingReaderDie,
		"du and df":                   countBlocks,
		"started from fstab":          startAsFromFstab,
		"SIGTERM":                     detachOnSIGTERM,
		"full disk":                   surviveAFullDisk,
		"publisher's disk full":       publishOnAFullDisk,
		"rot":                         neverServeRot,
		"interrupt and resume":        resumeAfterAnInterruption,
		"progress of another image":   discardForeignProgress,
		"client killed":               killTheClient,
		"client crashes at a step":    crashTheClient,
		"publisher crashes at a step": crashThePublisher,
	}
	// These spend seconds waiting, so the short form gives them to one format in each mode.
	waits := map[string]func(*trial){"slow link": keepToASlowLink, "shared cache": shareTheCache}
	for i, format := range ConformingFormats() {
		t.Run(format.Name, func(t *testing.T) {
			t.Parallel()
			p := publishAllVersions(t, format)
			t.Run("publisher killed", func(t *testing.T) {
				t.Parallel()
				killThePublisher(newTrial(t, p, false))
			})
			for j, mode := range []string{"eager", "lazy"} {
				situations := maps.Clone(situations)
				if Long() || i == 2*j {
					maps.Copy(situations, waits)
				}
				for name, situation := range situations {
					t.Run(mode+"/"+name, func(t *testing.T) {
						t.Parallel()
						c := newTrial(t, p, mode == "lazy")
						c.turn = i + j*len(ConformingFormats())
						situation(c)
					})
				}
			}
		})
	}
}

func followAndExport(c *trial) {
	m := c.client()
	m.Program = DaemonBinary
	m.Start()
	if c.fetchesLate() {
		c.expectFetchedUnder(0.4, "mounting")
	}
	c.expect(m, 1)
	c.expectFetchedUnder(1.4, "reading everything")
	for _, version := range []int{2, 4} {
		c.offer(version)
		c.catchUp(m, version)
		c.expectFetchedUnder(0.4, "an update")
	}
	if report := m.Sync(); report.Changed {
		c.Errorf("a second sync reports %+v", report)
	}

	image := filepath.Join(c.TempDir(), "export.sqfs")
	Deltafs(c, "export", m.Dir, image)
	ExpectSameContent(c, testenv.LoopMount(c, image), m.Dir)

	m.Unmount()
	c.server.Set(mirror.Faults{Offline: true})
	m.Start()
	c.expect(m, 4)
}

func replaceEverything(c *trial) {
	c.offer(LastVersion - 1)
	m := c.fill(c.client())
	c.offer(LastVersion)
	report, sent := m.Sync(), c.server.Bytes()
	if report.Route == "" || report.Fetched == 0 || report.Fetched > sent || !c.fetchesLate() && report.Fetched < TreeBytes {
		c.Errorf("the server sent %d bytes, and the report is %+v", sent, report)
	}
	c.expect(m, LastVersion)
	c.expectFetchedUnder(1.3, "an update of every file")
}

// requested returns the names that the server was asked for since the last offer.
func (c *trial) requested() (names []string) {
	for _, request := range c.server.Requests() {
		names = append(names, request.Name)
	}
	return names
}

// corruptCopy returns a mirror in which all files but the spared have every byte inverted.
func (c *trial) corruptCopy(version int, spared []string) string {
	dir := c.TempDir()
	Overlay(c, c.Mirrors[version], dir) // which parts hard links
	EditFiles(c, dir, func(name string, data []byte) bool {
		for i := range data {
			data[i] ^= 0xff
		}
		return !slices.Contains(spared, name)
	})
	return dir
}

// Whatever a new client does not need is there only to make updates cheap.
func fallBackFromBadDeltas(c *trial) {
	eachVariant(c, map[string]bool{"corrupt": false, "missing": true}, func(c *trial, missing bool) {
		m := c.fill(c.client())
		c.offer(2)
		c.fill(c.client())
		needed := c.requested()
		dir := c.corruptCopy(2, needed)
		if missing {
			EditFiles(c, dir, func(name string, _ []byte) bool {
				if !slices.Contains(needed, name) {
					testenv.Check(c, os.Remove(filepath.Join(dir, name)))
				}
				return false
			})
		}
		c.offerDir(dir)
		c.catchUp(m, 2)
	})
}

// The bad mirror has a good index over bad content.
func fallBackFromACorruptMirror(c *trial) {
	second := mirror.New(c, c.Mirrors[LastVersion])
	second.Set(mirror.Faults{Status: 404})
	m := c.fill(c.client("--mirror", second.URL))
	c.server.Reset()
	m.Sync()
	c.offerDir(c.corruptCopy(LastVersion, c.requested()))
	if result := c.tryCatchUp(m); result.Code != 1 {
		c.Fatalf("with no good mirror: %+v", result)
	}
	c.expectUnharmed(m, 1, LastVersion)
	second.Set(mirror.Faults{})
	c.catchUp(m, LastVersion)
}

func refuseAStaleIndex(c *trial) {
	second := mirror.New(c, c.Mirrors[3])
	second.Set(mirror.Faults{Status: 404})
	c.offer(2)
	m := c.fill(c.client("--mirror", second.URL))
	c.offer(1)
	Fails(c, "older", "sync", m.Dir)
	c.expect(m, 2)
	second.Set(mirror.Faults{})
	c.catchUp(m, 3)
}

func surviveAFullDisk(c *trial) {
	disk := testenv.Tmpfs(c.T, 8*TreeBytes)
	m := c.client()
	m.Cache = filepath.Join(disk, "cache")
	c.fill(m)
	ballast := fillDisk(c, disk, TreeBytes/4)

	c.offer(LastVersion)
	if result := c.tryCatchUp(m); result.Code != 1 || !strings.Contains(result.Stderr, "no space") {
		c.Fatalf("on a full disk: %+v", result)
	}
	c.expectUnharmed(m, 1, LastVersion)
	testenv.Check(c, os.Remove(ballast))
	c.catchUp(m, LastVersion)
}

// fillDisk leaves so many bytes free, and returns the file that takes the rest.
func fillDisk(t testing.TB, disk string, free int64) string {
	var stat syscall.Statfs_t
	testenv.Check(t, syscall.Statfs(disk, &stat))
	ballast := filepath.Join(disk, "ballast")
	testenv.WriteFile(t, ballast, make([]byte, int64(stat.Bavail)*stat.Bsize-free))
	return ballast
}

func publishOnAFullDisk(c *trial) {
	disk := testenv.Tmpfs(c.T, 16*TreeBytes)
	root := filepath.Join(disk, "mirror")
	testenv.Run(c, "cp", "-a", c.Mirrors[1], root)
	ballast := fillDisk(c, disk, TreeBytes/4)
	Fails(c, "no space", c.PublishArgs(LastVersion, root)...)
	c.offerDir(root)
	m := c.fill(c.client())
	c.expect(m, 1)
	testenv.Check(c, os.Remove(ballast))
	Deltafs(c, c.PublishArgs(LastVersion, root)...)
	c.catchUp(m, LastVersion)
}

func neverServeRot(c *trial) {
	m := c.fill(c.client())
	m.Unmount()
	blobs := BlobsOfVersion(1)
	read, unread := blobs[3], blobs[ConformanceBlobs-3]
	for _, blob := range [][]byte{read.Content, unread.Content} {
		rotten := EditFiles(c, m.Cache, func(_ string, data []byte) bool {
			at := bytes.Index(data, blob[ConformanceBlobSize/2:][:32])
			if at >= 0 {
				data[at] ^= 1
			}
			return at >= 0
		})
		if rotten == 0 {
			c.Fatal("the cache does not hold the blob as it is")
		}
	}
	c.server.Reset()
	m.Start()
	c.expectNoWrongBytes(m, 1, read)
	Fails(c, "damaged", "verify", m.Dir)
	Deltafs(c, "verify", m.Dir, "--repair")
	c.expect(m, 1)
	c.expectFetchedUnder(0.5, "the repair")
}
