package daemon

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func expectOutput(t *testing.T, want string, args ...string) {
	t.Helper()
	if got := Deltafs(t, args...).Stdout; strings.Join(strings.Fields(got), " ") != want {
		t.Errorf("deltafs %q printed\n%s\nwant %s", args, got, want)
	}
}

func TestRollbackStaysAcrossRestartsUntilUnpin(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1", "2")
	m := MountSource(t, site.Dir)
	site.AddNumbered("3")
	m.Sync()
	expectOutput(t, "1 offered 2 kept offered 3 mounted kept offered", "versions", m.Dir)
	expectOutput(t, "removed only-2 added only-3 changed version", "diff", m.Dir)
	expectOutput(t, "added only-2 removed only-3 changed version", "diff", m.Dir, "3", "2")
	Fails(t, "version 1 is not in the cache", "diff", m.Dir, "1")

	for _, want := range []string{"2", "1"} { // The first is kept, the second only offered.
		if Deltafs(t, "rollback", m.Dir); m.Read("version") != want {
			t.Fatalf("rolled back to %s, want %s", m.Read("version"), want)
		}
	}
	Fails(t, "no version before 1", "rollback", m.Dir)
	Fails(t, "neither kept nor offered", "pin", m.Dir, "9")
	m.Unmount()
	m.Start()
	if report := m.Sync(); report.Changed || !report.Pinned || m.Read("version") != "1" {
		t.Fatalf("a pinned mount moved: %+v", report)
	}
	Deltafs(t, "unpin", m.Dir)
	m.Sync()
	Deltafs(t, "pin", m.Dir)
	site.AddNumbered("4")
	m.Sync()
	m.ExpectVersion("3")
}

func TestOnSwitchRunsOverTheNewVersion(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	log := filepath.Join(t.TempDir(), "log")
	m := MountSource(t, site.Dir, "--on-switch", `echo $DELTAFS_OLD_VERSION $DELTAFS_VERSION $(cat "$DELTAFS_DIR/version") >>`+log+`; echo oops; false`)
	site.AddNumbered("2")
	warning := Deltafs(t, "sync", m.Dir).Stderr
	m.Sync()
	if got := string(testenv.ReadFile(t, log)); got != "1 2 2\n" || !strings.Contains(warning, "oops") {
		t.Errorf("the hook logged %q, and sync warned %q", got, warning)
	}
}

func TestMaxAgeReportsAMirrorThatHasStopped(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m := MountSource(t, site.Dir, "--max-age", "1ms")
	Fails(t, "over --max-age", "sync", m.Dir)
	if !strings.Contains(m.Status().LastError, "--max-age") || m.Read("version") != "1" {
		t.Error("the old version must be served, and its age reported")
	}
	MountSource(t, site.Dir, "--max-age", "3d").Sync()
}

func noiseMirror(t *testing.T, size int) *mirror.Server {
	noise := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	site := NewPlainMirror(t)
	site.Add("1", WriteTree(t, Files{"noise": string(noise)}))
	return mirror.New(t, site.Dir)
}

func TestVerifyFindsRotAndRepairsOnlyThat(t *testing.T) {
	server := noiseMirror(t, 2<<20)
	m := MountSource(t, server.URL, "--no-verify")
	Deltafs(t, "verify", m.Dir)
	image, err := os.OpenFile(filepath.Join(m.Cache, "repo-1.sqfs"), os.O_WRONLY, 0)
	testenv.Check(t, err)
	_, err = image.WriteAt([]byte("rot"), 1<<20)
	testenv.Check(t, errors.Join(err, image.Close()))
	Fails(t, "--repair", "verify", m.Dir)
	server.Reset()
	Deltafs(t, "verify", m.Dir, "--repair")
	Deltafs(t, "verify", m.Dir)
	if fetched := server.Bytes(); fetched == 0 || fetched > 128<<10 {
		t.Errorf("the repair fetched %d bytes", fetched)
	}
}

