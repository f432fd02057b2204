package bench

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// BenchmarkMountKinds runs a few of the tools through each kind of mount.
func BenchmarkMountKinds(b *testing.B) {
	c := openCorpus(b)
	tree := c.tree(b, "day1")
	pack, kernel := c.published(b, tree, "deltapack"), c.kernelDrivers(b, tree, lz4hc)
	b.Run("formats", func(b *testing.B) {
		repository := c.repository(b, "day1.git", tree)
		site := newGitSite(b, repository)
		site.offer(strings.TrimSpace(testenv.Run(b, "git", "-C", repository, "rev-parse", "HEAD")))
		all := []driver{driverOf("git", MountSource(b, site.URL, "--no-verify"))}
		for _, format := range []string{"deltapack", "squashdelta", "slicesync", "dsync", "speedupdate"} {
			all = append(all, deltafsDriver(b, format, c.published(b, tree, format)))
		}
		compareToFastest(b, "Each format", all, kernel, listAll(b), searchTwice(b), copyAll(b, "cp -a"))
	})
	b.Run("lazy", func(b *testing.B) {
		half := fmt.Sprint(bytesIn(b, pack) / 2)
		all := []driver{uncachedDriver(b, "lazy", pack, "--lazy"), uncachedDriver(b, "bounded to half", pack, "--lazy", "--cache-size", half)}
		compareToFastest(b, "From an empty cache", all, kernel, listAll(b), searchTwice(b))
	})
	b.Run("users", func(b *testing.B) {
		all := []driver{deltafsDriver(b, "root's mount", pack), unprivilegedDriver(b, pack)}
		testenv.Run(b, "chmod", "755", filepath.Dir(all[0].dir), filepath.Dir(kernel[0].dir))
		byNobody := func(name, command string) workload {
			return script(b, name, asNobody+` bash -o pipefail -c '`+command+` >/dev/null' "$0"`)
		}
		compareToFastest(b, "As an ordinary user", all, kernel, byNobody("ls -lR", `ls -lR "$0"`), byNobody("tar", `tar -b 256 -cf - -C "$0" . | cat`),
			workload{"cp -a", copyAll(b, asNobody+" cp -a").run}, workload{"rsync -aX", copyAll(b, asNobody+" rsync -aX").run})
	})
}

// uncachedDriver starts each mount with an empty cache.
func uncachedDriver(b *testing.B, name, source string, flags ...string) driver {
	m := NewMount(b, source, flags...)
	return driver{name, m.Dir, func() { m.Cache = b.TempDir(); m.Start() }, m.Unmount, m}
}

const asNobody = "setpriv --reuid 65534 --regid 65534 --clear-groups"

// unprivilegedDriver opens /dev/fuse to all, in this mount namespace.
func unprivilegedDriver(b *testing.B, source string) driver {
	m, own := NewMount(b, "", "--no-verify"), b.TempDir()
	m.Program, m.Source = filepath.Join(own, "deltafs"), filepath.Join(own, "mirror")
	testenv.Run(b, "sh", "-ec", strings.Join([]string{
		`mount -t tmpfs tmpfs "$0"; mknod -m 666 "$0/fuse" c 10 229; mount --bind "$0/fuse" /dev/fuse`,
		`printf '#!/bin/sh\nexec %s "%s" "$@"\n' "$1" "$2" >"$0/deltafs"; chmod 755 "$0/deltafs"`,
		`cp -r "$3" "$0/mirror"; chown 65534 "$4" "$5"; chmod 755 "$0/.." "$4/.."`,
	}, "\n"), own, asNobody, Binary, source, m.Dir, m.Cache)
	b.Cleanup(func() { testenv.Run(b, "umount", "--lazy", "/dev/fuse", own) })
	m.Start()
	m.Unmount()
	return driver{"the user's own", m.Dir, func() { m.Start() }, m.Unmount, m}
}
