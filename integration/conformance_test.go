package integration

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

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
	for i, format := range conformingFormats() {
		t.Run(format.name, func(t *testing.T) {
			t.Parallel()
			p := publishAllVersions(t, format)
			t.Run("publisher killed", func(t *testing.T) {
				t.Parallel()
				killThePublisher(newTrial(t, p, false))
			})
			for j, mode := range []string{"eager", "lazy"} {
				situations := maps.Clone(situations)
				if long() || i == 2*j {
					maps.Copy(situations, waits)
				}
				for name, situation := range situations {
					t.Run(mode+"/"+name, func(t *testing.T) {
						t.Parallel()
						c := newTrial(t, p, mode == "lazy")
						c.turn = i + j*len(conformingFormats())
						situation(c)
					})
				}
			}
		})
	}
}

func followAndExport(c *trial) {
	m := c.client()
	m.Program = daemonBinary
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
	deltafs(c, "export", m.Dir, image)
	expectSameContent(c, testenv.LoopMount(c, image), m.Dir)

	m.Unmount()
	c.server.Set(mirror.Faults{Offline: true})
	m.Start()
	c.expect(m, 4)
}

func replaceEverything(c *trial) {
	c.offer(lastVersion - 1)
	m := c.fill(c.client())
	c.offer(lastVersion)
	report, sent := m.Sync(), c.server.Bytes()
	if report.Route == "" || report.Fetched == 0 || report.Fetched > sent || !c.fetchesLate() && report.Fetched < treeBytes {
		c.Errorf("the server sent %d bytes, and the report is %+v", sent, report)
	}
	c.expect(m, lastVersion)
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
	overlay(c, c.mirrors[version], dir) // which parts hard links
	editFiles(c, dir, func(name string, data []byte) bool {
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
			editFiles(c, dir, func(name string, _ []byte) bool {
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
	second := mirror.New(c, c.mirrors[lastVersion])
	second.Set(mirror.Faults{Status: 404})
	m := c.fill(c.client("--mirror", second.URL))
	c.server.Reset()
	m.Sync()
	c.offerDir(c.corruptCopy(lastVersion, c.requested()))
	if result := c.tryCatchUp(m); result.Code != 1 {
		c.Fatalf("with no good mirror: %+v", result)
	}
	c.expectUnharmed(m, 1, lastVersion)
	second.Set(mirror.Faults{})
	c.catchUp(m, lastVersion)
}

func refuseAStaleIndex(c *trial) {
	second := mirror.New(c, c.mirrors[3])
	second.Set(mirror.Faults{Status: 404})
	c.offer(2)
	m := c.fill(c.client("--mirror", second.URL))
	c.offer(1)
	fails(c, "older", "sync", m.Dir)
	c.expect(m, 2)
	second.Set(mirror.Faults{})
	c.catchUp(m, 3)
}

func surviveAFullDisk(c *trial) {
	disk := testenv.Tmpfs(c.T, 8*treeBytes)
	m := c.client()
	m.Cache = filepath.Join(disk, "cache")
	c.fill(m)
	ballast := fillDisk(c, disk, treeBytes/4)

	c.offer(lastVersion)
	if result := c.tryCatchUp(m); result.Code != 1 || !strings.Contains(result.Stderr, "no space") {
		c.Fatalf("on a full disk: %+v", result)
	}
	c.expectUnharmed(m, 1, lastVersion)
	testenv.Check(c, os.Remove(ballast))
	c.catchUp(m, lastVersion)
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
	disk := testenv.Tmpfs(c.T, 16*treeBytes)
	root := filepath.Join(disk, "mirror")
	testenv.Run(c, "cp", "-a", c.mirrors[1], root)
	ballast := fillDisk(c, disk, treeBytes/4)
	fails(c, "no space", c.publishArgs(lastVersion, root)...)
	c.offerDir(root)
	m := c.fill(c.client())
	c.expect(m, 1)
	testenv.Check(c, os.Remove(ballast))
	deltafs(c, c.publishArgs(lastVersion, root)...)
	c.catchUp(m, lastVersion)
}

func neverServeRot(c *trial) {
	m := c.fill(c.client())
	m.Unmount()
	blobs := blobsOfVersion(1)
	read, unread := blobs[3], blobs[conformanceBlobs-3]
	for _, blob := range [][]byte{read.Content, unread.Content} {
		rotten := editFiles(c, m.Cache, func(_ string, data []byte) bool {
			at := bytes.Index(data, blob[conformanceBlobSize/2:][:32])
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
	fails(c, "damaged", "verify", m.Dir)
	deltafs(c, "verify", m.Dir, "--repair")
	c.expect(m, 1)
	c.expectFetchedUnder(0.5, "the repair")
}
