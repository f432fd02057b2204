package daemon

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/deltafs/deltafs/daemon/host/mounttable"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestFixedMountSharesTheCacheAndNeverSwitches(t *testing.T) {
	t.Parallel()
	server, bulk := mirror.New(t, t.TempDir()), Incompressible(1, 2<<20)
	publish := func(version int) {
		PublishDeltapack(t, WriteTree(t, Files{"version": fmt.Sprint(version), "bulk": bulk}), server.Dir, version)
	}
	publish(1)
	publish(2)
	m := MountSource(t, server.URL, "--no-verify", "--keep", "1")
	server.Reset()
	fixed, twin := m.Beside("--version", "1"), m.Beside()
	fixed.Start()
	twin.Start()
	if fetched := server.Bytes("*"); fetched > int64(len(bulk))/100 || fixed.Read("bulk") != bulk {
		t.Errorf("the further mounts fetched %d bytes", fetched)
	}
	publish(3)
	twin.Sync()
	m.KillServer()
	Deltafs(t, "reload", m.Dir)
	if got := m.Read("version") + twin.Read("version") + fixed.Read("version"); got != "331" {
		t.Errorf("the mounts show the versions %s", got)
	}
	if s := fixed.Status(); !s.Fixed || s.Version != "1" || s.PID != m.Status().PID || !slices.Equal(s.SharedWith, []string{m.Dir, twin.Dir}) {
		t.Errorf("got %+v", s)
	}
	Fails(t, "stays on 1", "sync", fixed.Dir)
	Fails(t, "version 9", m.Beside("--version", "9").Args()...)
	for cause, flags := range map[string][]string{"for syncing": {"--lazy"}, "--keyring": {"--no-verify=false", "--keyring", os.DevNull, "--version", "1"}} {
		if got := Try(t, m.Beside(flags...).Args()...); got.Code != 2 || !strings.Contains(got.Stderr, cause) {
			t.Errorf("with %q: %+v", flags, got)
		}
	}

	m.Unmount()
	twin.Unmount()
	fixed.Unmount()
	testenv.Check(t, os.RemoveAll(server.Dir))
	fixed.Start()
	m.Start()
	if got := m.Read("version") + fixed.Read("version"); got != "31" {
		t.Errorf("with no mirror, the mounts show the versions %s", got)
	}
}

func TestMountThatFollowsBringsItsSettingsToAFixedOne(t *testing.T) {
	t.Parallel()
	site := t.TempDir()
	publishTool(t, site, 1)
	fixed := MountSource(t, site, "--version", "1")
	m := fixed.Beside()
	m.Flags = []string{"--interval", "50ms"}
	m.Start()
	publishTool(t, site, 2)
	testenv.Eventually(t, "a background sync", func() bool { return m.Read("version") == "2" })
	if fixed.Read("version") != "1" {
		t.Error("the fixed mount has switched")
	}
}

func TestAMountThatComesBackHasItsNewSettings(t *testing.T) {
	t.Parallel()
	site, ran := t.TempDir(), filepath.Join(t.TempDir(), "ran")
	publishTool(t, site, 1)
	first := MountSource(t, site)
	second := first.Beside()
	second.Start()
	first.Unmount()
	first.Flags = append(first.Flags, "--on-switch", "touch "+ran)
	first.Start()
	Deltafs(t, "reload", second.Dir)
	publishTool(t, site, 2)
	second.Sync()
	testenv.Eventually(t, "the new hook", func() bool { return os.Remove(ran) == nil })
}

func TestEachFixedMountIsFilledAsItsOwnFlagsSay(t *testing.T) {
	t.Parallel()
	server := mirror.New(t, t.TempDir())
	for version := 1; version <= 3; version++ {
		PublishDeltapack(t, WriteTree(t, Files{"bulk": Incompressible(byte(version), 2<<20)}), server.Dir, version)
	}
	eager := MountSource(t, server.URL, "--no-verify", "--version", "3")
	lazy, filled := eager.Beside("--version", "1", "--lazy"), eager.Beside("--version", "2", "--prefetch")
	filled.Start()
	lazy.Start()
	testenv.Eventually(t, "the mount with --prefetch to be complete", func() bool { return filled.Status().Complete })
	if s := lazy.Status(); s.BytesPresent > s.BytesTotal/2 {
		t.Errorf("the lazy mount has %d of %d bytes", s.BytesPresent, s.BytesTotal)
	}
}

func TestExportWritesNothingWhereTheCallerDoesNotLook(t *testing.T) {
	t.Parallel()
	site, out := t.TempDir(), t.TempDir()
	publishTool(t, site, 1)
	const script = `mount -t tmpfs private "$1"; ! "$0" export "$2" "$1/tree.tar" 2>&1`
	if said := testenv.Run(t, "unshare", "-m", "sh", "-ec", script, Binary, out, MountSource(t, site).Dir); !strings.Contains(said, "another mount namespace") {
		t.Errorf("export said %q", said)
	}
	if files, err := os.ReadDir(out); len(files) > 0 || err != nil {
		t.Errorf("the daemon's own directory has %v, %v", files, err)
	}
}

