package integration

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

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// machine is a mount namespace with a throw-away copy of the system's directories,
// and a signed loopback mirror laid out as Gentoo's. A test that makes one must not
// be parallel, or the namespace would keep other tests' mounts alive.
type machine struct {
	t      *testing.T
	pid    int
	server *mirror.Server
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

// newMachine returns a machine whose mirror has version 1. deltafs is not installed.
func newMachine(t *testing.T) *machine {
	t.Helper()
	testenv.NeedMounts(t)
	keys, server := t.TempDir(), mirror.New(t, t.TempDir())
	m := &machine{t: t, server: server, URL: server.URL + "/snapshots/squashfs", Keyring: "/etc/tree.asc", secret: filepath.Join(keys, "secret")}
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
	deltafs(t, "keygen", m.secret, filepath.Join(keys, "public"))
	m.Write(m.Keyring, string(testenv.ReadFile(t, filepath.Join(keys, "public"))))
	m.Publish("1")
	return m
}

// installedMachine returns a machine that has the binary under test and its helper.
func installedMachine(t *testing.T) *machine {
	t.Helper()
	m := newMachine(t)
	m.Run("ln -sf %s /usr/bin/deltafs; ln -sf /usr/bin/deltafs /sbin/mount.deltafs; rm -f /usr/local/bin/deltafs /sbin/mount.fuse.deltafs", binary)
	return m
}

// Publish adds a version, whose file "version" says which it is.
func (m *machine) Publish(version string) {
	m.t.Helper()
	tree := writeTree(m.t, files{"version": version, "profiles/repo_name": "gentoo\n"})
	deltafs(m.t, "publish", tree, filepath.Join(m.server.Dir, "snapshots/squashfs"), "--format", "squashdelta", "--name", "gentoo", "--version", version, "--sign-key", m.secret)
}

// Command returns a shell on the machine, with none of the tests' environment.
func (m *machine) Command(script string, args ...any) *exec.Cmd {
	cmd := command(m.t, testenv.Tool(m.t, "nsenter"), "--mount", "--target", strconv.Itoa(m.pid), "sh", "-ec", fmt.Sprintf(script, args...))
	cmd.Env = []string{"PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "GORACE=" + os.Getenv("GORACE")}
	return cmd
}

func (m *machine) Try(script string, args ...any) outcome {
	m.t.Helper()
	return finish(m.t, m.Command(script, args...))
}

// Run runs a script to success, and returns both its outputs.
func (m *machine) Run(script string, args ...any) string {
	m.t.Helper()
	return m.Exits(0, "", script, args...)
}

// Exits runs a script that must end with code, and have text in its outputs.
func (m *machine) Exits(code int, text, script string, args ...any) string {
	m.t.Helper()
	result := m.Try(script, args...)
	output := result.Stdout + result.Stderr
	if result.Code != code || !strings.Contains(output, text) {
		m.t.Fatalf("%s: want exit %d and %q, got exit %d\n%s", fmt.Sprintf(script, args...), code, text, result.Code, output)
	}
	return output
}

func (m *machine) Write(path, text string) {
	m.t.Helper()
	cmd := m.Command("mkdir -p '%s'; cat >'%s'", filepath.Dir(path), path)
	cmd.Stdin = strings.NewReader(text)
	if result := finish(m.t, cmd); result.Code != 0 {
		m.t.Fatal(result.Stderr)
	}
}

// ExpectVersion fails the test unless dir has one mount on it, which shows that version.
func (m *machine) ExpectVersion(dir, version string) {
	m.t.Helper()
	if got := m.Run("cat '%s/version'; echo; findmnt -nro FSTYPE -M '%[1]s'", dir); got != version+"\nfuse.deltafs\n" {
		m.t.Fatalf("want version %s mounted once on %s, got\n%s", version, dir, got)
	}
}

// ExpectUpdate publishes the next version, and has the mount on dir follow.
func (m *machine) ExpectUpdate(dir, from, to string) {
	m.t.Helper()
	m.ExpectVersion(dir, from)
	m.Publish(to)
	m.Run("deltafs sync '%s'", dir)
	m.ExpectVersion(dir, to)
}
