package system

import (
	"fmt"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

func TestUnprivilegedUserMountsSyncsAndUnmounts(t *testing.T) {
	m := MachineWithUser(t)
	m.Run("%s deltafs mount %s /mnt/home/tree --keyring %s", AsUser, m.URL, m.Keyring)
	m.Publish("2")
	m.Exits(0, "1 -> 2", "%s deltafs sync /mnt/home/tree", AsUser)
	m.Exits(0, "2", "%s cat /mnt/home/tree/version", AsUser)
	m.Exits(0, "/mnt/home/.cache/deltafs/", "%s deltafs status", AsUser)
	m.Exits(0, "user_id=4321", "findmnt /mnt/home/tree")
	m.Run("%s deltafs umount /mnt/home/tree", AsUser)
	m.Exits(1, "", "findmnt /mnt/home/tree")
	m.Exits(1, "a directory of their own", "%s deltafs mount %s /mnt/tree --no-verify", AsUser, m.URL)
}

func TestUnprivilegedUserMountsAnFstabLine(t *testing.T) {
	m := MachineWithUser(t)
	m.Write("/etc/fstab", fmt.Sprintf("%s /mnt/home/tree deltafs user,noauto,keyring=%s 0 0\n", m.URL, m.Keyring))
	m.Exits(0, "1", "%s sh -ec 'mount /mnt/home/tree 2>/dev/null; cat /mnt/home/tree/version; umount /mnt/home/tree'", AsUser)
	m.Exits(1, "", "findmnt /mnt/home/tree")
}

func TestUnprivilegedUserReadsRootsMount(t *testing.T) {
	m := MachineWithUser(t)
	m.Run("mount -t deltafs %s /mnt/tree -o keyring=%s", m.URL, m.Keyring)
	m.Exits(0, "gentoo", "%s cat /mnt/tree/profiles/repo_name", AsUser)
	m.Exits(1, "permission denied", "%s deltafs sync /mnt/tree", AsUser)
}

func TestUnprivilegedMountHasAScoutThatNeverMakesAnUnmountFail(t *testing.T) {
	m, tree := MachineWithUser(t), Files{}
	if m.Try("%s unshare --map-root-user --mount true", AsUser).Code != 0 {
		testenv.Missing(t, "user namespaces")
	}
	for i := range 2000 {
		tree[fmt.Sprintf("c%02d/p%04d/file", i/100, i)] = ""
	}
	m.Run("cp %s /mnt/home/image", Mksquashfs(t, WriteTree(t, tree)))
	// A scout outlasts its reader by half a second.
	testenv.Eventually(t, "a scout", func() bool {
		m.Run("%s deltafs mount /mnt/home/image /mnt/home/tree", AsUser)
		return m.Run(`%s sh -ec 'find "$0" 2>&1 | head -n 1000 >/dev/null
			if grep -qsa "^deltafs.scout.$0" /proc/[0-9]*/cmdline; then echo scouted; fi; fusermount3 -u "$0"' /mnt/home/tree`, AsUser) == "scouted\n"
	})
}