func TestLimitRateSlowsADownloadThatLaterResumes(t *testing.T) {
	server := noiseMirror(t, 2<<20)
	cache := t.TempDir()
	args := []string{"sync", server.URL, "--cache", cache, "--no-verify", "--json"}
	// At this rate the image takes over half an hour.
	slow := Command(t, Binary, append(args, "--limit-rate", "1k")...)
	var said strings.Builder
	slow.Stderr = &said
	testenv.Check(t, slow.Start())
	testenv.Eventually(t, "the download to start", func() bool { return server.Bytes("*.sqfs") > 0 })
	Fails(t, "in use by another", args...)
	testenv.Check(t, slow.Process.Signal(os.Interrupt))
	if err := slow.Wait(); slow.ProcessState.ExitCode() != 1 || said.String() != "deltafs: interrupted\n" {
		t.Errorf("the interrupted download ended with %v: %s", err, &said)
	}
	if out := Deltafs(t, args...).Stdout; !strings.Contains(out, `"changed": true`) {
		t.Errorf("the slow download had finished: %s", out)
	}
}

func TestExportCopiesAnImageOrRecompressesIt(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m, out := MountSource(t, site.Dir), filepath.Join(t.TempDir(), "out.sqfs")
	Deltafs(t, "export", m.Dir, out)
	testenv.Run(t, "cmp", out, filepath.Join(site.Dir, "repo-1.sqfs"))
	Deltafs(t, "export", m.Dir, out, "--compression", "zstd")
	if !strings.Contains(testenv.Run(t, "unsquashfs", "-s", out), "zstd") {
		t.Error("the export is not compressed with zstd")
	}
	ExpectSameTree(t, testenv.LoopMount(t, out), m.Dir)
	Fails(t, "read-only", "export", m.Dir, m.Path("out.sqfs"))
	Fails(t, "not a regular file", "export", m.Dir, t.TempDir(), "--compression", "zstd")
}

func TestPinSurvivesDamageToItsGeneration(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1", "2")
	m := MountSource(t, site.Dir)
	Deltafs(t, "rollback", m.Dir)
	m.Unmount()
	testenv.Check(t, os.Truncate(filepath.Join(m.Cache, "repo-1.sqfs"), 0))
	records, _ := filepath.Glob(filepath.Join(m.Cache, "deltafs/*/generations/*/image.json"))
	for _, record := range records {
		testenv.WriteFile(t, record, []byte("rot"))
	}
	m.Start()
	if m.Read("version") != "1" || !m.Status().Pinned {
		t.Errorf("the status is %+v", m.Status())
	}
}

func TestReplayAfterAForwardPinIsRefused(t *testing.T) {
	root, keys := t.TempDir(), t.TempDir()
	Deltafs(t, "keygen", keys+"/secret", keys+"/public")
	publish := func(version string) []byte {
		Deltafs(t, "publish", WriteTree(t, Files{"version": version}), root, "--format", "squashdelta", "--name", "n", "--version", version, "--sign-key", keys+"/secret")
		return testenv.ReadFile(t, root+"/sha512sum.txt")
	}
	first := publish("1")
	m := MountSource(t, root, "--keyring", keys+"/public")
	publish("2")
	Deltafs(t, "pin", m.Dir, "2")
	Deltafs(t, "unpin", m.Dir)
	testenv.WriteFile(t, root+"/sha512sum.txt", first)
	Fails(t, "older", "sync", m.Dir)
	m.ExpectVersion("2")
}

func TestInterruptedSyncStillSwitches(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	done := filepath.Join(t.TempDir(), "done")
	m := MountSource(t, site.Dir, "--on-switch", "touch "+done)
	site.AddNumbered("2")
	interruptSync(t, m, "2")()
	testenv.Eventually(t, "the switch and its hook", func() bool {
		_, err := os.Stat(done)
		return err == nil && m.Read("version") == "2"
	})
}

func TestEagerMountFillsALazyVersionThatItRollsBackTo(t *testing.T) {
	t.Parallel()
	server := mirror.New(t, t.TempDir())
	PublishDeltapack(t, WriteTree(t, Blobs(1)), server.Dir, 1)
	lazy := MountSource(t, server.URL, "--no-verify", "--lazy")
	lazy.Unmount()
	PublishDeltapack(t, WriteTree(t, Files{"small": "2"}), server.Dir, 2)
	Deltafs(t, "sync", server.URL, "--no-verify", "--cache", lazy.Cache)
	m := MountSource(t, server.URL, "--no-verify", "--cache", lazy.Cache)
	Deltafs(t, "rollback", m.Dir)
	m.ExpectVersion("1")
	testenv.Eventually(t, "the version to be complete", func() bool { return m.Status().Complete })
}
