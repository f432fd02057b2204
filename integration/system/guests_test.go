package system

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

func init() {
	// This client skips the command's own check of who may ask what.
	Roles["ask-daemon"] = func(args []string) int {
		m, err := mounttable.Find(args[0])
		if err != nil {
			return ExitStatus(err)
		}
		for conn := range control.OfMount(m).Dial {
			if err = json.NewEncoder(conn).Encode(control.Request{Op: control.Op(args[1])}); err == nil {
				_, err = control.Receive(conn, nil)
			}
			break
		}
		return ExitStatus(err)
	}
}

func TestOtherUsersLearnOnlyWhatTheyCanRead(t *testing.T) {
	m := InstalledMachine(t)
	site := NewPlainMirror(t)
	for _, version := range []string{"1", "2"} {
		tree := WriteTree(t, Files{"open-" + version: "", "changed": version, "unreadable": version, "closed/secret-" + version: "", "team/plan-" + version: ""})
		testenv.Check(t, errors.Join(os.Chmod(tree, 0o755), os.Chmod(tree+"/closed", 0o711), os.Chmod(tree+"/unreadable", 0o600),
			os.Chown(tree+"/team", 0, 77), os.Chmod(tree+"/team", 0o750)))
		site.Add(version, tree)
		m.Run("deltafs sync /mnt/tree || deltafs mount %s /mnt/tree", site.Dir)
	}
	m.Exits(0, "closed/secret-2", "deltafs diff /mnt/tree")
	if got := m.Run("%s deltafs diff /mnt/tree", AsUser); got != "changed changed\nremoved open-1\nadded   open-2\n" {
		t.Errorf("a user sees\n%s", got)
	}
	m.Exits(0, "team/plan-2", "setpriv --reuid 4321 --regid 4321 --groups 5,77 deltafs diff /mnt/tree")
	m.Exits(0, "mounted", "%s deltafs versions /mnt/tree", AsUser)

	testenv.Check(t, os.Remove(filepath.Join(site.Dir, "sha512sum.txt")))
	m.Exits(1, "", "deltafs sync /mnt/tree")
	reason := m.Status("/mnt/tree").LastError
	seen := Decode[control.Status](t, m.Run("%s deltafs status --json /mnt/tree", AsUser))
	if seen.Version != "2" || !strings.Contains(seen.LastError, "something failed") || reason == seen.LastError {
		t.Errorf("a user sees %+v", seen)
	}

	self, err := os.Executable()
	testenv.Check(t, err)
	m.Run("touch /mnt/client; mount --bind %s /mnt/client", self)
	for _, op := range []control.Op{control.OpSync, control.OpJoin, control.OpReload, control.OpYield, control.OpExport} {
		m.Exits(1, "permission denied", "%s=ask-daemon %s /mnt/client /mnt/tree %s", RoleVariable, AsUser, op)
	}
	m.Exits(1, "cannot read the mount", "chmod 700 /mnt; %s deltafs versions /mnt/tree", AsUser)
}
