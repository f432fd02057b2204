package daemon

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/daemon/control"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestNoNetworkAtBootMountsTheCacheAndSyncsWhenDue(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	server := mirror.New(t, site.Dir)
	m := NewMount(t, server.URL, "--no-verify")
	Deltafs(t, "sync", server.URL+"/", "--cache", m.Cache, "--no-verify")
	site.AddNumbered("2")
	server.Reset()
	m.Start()
	if m.Read("version") != "1" || len(server.Requests()) != 0 {
		t.Errorf("mounting a cached version made requests: %v", server.Requests())
	}
	m.Unmount()
	m.Flags = append(m.Flags, "-o", "interval=50ms")
	m.Start()
	testenv.Eventually(t, "the due sync", func() bool { return m.Read("version") == "2" })
}

func TestDeadDaemonIsMountedOverAndALiveOneIsNot(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m := MountSource(t, site.Dir)
	Fails(t, "already mounted", m.Args()...)
	m.Kill()
	Fails(t, "mount it again", "sync", m.Dir)
	m.Start()
	if m.Read("version") != "1" {
		t.Error("the new mount is not readable")
	}
	m.Kill()
	m.Unmount()
	Fails(t, "not a deltafs mount", "status", m.Dir)
}

func TestOrdinaryUmountEndsTheDaemon(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m := MountSource(t, site.Dir)
	pid := m.Status().PID
	f, err := os.Open(m.Path("version"))
	testenv.Check(t, err)
	Fails(t, "busy", "umount", m.Dir)
	Deltafs(t, "umount", "--detach", m.Dir)
	if data, err := io.ReadAll(f); string(data) != "1" || !Running(pid) {
		t.Errorf("a file of the detached mount reads %q, %v", data, err)
	}
	testenv.Check(t, f.Close())
	testenv.Eventually(t, "the detached daemon to end", func() bool { return !Running(pid) })
	m.Start()
	pid = m.Status().PID
	testenv.Eventually(t, "umount", func() bool { return Finish(t, Command(t, "umount", m.Dir)).Code == 0 })
	testenv.Eventually(t, "the daemon to end", func() bool { return !Running(pid) })
}

func TestRelativeMountPointInARemovedDirectoryIsRefused(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m := NewMount(t, site.Dir)
	script := `mkdir "$1"; cd "$1"; rmdir "$1"; exec "$0" mount "$2" tree --cache "$3"`
	if got := Finish(t, Command(t, "sh", "-c", script, Binary, m.Path("gone"), site.Dir, m.Cache)); got.Code != 1 || !strings.Contains(got.Stderr, "has been removed") {
		t.Errorf("got %+v", got)
	}
}

func TestDotDotLeadsOutOfTheTargetOfALink(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m, link := NewMount(t, site.Dir), filepath.Join(t.TempDir(), "link")
	testenv.Check(t, os.Symlink(m.Cache, link))
	script := `cd "$1"; "$0" mount "$2" "../$3" --cache ../cache; "$0" export "../$3" ../out.sqfs; "$0" units "$2" /mnt --output "$1/.."
"$0" get ../out.sqfs ../copy`
	Succeed(t, "sh", []string{"-ec", script, Binary, link, site.Dir, filepath.Base(m.Dir)})
	for _, name := range []string{"cache/repo-1.sqfs", "out.sqfs", "mnt.mount", "copy"} {
		testenv.ReadFile(t, filepath.Join(m.Cache, "..", name))
	}
}

func TestTwoProcessesCannotShareARepositoryButCanShareACache(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m := MountSource(t, site.Dir)
	Fails(t, "in use by another", "sync", site.Dir, "--cache", m.Cache, "--name", "repo")
	other := t.TempDir()
	Deltafs(t, "publish", WriteTree(t, Files{"f": "other"}), other, "--format", "squashdelta", "--name", "other", "--version", "1")
	if second := MountSource(t, other, "--cache", m.Cache, "--name", "other"); second.Read("f") != "other" || m.Read("version") != "1" {
		t.Error("the two repositories are mixed up")
	}
}

func TestCacheHoldsImagesThatTheKernelMounts(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m := MountSource(t, site.Dir)
	open, err := os.Open(m.Path("version"))
	testenv.Check(t, err)
	defer open.Close()
	for _, version := range []string{"2", "3"} {
		site.AddNumbered(version)
		m.Sync()
	}
	images, _ := filepath.Glob(filepath.Join(m.Cache, "*.sqfs"))
	if got, want := strings.ReplaceAll(fmt.Sprint(images), m.Cache+"/", ""), "[repo-2.sqfs repo-3.sqfs repo-current.sqfs]"; got != want {
		t.Errorf("the cache has %s, want %s", got, want)
	}
	ExpectSameTree(t, m.Dir, testenv.LoopMount(t, filepath.Join(m.Cache, "repo-current.sqfs")))
	if data, err := io.ReadAll(open); string(data) != "1" {
		t.Errorf("a file of a removed version reads %q, %v", data, err)
	}
}

func TestImageWithTheRightHashAndBrokenTablesIsNotSwitchedTo(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m := MountSource(t, site.Dir)
	image := Mksquashfs(t, WriteTree(t, Files{"dir/victim": "2"}), "-noI")
	testenv.WriteFile(t, image, bytes.Replace(testenv.ReadFile(t, image), []byte("victim"), []byte("../../"), 1))
	site.AddImage("2", image)
	Fails(t, "repo-2", "sync", m.Dir)
	m.Unmount()
	m.Start()
	m.ExpectVersion("1")
}