func TestEndingOneCommandInTheForegroundLeavesTheOtherMounts(t *testing.T) {
	t.Parallel()
	site := t.TempDir()
	publishTool(t, site, 1)
	first := NewMount(t, site)
	mounts := []*Mount{first, first.Beside("--version", "1"), first.Beside()}
	var stops []func()
	for _, m := range mounts {
		cmd := Command(t, m.Program, append(m.Args(), "--foreground")...)
		testenv.Check(t, cmd.Start())
		testenv.Eventually(t, "the mount", func() bool { return Try(t, "status", m.Dir).Code == 0 })
		stops = append(stops, func() { testenv.Check(t, errors.Join(cmd.Process.Signal(syscall.SIGTERM), cmd.Wait())) })
	}
	for _, ended := range []int{1, 0} {
		stops[ended]()
		if _, err := mounttable.Find(mounts[ended].Dir); err == nil {
			t.Errorf("mount %d has outlived its command", ended)
		}
	}
	publishTool(t, site, 2)
	if mounts[2].Sync(); mounts[2].Read("version") != "2" {
		t.Error("the remaining mount does not follow")
	}
	stops[2]()
}

func TestForegroundMountThatJoinsShowsTheDaemonsNotices(t *testing.T) {
	t.Parallel()
	server := mirror.New(t, t.TempDir())
	publishTool(t, server.Dir, 1)
	m := MountSource(t, server.URL, "--no-verify", "--version", "1").Beside()
	m.Flags = []string{"--no-verify", "--foreground"}
	var log strings.Builder
	cmd := Command(t, m.Program, m.Args()...)
	cmd.Stderr = &log
	testenv.Check(t, cmd.Start())
	testenv.Eventually(t, "the mount", func() bool { return Try(t, "status", m.Dir).Code == 0 })
	testenv.Check(t, cmd.Process.Signal(syscall.SIGTERM))
	if _ = cmd.Wait(); !strings.Contains(log.String(), "waits for a first download") {
		t.Errorf("the command said %q", &log)
	}
}

func TestInterruptedFixedMountLeavesTheOthersAsTheyWere(t *testing.T) {
	t.Parallel()
	site, stalling := t.TempDir(), make(chan struct{})
	var stall atomic.Bool
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if stall.CompareAndSwap(true, false) {
			close(stalling)
			<-r.Context().Done()
		}
		http.FileServer(http.Dir(site)).ServeHTTP(w, r)
	}))
	defer server.Close()
	publishTool(t, site, 1)
	publishTool(t, site, 2)
	m := MountSource(t, server.URL, "--no-verify")
	stall.Store(true)
	cmd := Command(t, Binary, m.Beside("--version", "1").Args()...)
	testenv.Check(t, cmd.Start())
	if <-stalling; m.Read("version") != "2" {
		t.Error("the mount is not served meanwhile")
	}
	testenv.Check(t, cmd.Process.Kill())
	_ = cmd.Wait()
	Deltafs(t, "reload", m.Dir) // It waits for the keeper to give the other up.
	if s := m.Status(); len(s.SharedWith) > 0 || s.Restarts > 0 {
		t.Errorf("got %+v", s)
	}
}

func TestOverlayOnAFixedMountOutlastsSwitchesBesideIt(t *testing.T) {
	t.Parallel()
	site, root := t.TempDir(), t.TempDir()
	publishTool(t, site, 1)
	m := MountSource(t, site)
	fixed := m.Beside("--version", "1")
	fixed.Start()
	container := StartShell(t, "unshare", "--mount", "sh", "-ec", `mount -t tmpfs tmpfs "$1"; mkdir "$1/upper" "$1/work" "$1/root"
		mount -t overlay overlay -o "lowerdir=$0,upperdir=$1/upper,workdir=$1/work" "$1/root"; cd "$1/root"; exec bin/sh`, fixed.Dir, root)
	for version := 2; version <= 11; version++ {
		publishTool(t, site, version)
		m.Sync()
		container.Expect(fmt.Sprintf("echo %d >written; cat written", version), fmt.Sprint(version))
		container.ExpectVersion(".", 1)
	}
	m.ExpectVersion("11")
}

func TestMountsShareARepositoryWhetherOrNotTheyNameIt(t *testing.T) {
	t.Parallel()
	site := t.TempDir()
	PublishDeltapack(t, WriteTree(t, Files{"version": "1"}), site, 1)
	for _, flags := range [][2][]string{{{"--version", "1"}, {"--name", "repo"}}, {{"--name", "repo"}, {"--version", "1"}}} {
		first := MountSource(t, site, flags[0]...)
		m := first.Beside()
		m.Flags = flags[1]
		if m.Start(); m.Read("version")+first.Read("version") != "11" || m.Status().PID != first.Status().PID {
			t.Errorf("the mounts with %q do not share a daemon", flags)
		}
	}
}
