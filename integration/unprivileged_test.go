package integration

import (
	"fmt"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// asUser starts a command of an account with no privileges, whose home is /mnt/home.
const asUser = "setpriv --reuid 4321 --regid 4321 --clear-groups"

// machineWithUser gives the machine that account, and a /dev/fuse open to all, as
// distributions have it.
func machineWithUser(t *testing.T) *machine {
	testenv.Tool(t, "fusermount3")
	m := installedMachine(t)
	m.Run(`mknod -m 666 /run/fuse c 10 229; mount --bind /run/fuse /dev/fuse
		echo user:x:4321:4321::/mnt/home:/bin/sh >>/etc/passwd
		install -d -o 4321 -g 4321 /mnt/home /mnt/home/tree /run/user/4321`)
	return m
}

func TestUnprivilegedUserMountsSyncsAndUnmounts(t *testing.T) {
	m := machineWithUser(t)
	m.Run("%s deltafs mount %s /mnt/home/tree --keyring %s", asUser, m.URL, m.Keyring)
	m.Publish("2")
	m.Exits(0, "1 -> 2", "%s deltafs sync /mnt/home/tree", asUser)
	m.Exits(0, "2", "%s cat /mnt/home/tree/version", asUser)
	m.Exits(0, "/mnt/home/.cache/deltafs/", "%s deltafs status", asUser)
	m.Exits(0, "user_id=4321", "findmnt /mnt/home/tree")
	m.Run("%s deltafs umount /mnt/home/tree", asUser)
	m.Exits(1, "", "findmnt /mnt/home/tree")
	m.Exits(1, "a directory of their own", "%s deltafs mount %s /mnt/tree --no-verify", asUser, m.URL)
}

func TestUnprivilegedUserMountsAnFstabLine(t *testing.T) {
	m := machineWithUser(t)
	m.Write("/etc/fstab", fmt.Sprintf("%s /mnt/home/tree deltafs user,noauto,keyring=%s 0 0\n", m.URL, m.Keyring))
	m.Exits(0, "1", "%s sh -ec 'mount /mnt/home/tree 2>/dev/null; cat /mnt/home/tree/version; umount /mnt/home/tree'", asUser)
	m.Exits(1, "", "findmnt /mnt/home/tree")
}

func TestUnprivilegedUserReadsRootsMount(t *testing.T) {
	m := machineWithUser(t)
	m.Run("mount -t deltafs %s /mnt/tree -o keyring=%s", m.URL, m.Keyring)
	m.Exits(0, "gentoo", "%s cat /mnt/tree/profiles/repo_name", asUser)
	m.Exits(1, "permission denied", "%s deltafs sync /mnt/tree", asUser)
}
