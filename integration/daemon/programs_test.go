package daemon

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/delta"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// publishTool publishes a tree with a shell, a script that runs the host's, and names that tell its version.
func publishTool(t *testing.T, dir string, version int, flags ...string) {
	t.Helper()
	tree := WriteTree(t, Files{
		"version": fmt.Sprint(version), fmt.Sprint("lib/only-", version): "",
		"bin/sh": string(testenv.ReadFile(t, "/bin/sh")), "bin/script": "#!/bin/sh -e\ncd /\nwhile read -r line; do eval \"$line\"; done\n",
	})
	testenv.Check(t, errors.Join(os.Chmod(tree, 0o755), os.Chmod(tree+"/bin/sh", 0o755), os.Chmod(tree+"/bin/script", 0o755)))
	PublishDeltapack(t, tree, dir, version, flags...)
}

func TestProgramsKeepTheirVersionWhileTheMountMovesOn(t *testing.T) {
	t.Parallel()
	site, listed := t.TempDir(), filepath.Join(t.TempDir(), "builder")
	testenv.Check(t, os.Symlink("/bin/sh", listed))
	publishTool(t, site, 1)
	m := MountSource(t, site, "--hold-programs", "other,builder", "--keep", "1")
	shells, bystander := []*Shell{StartShell(t, m.Path("bin/sh"))}, StartShell(t, "sh")
	for version, next := range [][]string{{"sh", "-c", `cd "$0"; exec bin/script`, m.Dir}, {listed}, {Binary, "hold", m.Dir, "--", "sh"}, nil} {
		publishTool(t, site, version+2)
		if m.Sync(); next != nil {
			shells = append(shells, StartShell(t, next[0], next[1:]...))
		}
	}
	for _, disturb := range []func(){func() {}, m.KillServer, func() { Deltafs(t, "reload", m.Dir) }} {
		disturb()
		for i, s := range shells {
			s.ExpectVersion(m.Dir, i+1)
		}
		bystander.ExpectVersion(m.Dir, 5)
	}
	var got []string
	for _, old := range m.Status().OldVersions {
		for _, p := range old.Programs {
			got = append(got, fmt.Sprint(old.Version, " ", p.Name, " ", p.Reason))
		}
	}
	if want := "1 sh runs-from-tree, 2 script runs-from-tree, 3 builder hold-programs, 4 deltafs hold"; strings.Join(got, ", ") != want {
		t.Errorf("status names %q", got)
	}
	if text, want := Deltafs(t, "status", m.Dir).Stdout, fmt.Sprintf("1, by sh (%d)", shells[0].Process.Pid); !strings.Contains(text, want) {
		t.Errorf("no %q in\n%s", want, text)
	}

	shells[2].Run(Binary + " sync " + m.Dir)
	shells[2].ExpectVersion(m.Dir, 5)
	shells[3].Run(Binary + " sync " + m.Dir)
	shells[3].ExpectVersion(m.Dir, 4)
	for _, s := range shells {
		s.End()
	}
	testenv.Eventually(t, "the old versions to go", func() bool {
		return len(m.Status().OldVersions) == 0 && Try(t, "diff", m.Dir, "1").Code == 1
	})
}

func TestHoldProgramsNoneLetsEveryProgramMoveOn(t *testing.T) {
	t.Parallel()
	site := t.TempDir()
	publishTool(t, site, 1)
	m := MountSource(t, site, "--hold-programs", "none")
	server, held := StartShell(t, m.Path("bin/sh")), StartShell(t, Binary, "hold", m.Dir, "--", "sh")
	publishTool(t, site, 2)
	m.Sync()
	server.ExpectVersion(m.Dir, 2)
	held.ExpectVersion(m.Dir, 1)
}

func TestHoldTakesAnyVersionAndExitsAsItsCommand(t *testing.T) {
	t.Parallel()
	site := t.TempDir()
	publishTool(t, site, 1)
	publishTool(t, site, 2)
	m := MountSource(t, site)
	m.Read("version")
	first := Decode[[]control.Version](t, Deltafs(t, "versions", m.Dir, "--json").Stdout)[0]
	for _, name := range []string{"1", first.ID} {
		StartShell(t, Binary, "hold", m.Dir, "--version", name, "--", "sh").ExpectVersion(m.Dir, 1)
	}
	if m.Read("version") != "2" || m.Status().Holds != 2 {
		t.Errorf("beside two holds: %+v", m.Status())
	}
	Fails(t, "version 9", "hold", m.Dir, "--version", "9", "--", "true")
	if got := Finish(t, Command(t, "nohup", Binary, "hold", m.Dir, "--", "sh", "-c", "kill -HUP $PPID $$; exit 7")); got.Code != 7 {
		t.Errorf("under nohup: %+v", got)
	}

	pipe := filepath.Join(t.TempDir(), "pipe")
	testenv.Run(t, "mkfifo", pipe)
	Deltafs(t, "hold", m.Dir, "--version", "1", "--", "sh", "-c", `setsid -f sh -c 'exec >"$0"; cat "$1"' "$0" "$1" >/dev/null 2>&1`, pipe, m.Path("version"))
	if got := string(testenv.ReadFile(t, pipe)); got != "1" {
		t.Errorf("a daemon that the command left sees version %s", got)
	}
}

