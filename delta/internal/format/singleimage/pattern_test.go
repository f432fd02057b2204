package singleimage

import (
	"cmp"
	"math/rand/v2"
	"os/exec"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestVersionOrder(t *testing.T) {
	ascending := strings.Fields(`~1 a 0 1~~ 1~rc1 1~rc2 1~rc10 1 1-a 1-1 1-1.1 1^post1 1.B 1.a 1.ab 1.0 1.2 1.9 1.10 1a 2 010 11
		20260101 20260101.1 99999999999999999999998 99999999999999999999999`)
	for i, a := range ascending {
		for j, b := range ascending {
			if got := compareVersions(a, b); got != cmp.Compare(i, j) {
				t.Errorf("%s against %s gives %d", a, b, got)
			}
		}
	}
}

func TestVersionOrderIsSystemds(t *testing.T) {
	analyze, err := exec.LookPath("systemd-analyze")
	if err != nil || exec.Command(analyze, "compare-versions", "1", "1").Run() != nil {
		t.Skip("systemd-analyze compare-versions is missing")
	}
	random := rand.New(rand.NewPCG(1, 2))
	some := func() (text string) {
		for range random.IntN(4) {
			text += string("0019aB.-~^_+"[random.IntN(12)])
		}
		return text
	}
	for range 100 {
		start := "1" + some()
		a, b := start+some(), start+some()
		cmd := exec.Command(analyze, "compare-versions", a, b)
		_ = cmd.Run()
		if got, want := compareVersions(a, b), map[int]int{11: 1, 12: -1}[cmd.ProcessState.ExitCode()]; got != want {
			t.Errorf("%s against %s gives %d, and in systemd %d", a, b, got, want)
		}
	}
}

func TestPatternMatches(t *testing.T) {
	p, err := parsePattern("sub/tools_@v_x86-64.raw")
	testenv.Check(t, err)
	for name, want := range map[string]string{
		"sub/tools_1.2~rc1_x86-64.raw": "1.2~rc1",
		"sub/tools__x86-64.raw":        "",
		"sub/tools_x86-64.raw":         "",
		"sub/tools_1/2_x86-64.raw":     "",
		"sub/tools_1_x86-64.raw.xz":    "",
		"tools_1_x86-64.raw":           "",
	} {
		if version, ok := p.match(name); ok != (want != "") || ok && version != want {
			t.Errorf("%s gives %q, %v", name, version, ok)
		}
	}
}

func TestBadPatternsAreRefusedByCause(t *testing.T) {
	for text, cause := range map[string]string{"a_@v_@v": "more than once", "a_@v_@u": "has @u", "a_*.raw": "has *", "../a_@v": "below"} {
		if _, err := parsePattern(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestSuggestedPatternsAndTheirNames(t *testing.T) {
	for file, want := range map[string]string{
		"tools_1.2_x86-64.raw":               "tools_@v_x86-64.raw tools_x86-64",
		"k3s-v1.30.2-x86-64.raw":             "k3s-v@v-x86-64.raw k3s-x86-64",
		"debian-live-13.1.0-amd64-gnome.iso": "debian-live-@v-amd64-gnome.iso debian-live-amd64-gnome",
		"sub/app-x86_64-20260101.AppImage":   "sub/app-x86_64-@v.AppImage app-x86_64",
		"noble-desktop-amd64.iso":            "noble-desktop-amd64.iso noble-desktop-amd64",
	} {
		if p := guessPattern(file); p.String()+" "+p.name() != want {
			t.Errorf("%s gives %s %s", file, p, p.name())
		}
	}
}

func FuzzVersions(f *testing.F) {
	f.Add("1.2~rc1", "a-1.2^3.raw")
	f.Fuzz(func(t *testing.T, a, b string) {
		if compareVersions(a, b) != -compareVersions(b, a) || compareVersions(a, a) != 0 {
			t.Errorf("%q and %q have no order", a, b)
		}
		if _, ok := guessPattern(b).match(b); !ok && len(b) <= maxVersionLength {
			t.Errorf("%q does not match its own pattern", b)
		}
	})
}
