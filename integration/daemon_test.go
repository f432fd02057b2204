package integration

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/deltafs/deltafs/internal/control"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestIdleMountFollowsTheMirrorAndOutlastsFailingSyncs(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	server := mirror.New(t, site.dir)
	m := mountSource(t, server.URL, "--no-verify", "--interval", "100ms")
	server.Set(mirror.Faults{Status: 403})
	site.addNumbered("2")
	eventually(t, "the failure to show", func() bool { return strings.Contains(m.Status().LastError, "403") })
	if text := deltafs(t, "status", m.Dir).Stdout; !strings.Contains(text, "403") || !strings.Contains(text, " old") || m.Read("version") != "1" {
		t.Errorf("status must give the age and the error, over the old version:\n%s", text)
	}
	server.Set(mirror.Faults{})
	eventually(t, "the update", func() bool { return m.Read("version") == "2" && m.Status().LastError == "" })
}

func TestNoNetworkAtBootMountsTheCacheAndSyncsWhenDue(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	server := mirror.New(t, site.dir)
	m := newMount(t, server.URL, "--no-verify")
	deltafs(t, "sync", server.URL+"/", "--cache", m.Cache, "--no-verify")
	site.addNumbered("2")
	server.Reset()
	m.Start()
	if m.Read("version") != "1" || len(server.Requests()) != 0 {
		t.Errorf("mounting a cached version made requests: %v", server.Requests())
	}
	m.Unmount()
	m.Flags = append(m.Flags, "-o", "interval=50ms")
	m.Start()
	eventually(t, "the due sync", func() bool { return m.Read("version") == "2" })
}

func TestDeadDaemonIsMountedOverAndALiveOneIsNot(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	m := mountSource(t, site.dir)
	fails(t, "already mounted", m.Args()...)
	m.Kill()
	fails(t, "mount it again", "sync", m.Dir)
	m.Start()
	if m.Read("version") != "1" {
		t.Error("the new mount is not readable")
	}
	m.Kill()
	m.Unmount()
	fails(t, "not a deltafs mount", "status", m.Dir)
}

func TestOrdinaryUmountEndsTheDaemon(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	m := mountSource(t, site.dir)
	pid := m.Status().PID
	f, err := os.Open(m.Path("version"))
	testenv.Check(t, err)
	fails(t, "busy", "umount", m.Dir)
	testenv.Check(t, f.Close())
	eventually(t, "umount", func() bool { return finish(t, command(t, "umount", m.Dir)).Code == 0 })
	eventually(t, "the daemon to end", func() bool { return !running(pid) })
}

func TestSIGTERMWithOpenFilesDetachesAndEnds(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	m := newMount(t, site.dir, "--foreground")
	daemon := command(t, binary, m.Args()...)
	var log bytes.Buffer
	daemon.Stderr = &log
	testenv.Check(t, daemon.Start())
	eventually(t, "the mount", func() bool { return try(t, "status", m.Dir).Code == 0 })
	f, err := os.Open(m.Path("version"))
	testenv.Check(t, err)
	defer f.Close()
	testenv.Check(t, daemon.Process.Signal(syscall.SIGTERM))
	if err := daemon.Wait(); err != nil || !strings.Contains(log.String(), "mounted repo 1") {
		t.Errorf("%v\n%s", err, &log)
	}
	if left, err := os.ReadDir(m.Dir); err != nil || len(left) != 0 {
		t.Errorf("the mount point holds %v, %v", left, err)
	}
}

func TestTwoProcessesCannotShareARepositoryButCanShareACache(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	m := mountSource(t, site.dir)
	fails(t, "in use by another", "sync", site.dir, "--cache", m.Cache, "--name", "repo")
	other := t.TempDir()
	deltafs(t, "publish", writeTree(t, files{"f": "other"}), other, "--name", "other", "--version", "1")
	if second := mountSource(t, other, "--cache", m.Cache, "--name", "other"); second.Read("f") != "other" || m.Read("version") != "1" {
		t.Error("the two repositories are mixed up")
	}
}