func TestUsersHoldChoosesNothingForOthers(t *testing.T) {
	m := InstalledMachine(t)
	m.Run("deltafs mount %s /mnt/tree --no-verify; cp /bin/cat /mnt/rootcat; chmod 4755 /mnt/rootcat", m.URL)
	user := StartShellAs(t, m.Command("exec %s deltafs hold /mnt/tree -- sh", AsUser))
	m.ExpectUpdate("/mnt/tree", "1", "2")
	user.Expect("cat /mnt/tree/version", "1")
	user.Expect("/mnt/rootcat /mnt/tree/version", "2")
	m.Exits(0, "1 program of other users", "setpriv --reuid 5 --regid 5 --clear-groups deltafs status /mnt/tree")
}

func TestUnprivilegedMountKeepsVersionsAndSharesItsDaemon(t *testing.T) {
	m := MachineWithUser(t)
	const dir, fixed = "/mnt/home/tree", "/mnt/home/fixed"
	site := t.TempDir()
	testenv.Check(t, errors.Join(os.Chmod(filepath.Dir(site), 0o755), os.Chmod(site, 0o755)))
	publishTool(t, site, 1)
	m.Run("%s deltafs mount %s %s", AsUser, site, dir)
	program := StartShellAs(t, m.Command("exec %s %s/bin/sh", AsUser, dir))
	publishTool(t, site, 2)
	m.Run("%s sh -ec 'deltafs sync %s; mkdir %s; deltafs mount %s %[3]s --version 1'", AsUser, dir, fixed, site)
	program.ExpectVersion(dir, 1)
	m.Exits(0, "211", "%s sh -ec 'cat %s/version %s/version; deltafs hold %[2]s --version 1 -- cat %[2]s/version'", AsUser, dir, fixed)
}

func TestProgramInAContainerKeepsItsVersion(t *testing.T) {
	t.Parallel()
	site, inside := t.TempDir(), t.TempDir()
	publishTool(t, site, 1)
	m := MountSource(t, site)
	container := StartShell(t, "unshare", "--pid", "--fork", "--mount", "--mount-proc", "sh", "-c", `mount --bind "$0" "$1"; exec "$1/bin/sh"`, m.Dir, inside)
	publishTool(t, site, 2)
	m.Sync()
	container.ExpectVersion(inside, 1)
}

func TestHoldDetachesNoMountOfAContainer(t *testing.T) {
	t.Parallel()
	site := t.TempDir()
	publishTool(t, site, 1)
	PublishDeltapack(t, WriteTree(t, Files{"version": "2", "added/volume/file": "covered"}), site, 2)
	m := MountSource(t, site)
	container := StartShell(t, "unshare", "--mount", "sh", "-c", `mount -t tmpfs tmpfs "$0/added/volume"; exec sh`, m.Dir)
	StartShell(t, Binary, "hold", m.Dir, "--version", "1", "--", "sh").Expect("ls "+m.Dir+"; test -d "+m.Path("added"), "bin lib version")
	container.Expect("ls "+m.Path("added/volume"), "")
}

func TestLazyProgramGetsItsOpenFilesBeforeTheyLeaveTheMirror(t *testing.T) {
	t.Parallel()
	server := mirror.New(t, t.TempDir())
	publish := func(version int) {
		PublishDeltapack(t, WriteTree(t, Files{"open": Incompressible(byte(version), 3<<20), "closed": Incompressible(byte(100+version), 3<<20)}),
			server.Dir, version, "--keep", "2")
	}
	publish(1)
	m := MountSource(t, server.URL, "--no-verify", "--lazy")
	job := StartShell(t, Binary, "hold", m.Dir, "--", "sh", "-c", `exec sh 3<"$0/open"`, m.Dir)
	publish(2)
	server.Reset()
	m.Sync()
	if s := m.Status(); len(s.OldVersions) != 1 || s.OldVersions[0].Availability != delta.Leaving || !strings.Contains(Deltafs(t, "status", m.Dir).Stdout, "about to leave the mirror") {
		t.Fatalf("got %+v", s)
	}
	testenv.Eventually(t, "the open file to be fetched", func() bool { return server.Bytes("*.pack") > 3<<20 })
	testenv.Check(t, os.RemoveAll(server.Dir))
	job.Expect("cat <&3 | wc -c", "3145728")
	if fetched := server.Bytes("*.pack"); fetched > 5<<20 {
		t.Errorf("%d bytes were fetched, for one open file", fetched)
	}
}
