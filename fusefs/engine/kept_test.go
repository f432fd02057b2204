package engine

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
)

func (k *keeper) hold(r *reader, key ...any) {
	k.t.Helper()
	if answer := k.ask(append([]any{"hold", r.Process.Pid}, key...)...); answer != "ok" {
		k.t.Fatal(answer)
	}
}

func TestReadersKeepThreeVersionsThroughSwitchesAndKills(t *testing.T) {
	k := newKeeper(t, "0")
	readers := []*reader{k.startReader("map stable/lib.so", "watch 0")}
	k.switchTo(1)
	readers = append(readers, k.startReader("name "+listedProgram, "watch 1"))
	k.switchTo(2)
	held := k.startReader()
	k.hold(held, 7)
	held.do("watch 7")
	defer k.watch()()
	for version := 3; version < 3+rounds(16, 200) && !t.Failed(); version++ {
		switch version % 4 {
		case 0: // Killed at any point of the switch.
			k.order(strconv.Itoa(version))
			time.Sleep(rand.N(30 * time.Millisecond))
			k.restart()
		case 2:
			k.restart()
		}
		k.switchTo(version)
		k.expect(version)
		for _, r := range append(readers, held) {
			r.do("report")
		}
	}
}

func TestOnlyProgramsOfTheTreeAndTheirChildrenStayBehind(t *testing.T) {
	k := newKeeper(t, "0")
	program, listed, holder := k.startReader("map stable/lib.so"), k.startReader("name "+listedProgram), k.startReader()
	other, late := k.startReader("map big", "check 0"), k.startReader()
	k.hold(holder)
	k.switchTo(1)
	late.do("map stable/lib.so")
	for _, r := range []*reader{program, listed, holder} {
		if r.do("check 0"); r.ask("run cat version") != stamp(0) {
			t.Error("a child has another version than its parent")
		}
	}
	other.do("check 1")
	late.do("check 1")
	k.switchTo(2)
	other.do("check 2")
	late.do("check 1")
	want := fmt.Sprintf("%d:runs-from-tree,%d:hold-programs,%d:hold", program.Process.Pid, listed.Process.Pid, holder.Process.Pid)
	if got := k.ask("programs", 0); got != want {
		t.Errorf("the programs of version 0 are %s, want %s", got, want)
	}
}

func TestProgramThatIsStartingAtASwitchKeepsTheVersionOfItsFile(t *testing.T) {
	k := newKeeper(t, "0")
	r := k.startReader("open lib.so." + stamp(0))
	k.switchTo(1)
	r.do("map-open")
	r.do("check 0")
}

func TestOrphanKeepsTheVersionOfItsProgram(t *testing.T) {
	k := newKeeper(t, "0")
	r := k.startReader("map stable/lib.so")
	k.switchTo(1)
	pipe := filepath.Join(t.TempDir(), "pipe")
	testenv.Check(t, unix.Mkfifo(pipe, 0o600))
	r.do(fmt.Sprintf("run (exec 3>%s; cat version >&3) >/dev/null 2>&1 &", pipe))
	if r.end(); string(testenv.ReadFile(t, pipe)) != stamp(0) {
		t.Error("the orphan has moved on")
	}
}

func TestOldVersionGoesWithItsLastProgramAndNamesAreCachedAgain(t *testing.T) {
	t.Parallel()
	k := newKeeper(t, "5")
	k.switchTo(0)
	r := k.startReader("map stable/lib.so")
	k.switchTo(1)
	k.expect(1)
	r.do("check 0")
	k.restart()
	r.end()
	k.awaitRelease("0")
	pass := func() uint64 {
		before := k.state.requests.Load()
		k.read("link")
		if _, err := observeListing(k.dir, 0); err != nil {
			t.Fatal(err)
		}
		return k.state.requests.Load() - before
	}
	pass() // This has the kernel's incomplete copy of the listing dropped, and the next makes another.
	if pass(); pass() > 0 {
		t.Error("a warm pass still makes requests")
	}
}

func TestListingBesideAnOldProgramTakesTwoRequests(t *testing.T) {
	k := newKeeper(t, "0")
	old := k.startReader("map stable/lib.so")
	k.switchTo(1)
	for range 3 {
		old.do("check 0")
		k.expect(1)
	}
	before := k.state.requests.Load()
	_, err := os.ReadDir(k.dir)
	if testenv.Check(t, err); k.state.requests.Load()-before != 2 {
		t.Errorf("a listing that the versions disagree on took %d requests", k.state.requests.Load()-before)
	}
}

func TestUsersHoldReachesNoOtherUser(t *testing.T) {
	k := newKeeper(t, "0")
	testenv.Check(t, os.Chmod(filepath.Dir(k.dir), 0o755))
	r := k.startReader("user 1500")
	for _, version := range []int{11, 12, 13} {
		k.hold(k.startReader("user 1500"), version)
	}
	k.hold(r, 14)
	if answer := k.ask("hold", k.startReader("user 1500").Process.Pid, 15); !strings.Contains(answer, "4-versions") {
		t.Errorf("a fifth version: %s", answer)
	}
	r.do("check 14")
	r.do("user 0") // As when it starts sudo.
	r.do("check 0")
}

func TestListedProgramThatAsksForTheSyncMovesOn(t *testing.T) {
	k := newKeeper(t, "0")
	asking, bystander := k.startReader("name "+listedProgram), k.startReader("name "+listedProgram)
	ofTheTree := k.startReader("name "+listedProgram, "map stable/lib.so")
	k.switchTo(1)
	k.ask("move", asking.Process.Pid)
	k.ask("move", ofTheTree.Process.Pid)
	asking.do("check 1")
	bystander.do("check 0")
	ofTheTree.do("check 0")
	k.switchTo(2)
	asking.do("check 1")
}

func TestOldProgramDisturbsNoWorkingDirectoryOrMount(t *testing.T) {
	k := newKeeper(t, "0")
	k.restart("INNER_MOUNTS=deep/er/version")
	old := k.startReader("map stable/lib.so")
	k.switchTo(1)
	added := "going-" + stamp(1)
	if k.read(added + "/sub/file"); old.ask("stat "+added) == "<nil>" {
		t.Error("an old program finds a new directory that nobody is in")
	}
	inside := k.startReader("enter " + added + "/sub")
	cover := filepath.Join(t.TempDir(), "cover")
	testenv.WriteFile(t, cover, []byte("covered"))
	testenv.Check(t, unix.Mount(cover, k.path("deep/er/version"), "", unix.MS_BIND, ""))
	old.ask("stat " + added)
	old.do("stat deep/er/version")
	k.hold(k.startReader(), 9)
	if inside.do("where"); k.read("deep/er/version") != "covered" {
		t.Error("the mount within the tree is gone")
	}
}

func TestOldVersionKeepsItsOwnPermissions(t *testing.T) {
	k := newKeeper(t, "0")
	testenv.Check(t, os.Chmod(filepath.Dir(k.dir), 0o755))
	user, root := k.startReader("user 1500"), k.startReader()
	k.hold(user, "closed")
	k.hold(root, "closed")
	root.do("stat deep/er/secret")
	if answer := user.ask("stat deep/er/secret"); !strings.Contains(answer, "permission denied") {
		t.Errorf("below a directory that its version closes: %s", answer)
	}
}
