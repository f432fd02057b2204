package conformance

import (
	"fmt"
	"hash/fnv"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// longKills is how often the long form kills each format's publisher, and its client
// in the eager and the lazy trial together.
const longKills = 200

// rationedServer serves a directory until its ration of bytes is spent, over all
// connections together, and then falls silent.
type rationedServer struct {
	*httptest.Server
	ration atomic.Int64
}

func newRationedServer(t testing.TB, dir string, ration int64) *rationedServer {
	s := &rationedServer{}
	s.ration.Store(ration)
	files := http.FileServer(http.Dir(dir))
	s.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header.Del("If-Modified-Since") // versions are published within one second
		files.ServeHTTP(rationedWriter{w, r, &s.ration}, r)
	}))
	t.Cleanup(func() {
		s.CloseClientConnections()
		s.Close()
	})
	return s
}

type rationedWriter struct {
	http.ResponseWriter
	request *http.Request
	ration  *atomic.Int64
}

func (w rationedWriter) Write(p []byte) (int, error) {
	if w.ration.Add(-int64(len(p))) >= 0 {
		return w.ResponseWriter.Write(p)
	}
	_ = http.NewResponseController(w.ResponseWriter).Flush()
	<-w.request.Context().Done()
	return 0, w.request.Context().Err()
}

// allocatedBytes returns the disk space below a directory that may be changing.
func allocatedBytes(dir string) (total int64) {
	_ = fs.WalkDir(os.DirFS(dir), ".", func(_ string, entry fs.DirEntry, err error) error {
		if err != nil {
			return nil
		}
		if info, err := entry.Info(); err == nil {
			total += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return nil
	})
	return total
}

// killDuringCatchUp starts a sync and a prefetch, and kills the daemon once wait returns.
func (c *trial) killDuringCatchUp(m *Mount, wait func()) {
	status := c.status(m)
	catchUp := Command(c, "sh", "-c", `"$0" sync "$1" && "$0" prefetch "$1"`, Binary, m.Dir)
	testenv.Check(c, catchUp.Start())
	wait()
	KillDaemon(c, status)
	_ = catchUp.Wait()
}

const plenty = 100 * TreeBytes

// interruptedUpdate returns a dead mount that has fetched most of the last version,
// and its server, which has plenty to give again.
func (c *trial) interruptedUpdate() (*Mount, *rationedServer) {
	c.offer(LastVersion - 1)
	rationed := newRationedServer(c, c.server.Dir, plenty)
	m := c.client()
	m.Source = rationed.URL
	c.fill(m)
	before := allocatedBytes(m.Cache)

	c.offer(LastVersion)
	rationed.ration.Store(TreeBytes * 3 / 4)
	c.killDuringCatchUp(m, func() {
		testenv.Eventually(c, "half of the update to reach the cache", func() bool {
			return rationed.ration.Load() < 0 && allocatedBytes(m.Cache)-before > TreeBytes/2
		})
	})
	rationed.ration.Store(plenty)
	return m, rationed
}

// The mirror is made anew, with other content under the name of the last version.
func discardForeignProgress(c *trial) {
	m, _ := c.interruptedUpdate()
	other, root := *c.Publication, c.TempDir()
	other.Trees[LastVersion] = c.Trees[1]
	time.Sleep(time.Until(c.Finished.Add(time.Second))) // Signatures count in seconds.
	Deltafs(c, other.PublishArgs(LastVersion, root)...)
	c.offerDir(root)
	m.Start()
	if c.KnownByName && c.lazy {
		for _, blob := range BlobsOfVersion(LastVersion) {
			c.expectNoWrongBytes(m, LastVersion, blob)
		}
		return
	}
	c.Publication = &other
	c.catchUp(m, LastVersion)
}

func resumeAfterAnInterruption(c *trial) {
	m, rationed := c.interruptedUpdate()
	m.Start()
	if !c.fetchesLate() {
		c.expect(m, LastVersion-1)
	}
	c.catchUp(m, LastVersion)
	if sent := plenty - rationed.ration.Load(); sent > TreeBytes*4/5 {
		c.Errorf("resuming fetched %d bytes of a tree of %d", sent, TreeBytes)
	}
}

// eachMoment runs a subtest for each of some seeded moments within a span of time.
// There is one moment, or longCount in the long form.
func (c *trial) eachMoment(span time.Duration, longCount int, run func(c *trial, moment time.Duration)) {
	count := 1
	if Long() {
		count = longCount
	}
	seed := fnv.New64()
	seed.Write([]byte(c.Name()))
	random := rand.New(rand.NewPCG(seed.Sum64(), 0))
	for range count {
		share := random.Float64()
		c.Run(fmt.Sprintf("at %.3f", share), func(t *testing.T) {
			run(c.within(t), time.Duration(share*float64(span)))
		})
	}
}

func killTheClient(c *trial) {
	const old = LastVersion - 1
	c.offer(old)
	first := c.fill(c.client())
	first.Unmount()
	seeded := CopyOfDir(c, first.Cache)
	first.Start()
	c.offer(LastVersion)
	start := time.Now()
	c.tryCatchUp(first)
	c.eachMoment(time.Since(start), longKills/2, func(c *trial, moment time.Duration) {
		m := c.client()
		m.Cache = CopyOfDir(c, seeded)
		c.offer(old)
		m.Start()
		c.offer(LastVersion)
		c.killDuringCatchUp(m, func() { time.Sleep(moment) })
		c.expectRecovery(m)
	})
}

func killThePublisher(c *trial) {
	c.eachMoment(c.LastTook, longKills, func(c *trial, moment time.Duration) {
		root := CopyOfDir(c, c.Mirrors[LastVersion-1])
		publisher := Command(c, Binary, c.PublishArgs(LastVersion, root)...)
		testenv.Check(c, publisher.Start())
		time.Sleep(moment)
		_ = publisher.Process.Kill()
		_ = publisher.Wait()
		c.expectValidMirror(root)
	})
}