func TestCacheOfANewerReleaseIsRefusedUntouched(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	cache := t.TempDir()
	testenv.WriteFile(t, filepath.Join(cache, "deltafs/default/state.json"), []byte(`{"cache_format": 99, "generations": {}}`))
	before := DescribeTree(t, cache, DescribeFully, nil)
	Fails(t, "newer deltafs", "sync", site.Dir, "--cache", cache)
	ExpectSame(t, DescribeTree(t, cache, DescribeFully, nil), before)
}

func TestMirrorTextReachesNoTerminalOrShellRaw(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	seen := filepath.Join(t.TempDir(), "seen")
	m := MountSource(t, site.Dir, "--on-switch", `echo $DELTAFS_VERSION >`+seen)
	image := Mksquashfs(t, WriteTree(t, Files{"\x1b[2Jname": ""}))
	site.AddImage("2$(id)*", image)
	m.Sync()
	if got := string(testenv.ReadFile(t, seen)); got != "2__id__\n" {
		t.Errorf("the hook saw %q", got)
	}
	if diff := Deltafs(t, "diff", m.Dir).Stdout; !strings.Contains(diff, `\x1b[2Jname`) {
		t.Errorf("diff printed %q", diff)
	}
}

func TestCommandsKeepNamesThatAreNotUTF8(t *testing.T) {
	const name = "caf\xe9"
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m, out := MountSource(t, site.Dir), filepath.Join(t.TempDir(), name+".sqfs")
	site.AddImage("2", Mksquashfs(t, WriteTree(t, Files{name: "text"})))
	m.Sync()
	if diff := Deltafs(t, "diff", m.Dir).Stdout; !strings.Contains(diff, ` caf\xe9`) {
		t.Errorf("diff printed %q", diff)
	}
	Deltafs(t, "prefetch", m.Dir, name)
	Deltafs(t, "export", m.Dir, out)
	testenv.ReadFile(t, out)
}

func TestStatusOfAllMountsIncludesDeadOnes(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	live, dead := MountSource(t, site.Dir), MountSource(t, site.Dir)
	dead.Kill()
	found := map[string]control.Status{}
	for _, status := range Decode[[]control.Status](t, Deltafs(t, "status", "--json").Stdout) {
		found[status.Dir] = status
	}
	if s := found[live.Dir]; s.Source != site.Dir || s.Format != "squashdelta" || !s.Complete || s.PID == 0 || found[dead.Dir].LastError == "" {
		t.Errorf("got %+v", found)
	}
	metrics := Deltafs(t, "status", "--prometheus").Stdout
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
		"at least 1":      {"mount", dir, dir, "--keep", "0"},
		"would hide":      {"mount", dir, dir},
		"--version":       {"publish", dir, dir, "--name", "n"},
	} {
		if got := Try(t, args...); got.Code != 2 || !strings.Contains(got.Stderr, cause) || got.Stdout != "" {
			t.Errorf("%q: want exit 2 naming %q, got %+v", args, cause, got)
		}
	}
}

func TestStatusAnswersWhileAnOldGenerationWaitsForTheMirror(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	server := mirror.New(t, site.Dir)
	m := MountSource(t, server.URL, "--no-verify")
	site.AddNumbered("2")
	m.Sync()
	m.Unmount()
	old := filepath.Join(m.Cache, "repo-1.sqfs")
	testenv.WriteFile(t, old, make([]byte, len(testenv.ReadFile(t, old))))
	m.Start()
	asked, answer := make(chan struct{}), make(chan struct{})
	server.Set(mirror.Faults{Times: 1, Before: func(mirror.Request) {
		close(asked)
		<-answer
	}})
	diff := Command(t, Binary, "diff", m.Dir)
	testenv.Check(t, diff.Start())
	<-asked
	during := Try(t, "status", m.Dir)
	close(answer)
	if err := diff.Wait(); err != nil || during.Code != 0 {
		t.Errorf("diff: %v; status meanwhile: %+v", err, during)
	}
}

func TestAnotherSourcesCacheMountsOnlyAfterASync(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m := MountSource(t, site.Dir)
	m.Unmount()
	m.Source = t.TempDir()
	Fails(t, "came from another source, "+site.Dir, m.Args()...)
	m.Source, m.Flags = mirror.New(t, site.Dir).URL, []string{"--no-verify"}
	if m.Start(); m.Read("version") != "1" {
		t.Error("the cache is not served after a sync with its new source")
	}
}

func TestDaemonKeepsNoLockOfItsCaller(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m, lock := NewMount(t, site.Dir), filepath.Join(t.TempDir(), "lock")
	testenv.Run(t, "flock", append([]string{lock, "sh", "-c", `exec "$@" 9>&3`, "sh", Binary}, m.Args()...)...)
	testenv.Run(t, "flock", "--nonblock", lock, "true")
}

func TestReplacedLocalImageLeavesNoVersionBehind(t *testing.T) {
	testenv.NeedMounts(t)
	image := Mksquashfs(t, WriteTree(t, Files{"f": "old"}))
	m := MountSource(t, image)
	testenv.Check(t, os.Rename(Mksquashfs(t, WriteTree(t, Files{"f": "new"})), image))
	m.Sync()
	if versions := Deltafs(t, "versions", m.Dir).Stdout; m.Read("f") != "new" || strings.Count(versions, "\n") != 1 {
		t.Errorf("after the sync the versions are\n%s", versions)
	}
}

func TestMountThatIsNotLazyCompletesALazyCache(t *testing.T) {
	server := noiseMirror(t, 2<<20)
	m := MountSource(t, server.URL, "--no-verify", "--lazy", "--accept", "unchecked")
	if m.Status().Complete {
		t.Fatal("the lazy mount fetched everything")
	}
	m.Unmount()
	m.Flags = []string{"--no-verify"}
	m.Start()
	testenv.Eventually(t, "the rest to arrive", func() bool { return m.Status().Complete })
}
