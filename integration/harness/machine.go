package harness

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func (m *Machine) Status(dir string) control.Status {
	m.t.Helper()
	return Decode[control.Status](m.t, m.Run("deltafs status --json '%s'", dir))
}

// ExpectInstallation checks an installation below prefix, and mounts and updates with it.
func (m *Machine) ExpectInstallation(prefix string) {
	m.t.Helper()
	m.Run(`cd %s/share; ls man/man1/deltafs-mount.1* man/man8/mount.deltafs.8* zsh/*/_deltafs fish/*/deltafs.fish deltafs/portage/deltafs/deltafs.py
		bash -n bash-completion/completions/deltafs`, prefix)
	m.Exits(0, "ExecStart="+prefix+"/bin/deltafs ", "cat %s/lib/systemd/system/deltafs@.service || cat /lib/systemd/system/deltafs@.service", prefix)
	m.Exits(0, "deltafs version ", "deltafs --version")
	m.Run("mount -t deltafs %s /mnt/tree -o keyring=%s", m.URL, m.Keyring)
	m.ExpectUpdate("/mnt/tree", "1", "2")
	m.Run("deltafs umount /mnt/tree; mount -t fuse.deltafs %s /mnt/tree -o keyring=%s", m.URL, m.Keyring)
	m.ExpectVersion("/mnt/tree", "2")
	m.Run("deltafs umount /mnt/tree")
}

// Machine is a mount namespace with a throw-away copy of the system's directories,
// and a signed loopback mirror laid out as Gentoo's. A test that makes one must not
// be parallel, or the namespace would keep other tests' mounts alive.
type Machine struct {
	t      *testing.T
	pid    int
	Server *mirror.Server
	// URL is the directory of the images, and Keyring has their signer.
	URL, Keyring string
	secret       string
}

const machineSetup = `
mount -t tmpfs tmpfs "$1"
for dir in etc usr var sbin lib; do
	[ ! -L /$dir ] || continue
	mkdir "$1/$dir" "$1/$dir.work"
	mount -t overlay overlay -o "lowerdir=/$dir,upperdir=$1/$dir,workdir=$1/$dir.work" /$dir
done
for dir in /run /mnt /var/cache /var/db /etc/portage /usr/share/portage; do
	mkdir -p $dir
	mount -t tmpfs -o mode=755 tmpfs $dir
done
rm -f /etc/fstab /etc/make.conf
mkdir -p /mnt/tree /var/db/repos/gentoo
echo "GENTOO_MIRRORS=$2" >/etc/portage/make.conf
echo ready
read -r _`

// NewMachine returns a machine whose mirror has version 1. deltafs is not installed.
func NewMachine(t *testing.T) *Machine {
	t.Helper()
	testenv.NeedMounts(t)
	keys, server := t.TempDir(), mirror.New(t, t.TempDir())
	m := &Machine{t: t, Server: server, URL: server.URL + "/snapshots/squashfs", Keyring: "/etc/tree.asc", secret: filepath.Join(keys, "secret")}
	holder := exec.Command("sh", "-ec", machineSetup, "sh", t.TempDir(), server.URL)
	holder.SysProcAttr, holder.Stderr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}, os.Stderr
	stdin, err := holder.StdinPipe()
	testenv.Check(t, err)
	stdout, err := holder.StdoutPipe()
	testenv.Check(t, err)
	testenv.Check(t, holder.Start())
	t.Cleanup(func() {
		_ = stdin.Close()
		_ = holder.Wait()
	})
	if _, err := bufio.NewReader(stdout).ReadString('\n'); err != nil {
		testenv.Missing(t, "overlayfs")
	}
	m.pid = holder.Process.Pid
	t.Cleanup(func() { m.Try("umount --all --lazy --types fuse.deltafs") })
	Deltafs(t, "keygen", m.secret, filepath.Join(keys, "public"))
	m.Write(m.Keyring, string(testenv.ReadFile(t, filepath.Join(keys, "public"))))
	m.Publish("1")
	return m
}

// InstalledMachine returns a machine that has the binary under test and its helper.
func InstalledMachine(t *testing.T) *Machine {
	t.Helper()
	m := NewMachine(t)
	m.Run("ln -sf %s /usr/bin/deltafs; ln -sf /usr/bin/deltafs /sbin/mount.deltafs; rm -f /usr/local/bin/deltafs /sbin/mount.fuse.deltafs", Binary)
	return m
}