func TestCacheHoldsImagesThatTheKernelMounts(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	m := mountSource(t, site.dir)
	open, err := os.Open(m.Path("version"))
	testenv.Check(t, err)
	defer open.Close()
	for _, version := range []string{"2", "3"} {
		site.addNumbered(version)
		m.Sync()
	}
	images, _ := filepath.Glob(filepath.Join(m.Cache, "*.sqfs"))
	if got, want := strings.ReplaceAll(fmt.Sprint(images), m.Cache+"/", ""), "[repo-2.sqfs repo-3.sqfs repo-current.sqfs]"; got != want {
		t.Errorf("the cache has %s, want %s", got, want)
	}
	expectSameTree(t, m.Dir, testenv.LoopMount(t, filepath.Join(m.Cache, "repo-current.sqfs")))
	if data, err := io.ReadAll(open); string(data) != "1" {
		t.Errorf("a file of a removed version reads %q, %v", data, err)
	}
}

func TestImageWithTheRightHashAndBrokenTablesIsNotSwitchedTo(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	m := mountSource(t, site.dir)
	image := mksquashfs(t, writeTree(t, files{"dir/victim": "2"}), "-noI")
	testenv.WriteFile(t, image, bytes.Replace(testenv.ReadFile(t, image), []byte("victim"), []byte("../../"), 1))
	site.addImage("2", image)
	fails(t, "repo-2", "sync", m.Dir)
	m.Unmount()
	m.Start()
	m.ExpectVersion("1")
}

func TestCacheOfANewerReleaseIsRefusedUntouched(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	cache := t.TempDir()
	testenv.WriteFile(t, filepath.Join(cache, "deltafs/default/state.json"), []byte(`{"cache_format": 2, "generations": {}}`))
	before := describeTree(t, cache, describeFully, nil)
	fails(t, "newer deltafs", "sync", site.dir, "--cache", cache)
	expectSame(t, describeTree(t, cache, describeFully, nil), before)
}

func TestMirrorTextReachesNoTerminalOrShellRaw(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	seen := filepath.Join(t.TempDir(), "seen")
	m := mountSource(t, site.dir, "--on-switch", `echo $DELTAFS_VERSION >`+seen)
	image := mksquashfs(t, writeTree(t, files{"\x1b[2Jname": ""}))
	site.addImage("2$(id)*", image)
	m.Sync()
	if got := string(testenv.ReadFile(t, seen)); got != "2__id__\n" {
		t.Errorf("the hook saw %q", got)
	}
	if diff := deltafs(t, "diff", m.Dir).Stdout; !strings.Contains(diff, `\x1b[2Jname`) {
		t.Errorf("diff printed %q", diff)
	}
}

func TestStatusOfAllMountsIncludesDeadOnes(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	live, dead := mountSource(t, site.dir), mountSource(t, site.dir)
	dead.Kill()
	found := map[string]control.Status{}
	for _, status := range decode[[]control.Status](t, deltafs(t, "status", "--json").Stdout) {
		found[status.Dir] = status
	}
	if s := found[live.Dir]; s.Source != site.dir || s.Format != "squashdelta" || !s.Complete || s.PID == 0 || found[dead.Dir].LastError == "" {
		t.Errorf("got %+v", found)
	}
	metrics := deltafs(t, "status", "--prometheus").Stdout
	for _, line := range []string{fmt.Sprintf("deltafs_up{dir=%q} 1\n", live.Dir), fmt.Sprintf("deltafs_up{dir=%q} 0\n", dead.Dir), `version="1"`} {
		if !strings.Contains(metrics, line) {
			t.Errorf("no %q in\n%s", line, metrics)
		}
	}
}

func TestWrongUsageExitsWithTwo(t *testing.T) {
	dir := t.TempDir()
	for cause, args := range map[string][]string{
		"Usage":           {},
		"unknown command": {"frobnicate"},
		"unknown flag":    {"status", "--frob"},
		"accepts":         {"umount"},
		"--no-verify":     {"sync", "http://127.0.0.1:1/", "--cache", dir},
		"give --cache":    {"sync", "http://127.0.0.1:1/"},
		"unknown format":  {"sync", dir, "--cache", dir, "--format", "tar"},
		"unknown option":  {"mount", dir, t.TempDir(), "-o", "frob"},
		"such as 90s":     {"mount", dir, dir, "--interval", "5"},
		"would hide":      {"mount", dir, dir},
		"--version":       {"publish", dir, dir, "--name", "n"},
	} {
		if got := try(t, args...); got.Code != 2 || !strings.Contains(got.Stderr, cause) || got.Stdout != "" {
			t.Errorf("%q: want exit 2 naming %q, got %+v", args, cause, got)
		}
	}
}
