package conformance

import (
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

const seedVariable = "DELTAFS_TEST_SEED"

// TestModel publishes random changes, while clients sync, go back, reload and are killed.
// Each must show the whole of the version that it is meant to, and let nobody read more than
// that tree did. A seed fixes the changes and the steps, though not where a kill lands.
func TestModel(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	seeds, steps := []uint64{rand.Uint64()}, 100
	if Long() {
		steps = 600
		for range 9 {
			seeds = append(seeds, rand.Uint64())
		}
	}
	if text := os.Getenv(seedVariable); text != "" {
		seed, err := strconv.ParseUint(text, 10, 64)
		testenv.Check(t, err)
		seeds = []uint64{seed}
	}
	for _, seed := range seeds {
		// These formats hold every attribute, and keep earlier versions.
		for _, format := range []string{"deltapack", "squashdelta"} {
			t.Run(fmt.Sprint(format, "/", seed), func(t *testing.T) {
				t.Parallel()
				m := newModel(t, format, seed)
				for range steps {
					m.step()
				}
				for _, c := range m.clients {
					m.unpin(c)
					m.sync(c)
					m.compareAll(c)
					Deltafs(t, "verify", c.Dir)
				}
			})
		}
	}
}

type model struct {
	t      *testing.T
	rand   *rand.Rand
	tree   modelTree
	format string
	server *mirror.Server
	secret string
	// versions are named by their index.
	versions []modelVersion
	clients  []*modelClient
	steps    []string
}

type modelClient struct {
	*Mount
	name    string
	version int
	pinned  bool
	// open is a file of the version openedIn, and opened its description there.
	open     *os.File
	openedIn int
	opened   string
}

func newModel(t *testing.T, format string, seed uint64) *model {
	keys := t.TempDir()
	m := &model{t: t, rand: rand.New(rand.NewPCG(seed, 0)), format: format, server: mirror.New(t, t.TempDir()), secret: keys + "/secret"}
	m.tree = modelTree{t, rand.New(rand.NewPCG(seed, 1)), WriteTree(t, nil)}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("after these steps:\n%s\nreplay them with %s=%d", strings.Join(m.steps, "\n"), seedVariable, seed)
		}
	})
	Deltafs(t, "keygen", m.secret, keys+"/public")
	for range 60 {
		testenv.Check(t, m.tree.create(m.tree.freePath()))
	}
	m.publish()
	for _, flags := range [][]string{nil, {"--lazy"}, {"--lazy", "--cache-size=2M"}} {
		c := &modelClient{Mount: NewMount(t, m.server.URL, append(flags, "--keyring", keys+"/public")...), name: fmt.Sprint("client", flags)}
		t.Cleanup(c.closeFile)
		c.Start()
		m.clients = append(m.clients, c)
	}
	return m
}

func (m *model) note(format string, args ...any) {
	m.steps = append(m.steps, fmt.Sprintf(format, args...))
}

func (m *model) latest() int { return len(m.versions) - 1 }

func (m *model) step() {
	c := oneOf(m.rand, m.clients...)
	switch n := m.rand.IntN(100); {
	case n < 28:
		m.publish()
		return
	case n < 32:
		m.killPublisher(c)
	case n < 56:
		m.unpin(c)
		m.sync(c)
	case n < 62:
		m.sync(c)
	case n < 72:
		c.version, c.pinned = max(0, m.latest()-m.rand.IntN(6)), true
		m.note("%s: roll back to %d", c.name, c.version)
		Deltafs(m.t, "rollback", c.Dir, fmt.Sprint(c.version))
	case n < 78:
		m.note("%s: reload", c.name)
		Deltafs(m.t, "reload", c.Dir)
	case n < 82:
		m.note("%s: kill the server", c.name)
		c.KillServer()
	case n < 96:
		m.killDuringSync(c, n < 89)
	default:
		m.note("%s: unmount, and mount", c.name)
		c.closeFile()
		c.Unmount()
		c.Start()
		m.settle(c)
	}
	m.compare(c)
}

// publishArgs changes the tree, and returns the command that publishes it.
func (m *model) publishArgs() []string {
	var changes []string
	for range 1 + m.rand.IntN(8) {
		changes = append(changes, m.tree.change())
	}
	m.versions = append(m.versions, m.tree.record())
	m.note("publish %d: %s", m.latest(), strings.Join(changes, ", "))
	return []string{
		"publish", m.tree.root, m.server.Dir, "--format", m.format, "--name", "model", "--version", fmt.Sprint(m.latest()),
		"--keep", fmt.Sprint(m.keep()), "--sign-key", m.secret, "--accept", "private,shrink,lossy",
	}
}

// keep is enough for a rollback, and for the oldest version that any client still reads.
func (m *model) keep() int {
	keep := 7
	for _, c := range m.clients {
		keep = max(keep, len(m.versions)-c.version)
		if c.open != nil {
			keep = max(keep, len(m.versions)-c.openedIn)
		}
	}
	return keep
}