// Publish adds a version, whose file "version" says which it is.
func (m *Machine) Publish(version string) {
	m.t.Helper()
	tree := WriteTree(m.t, Files{"version": version, "profiles/repo_name": "gentoo\n"})
	Deltafs(m.t, "publish", tree, filepath.Join(m.Server.Dir, "snapshots/squashfs"), "--format", "squashdelta", "--name", "gentoo", "--version", version, "--sign-key", m.secret)
}

// Command returns a shell on the machine, with none of the tests' environment.
func (m *Machine) Command(script string, args ...any) *exec.Cmd {
	cmd := Command(m.t, testenv.Tool(m.t, "nsenter"), "--mount", "--target", strconv.Itoa(m.pid), "sh", "-ec", fmt.Sprintf(script, args...))
	cmd.Env = []string{"PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "GORACE=" + os.Getenv("GORACE")}
	return cmd
}

func (m *Machine) Try(script string, args ...any) Outcome {
	m.t.Helper()
	return Finish(m.t, m.Command(script, args...))
}

// Run runs a script to success, and returns both its outputs.
func (m *Machine) Run(script string, args ...any) string {
	m.t.Helper()
	return m.Exits(0, "", script, args...)
}

// Exits runs a script that must end with code, and have text in its outputs.
func (m *Machine) Exits(code int, text, script string, args ...any) string {
	m.t.Helper()
	result := m.Try(script, args...)
	output := result.Stdout + result.Stderr
	if result.Code != code || !strings.Contains(output, text) {
		m.t.Fatalf("%s: want exit %d and %q, got exit %d\n%s", fmt.Sprintf(script, args...), code, text, result.Code, output)
	}
	return output
}

func (m *Machine) Write(path, text string) {
	m.t.Helper()
	cmd := m.Command("mkdir -p '%s'; cat >'%s'", filepath.Dir(path), path)
	cmd.Stdin = strings.NewReader(text)
	if result := Finish(m.t, cmd); result.Code != 0 {
		m.t.Fatal(result.Stderr)
	}
}

// ExpectVersion fails the test unless dir has one mount on it, which shows that version.
func (m *Machine) ExpectVersion(dir, version string) {
	m.t.Helper()
	if got := m.Run("cat '%s/version'; echo; findmnt -nro FSTYPE -M '%[1]s'", dir); got != version+"\nfuse.deltafs\n" {
		m.t.Fatalf("want version %s mounted once on %s, got\n%s", version, dir, got)
	}
}

// ExpectUpdate publishes the next version, and has the mount on dir follow.
func (m *Machine) ExpectUpdate(dir, from, to string) {
	m.t.Helper()
	m.ExpectVersion(dir, from)
	m.Publish(to)
	m.Run("deltafs sync '%s'", dir)
	m.ExpectVersion(dir, to)
}

const GentooDir = "/var/db/repos/gentoo"

// GentooSection returns the settings that Portage ships, with that sync-type and the
// mirror's key. Their rsync address is never used.
func (m *Machine) GentooSection(syncType string) string {
	return fmt.Sprintf("[gentoo]\nlocation = %s\nsync-type = %s\nsync-uri = rsync://rsync.invalid/gentoo-portage\nsync-openpgp-key-path = %s\n",
		GentooDir, syncType, m.Keyring)
}

// AsUser starts a command of an account with no privileges, whose home is /mnt/home.
const AsUser = "setpriv --reuid 4321 --regid 4321 --clear-groups"

// MachineWithUser gives the machine that account, and a /dev/fuse open to all, as
// distributions have it.
func MachineWithUser(t *testing.T) *Machine {
	testenv.Tool(t, "fusermount3")
	m := InstalledMachine(t)
	m.Run(`mknod -m 666 /run/fuse c 10 229; mount --bind /run/fuse /dev/fuse
		echo user:x:4321:4321::/mnt/home:/bin/sh >>/etc/passwd
		install -d -o 4321 -g 4321 /mnt/home /mnt/home/tree /run/user/4321`)
	return m
}
