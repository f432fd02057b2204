package engine

import (
	"os"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestOldKernelIsRefusedByName(t *testing.T) {
	for name, usable := range map[release]bool{"4.19.0-27-amd64": false, "5.3.18": false, "5.4.0": true, "6.1": true, "10.0-rc1": true} {
		if err := name.check(); usable != (err == nil) || !usable && !strings.Contains(err.Error(), string(name)) {
			t.Errorf("%s: %v", name, err)
		}
	}
	const uname26 = 0x0020000 // The personality in which uname reports Linux 2.6.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	before, _, errno := unix.Syscall(unix.SYS_PERSONALITY, uname26, 0, 0)
	if errno != 0 {
		t.Skip("personality:", errno)
	}
	defer func() { _, _, _ = unix.Syscall(unix.SYS_PERSONALITY, before, 0, 0) }()
	if _, err := Connect("/nonexistent", MountOptions{}); err == nil || !strings.Contains(err.Error(), "Linux 2.6") {
		t.Errorf("got %v", err)
	}
}

func TestProbeOverridesTheGuess(t *testing.T) {
	k := newKeeper(t, "0")
	found := k.state.reliableDrops.Load()
	t.Logf("Linux %s drops names reliably: %v", runningRelease(), found)
	if runningRelease().dropsReliably() && !found {
		t.Error("the probe distrusts a kernel that is known to be good")
	}
	k.state.reliableDrops.Store(!found)
	if k.Probe(); k.state.reliableDrops.Load() != found {
		t.Error("a second probe found otherwise")
	}
	missing, file := k.state.probeNames()
	for _, name := range []string{missing, file} {
		if _, err := os.Lstat(k.path(name)); !os.IsNotExist(err) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestNoAbsenceIsCachedWhereDropsAreUnreliable(t *testing.T) {
	k := newKeeper(t, "0")
	k.state.reliableDrops.Store(false)
	for range 3 {
		before := k.state.requests.Load()
		if _, err := os.Lstat(k.path("target-" + stamp(1))); !os.IsNotExist(err) || k.state.requests.Load() == before {
			t.Fatalf("the kernel did not ask: %v", err)
		}
	}
	k.switchTo(1)
	k.expect(1)
}

func TestOnlyMendedKernelsGetPagesUnasked(t *testing.T) {
	for name, safe := range map[release]bool{
		"5.10.223-1": false, "5.10.226-1": true, "5.10.0-32-cloud-amd64": false, "5.14.0-503.el9": false,
		"6.1.106": false, "6.1.107": true, "6.8.12": false, "6.11": true, "7.0.13": true,
	} {
		if name.clearsStoredPages() != safe {
			t.Errorf("%s counts as safe: %v", name, !safe)
		}
	}
}