func (m *model) publish() { Deltafs(m.t, m.publishArgs()...) }

// interrupt runs deltafs, and calls kill at a moment that may lie within its work.
func (m *model) interrupt(args []string, kill func(*os.Process)) {
	cmd := Command(m.t, Binary, args...)
	testenv.Check(m.t, cmd.Start())
	time.Sleep(time.Duration(m.rand.IntN(60_000)) * time.Microsecond)
	kill(cmd.Process)
	_ = cmd.Wait()
}

func (m *model) killPublisher(c *modelClient) {
	args := m.publishArgs()
	m.note("kill the publisher; %s: sync; publish again", c.name)
	m.interrupt(args, func(publisher *os.Process) { _ = publisher.Kill() })
	c.Sync()
	m.settle(c, m.latest()-1)
	m.compare(c)
	Deltafs(m.t, args...)
	m.sync(c)
}

func (m *model) killDuringSync(c *modelClient, keeperToo bool) {
	m.unpin(c)
	m.note("%s: sync, and kill the server; the keeper too: %v", c.name, keeperToo)
	status := c.Status()
	if keeperToo {
		c.closeFile()
		m.interrupt([]string{"sync", c.Dir}, func(*os.Process) { KillDaemon(m.t, status) })
		c.Start()
	} else {
		m.interrupt([]string{"sync", c.Dir}, func(*os.Process) { testenv.Check(m.t, syscall.Kill(status.PID, syscall.SIGKILL)) })
		testenv.Eventually(m.t, "another server", func() bool { return c.Status().PID != status.PID })
	}
	m.settle(c)
	m.compare(c)
	m.sync(c)
}

// settle learns a client's version after a step that may or may not have updated it.
func (m *model) settle(c *modelClient, also ...int) {
	allowed := []int{c.version}
	if !c.pinned {
		allowed = append(append(allowed, also...), m.latest())
	}
	testenv.Eventually(m.t, "the client to rest", func() bool {
		status := c.Status()
		c.version, _ = strconv.Atoi(status.Version)
		return !status.Syncing && status.Waiting == ""
	})
	if !slices.Contains(allowed, c.version) {
		m.t.Fatalf("%s is on version %d, want one of %v", c.name, c.version, allowed)
	}
}

func (m *model) unpin(c *modelClient) {
	if c.pinned {
		m.note("%s: unpin", c.name)
		Deltafs(m.t, "unpin", c.Dir)
		c.pinned = false
	}
}

func (m *model) sync(c *modelClient) {
	m.note("%s: sync from %d", c.name, c.version)
	if c.Sync(); !c.pinned {
		c.version = m.latest()
	}
}

// compare mostly looks at a few paths, so that lazy clients stay incomplete.
func (m *model) compare(c *modelClient) {
	m.t.Helper()
	c.ExpectVersion(fmt.Sprint(c.version))
	v, sample := m.versions[c.version], rand.New(rand.NewPCG(m.rand.Uint64(), 0))
	if sample.IntN(3) == 0 {
		m.compareAll(c)
	}
	for range 4 {
		name := oneOf(sample, v.paths()...)
		info, err := os.Lstat(c.Path(name))
		testenv.Check(m.t, err)
		if info.Mode().IsRegular() && c.open == nil {
			c.open, err = os.Open(c.Path(name))
			testenv.Check(m.t, err)
			c.openedIn, c.opened = c.version, v.described[name]
			continue // It is first read in a later step.
		}
		got, err := DescribeFully(c.Path(name), info.Mode().Type())
		testenv.Check(m.t, err)
		ExpectSame(m.t, map[string]string{name: got}, map[string]string{name: v.described[name]})
	}
	if c.open != nil && c.openedIn != c.version {
		hash := sha256.New()
		size, err := io.Copy(hash, c.open)
		if got := fmt.Sprintf("%d bytes %.8x", size, hash.Sum(nil)); err != nil || !strings.HasPrefix(c.opened, got) {
			m.t.Fatalf("%q, opened in version %d, has %s and %v, want %s", c.open.Name(), c.openedIn, got, err, c.opened)
		}
		c.closeFile()
	}
}

func (m *model) compareAll(c *modelClient) {
	m.t.Helper()
	m.note("%s: read all of %d", c.name, c.version)
	v := m.versions[c.version]
	ExpectSame(m.t, DescribeTree(m.t, c.Dir, DescribeFully, nil), v.described)
	readers := readersOf(m.t, c.Dir, v.paths())
	for _, path := range v.paths() {
		got, want := readers[path], v.readers[path]
		if gained := strings.Trim(got, want); gained != "" || got != want && !v.listed[path] {
			m.t.Errorf("%q: the users %q may read it on the mount, and %q in the tree", path, got, want)
		}
	}
}

func (c *modelClient) closeFile() {
	_ = c.open.Close()
	c.open = nil
}
