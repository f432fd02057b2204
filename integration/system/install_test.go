package system

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

func TestInstalledFromPackages(t *testing.T) {
	testenv.NeedMounts(t)
	testenv.Tool(t, "dpkg-deb")
	build := t.TempDir()
	testenv.Run(t, "make", "-C", testenv.ModuleRoot(t), "package", "BUILD="+build, "VERSION=v1.2.3")
	t.Run("deb", func(t *testing.T) {
		m := NewMachine(t)
		m.Run("rm -f /etc/dpkg/dpkg.cfg.d/*; dpkg --no-triggers --install %s/package/deltafs_1.2.3_*.deb", build)
		m.ExpectInstallation("/usr")
		m.Run("mount -t deltafs %s /mnt/tree -o keyring=%s", m.URL, m.Keyring)
		m.Exits(0, "/mnt/tree is now served by", "dpkg --no-triggers --install %s/package/deltafs_1.2.3_*.deb", build)
		m.Run("test /proc/%d/exe -ef /usr/bin/deltafs; deltafs umount /mnt/tree", m.Status("/mnt/tree").PID)
		m.Exits(1, "", "dpkg --no-triggers --purge deltafs; test -L /sbin/mount.deltafs")
	})
	t.Run("tarball", func(t *testing.T) {
		m := NewMachine(t)
		m.Run(`tar -C /usr/local --strip-components 1 -xf %s/package/deltafs-1.2.3-linux-%s.tar.gz
			ln -sf /usr/local/sbin/mount.*deltafs /sbin`, build, runtime.GOARCH)
		m.ExpectInstallation("/usr/local")
	})
	t.Run("DESTDIR and uninstall", func(t *testing.T) {
		root := filepath.Join(t.TempDir(), "a root")
		args := []string{"-C", testenv.ModuleRoot(t), "BUILD=" + build, "GO=false", "PREFIX=/opt/x", "DESTDIR=" + root}
		testenv.Run(t, "make", append(args, "install")...)
		if target, err := os.Readlink(root + "/opt/x/sbin/mount.deltafs"); target != "/opt/x/bin/deltafs" {
			t.Errorf("the helper links to %q: %v", target, err)
		}
		testenv.Run(t, "make", append(args, "uninstall")...)
		if left := testenv.Run(t, "find", root, "!", "-type", "d"); left != "" {
			t.Errorf("uninstall left\n%s", left)
		}
	})
}

func TestInstalledFromAClone(t *testing.T) {
	testenv.NeedMounts(t)
	if _, err := os.Stat(filepath.Join(testenv.ModuleRoot(t), ".git")); err != nil {
		testenv.Missing(t, "the git repository")
	}
	clone := t.TempDir()
	testenv.Run(t, "git", "clone", "--quiet", "file://"+testenv.ModuleRoot(t), clone)
	testenv.Run(t, "make", "-C", clone, "all")
	m := NewMachine(t)
	m.Run("make -C %s install; rm -r %[1]s", clone)
	m.ExpectInstallation("/usr/local")
}
