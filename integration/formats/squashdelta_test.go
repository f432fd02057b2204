package formats

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/compress/native"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestSignedMountFollowsDailyDeltas(t *testing.T) {
	t.Parallel()
	key, server, made := gnupg.NewKey(t), mirror.New(t, t.TempDir()), t.TempDir()
	daily := func(name string) string { return filepath.Join(made, name) }
	for day := 20261201; day <= 20261203; day++ {
		image := fmt.Sprintf("gentoo-%d.sqfs", day)
		PutFile(t, made, image, Mksquashfs(t, WriteTree(t, Files{"day": fmt.Sprint(day), "text": numbered(20_000+day%10, "line %d\n")}), "-comp", "lzo"))
		if day > 20261201 {
			Deltafs(t, "delta", "make", daily(fmt.Sprintf("gentoo-%d.sqfs", day-1)), daily(image), daily(fmt.Sprintf("gentoo-%d-%d.sqdelta", day-1, day)))
		}
	}
	release := func(day string, names ...string) {
		for _, name := range append(names, "gentoo-"+day+".sqfs") {
			PutFile(t, server.Dir, name, daily(name))
		}
		PutIndex(t, server.Dir, key.ClearSign(SumLines(t, server.Dir), "--comment=Current: gentoo-"+day))
		server.Reset()
	}
	release("20261201")
	m := MountSource(t, server.URL, "--keyring", key.Keyring)
	behind := t.TempDir()
	FillCache(t, server.URL, behind, "--keyring", key.Keyring)
	deltas := []string{"gentoo-20261201-20261202.sqdelta", "gentoo-20261202-20261203.sqdelta"}
	for i, day := range []string{"20261202", "20261203"} {
		release(day, deltas[i])
		ExpectRoute(t, m.Sync(), day, "delta")
		for _, request := range server.Requests() {
			if request.Name != deltas[i] && request.Name != "sha512sum.txt" {
				t.Errorf("%s was asked for", request.Name)
			}
		}
	}
	ExpectSameTree(t, m.Dir, testenv.LoopMount(t, daily("gentoo-20261203.sqfs")))

	// A client that missed a day follows the chain, though the image between is gone.
	testenv.Check(t, os.Remove(filepath.Join(server.Dir, "gentoo-20261202.sqfs")))
	release("20261203")
	ExpectRoute(t, FillCache(t, server.URL, behind, "--keyring", key.Keyring), "20261203", "delta")
	ExpectSameFile(t, filepath.Join(behind, "gentoo-current.sqfs"), daily("gentoo-20261203.sqfs"))
	if got := server.Names(); !slices.Equal(got, append(deltas, "sha512sum.txt")) {
		t.Errorf("fetched %q", got)
	}
}

func TestForgedIndexLeavesTheMountAsItWas(t *testing.T) {
	t.Parallel()
	// Versions with no order of their own are the hard case for an edited comment.
	for _, versions := range [][3]string{{"20261201", "20261202", "20261203"}, {"f00d", "cafe", "beef"}} {
		key, foreign, expired := gnupg.NewKey(t), gnupg.NewKey(t), gnupg.New(t, gnupg.Options{Expired: true})
		server, keyring := mirror.New(t, t.TempDir()), filepath.Join(t.TempDir(), "keys.asc")
		trusted := slices.Concat(testenv.ReadFile(t, expired.Keyring), testenv.ReadFile(t, key.Keyring))
		testenv.WriteFile(t, keyring, trusted)
		var texts, indexes [3][]byte
		for i, version := range versions {
			PutFile(t, server.Dir, "repo-"+version+".sqfs", Mksquashfs(t, WriteTree(t, Files{"version": version})))
			texts[i] = SumLines(t, server.Dir)
			indexes[i] = key.At(time.Now().Add(time.Duration(i-3)*time.Hour)).ClearSign(texts[i], "--comment=Current: repo-"+version)
		}
		edit := func(index []byte, from, to string) []byte { return bytes.Replace(index, []byte(from), []byte(to), 1) }
		PutIndex(t, server.Dir, indexes[1])
		m := MountSource(t, server.URL, "--keyring", keyring)
		refused := func(cause string, index []byte) {
			t.Helper()
			PutIndex(t, server.Dir, index)
			Fails(t, cause, "sync", m.Dir)
			if status := m.Status(); status.Version != versions[1] || m.Read("version") != versions[1] || !strings.Contains(status.LastError, cause) {
				t.Fatalf("after %q: %+v", cause, status)
			}
		}
		refused("replayed", indexes[0])
		refused("unsigned comment", edit(indexes[1], "Current: repo-"+versions[1], "Current: repo-"+versions[0]))
		refused("unsigned comment", edit(indexes[2], "Current: repo-"+versions[2], "Current: repo-"+versions[0]))
		if versions[0] == "f00d" {
			refused("signature is missing", texts[2])
			refused("unknown key", foreign.ClearSign(texts[2]))
			refused("has expired", expired.ClearSign(texts[2]))
			refused("signature is bad", edit(indexes[2], ".sqfs", "0.sqfs"))

			newest := filepath.Join(server.Dir, "repo-beef.sqfs")
			image := testenv.ReadFile(t, newest)
			PutFile(t, server.Dir, "repo-beef.sqfs", filepath.Join(server.Dir, "repo-f00d.sqfs"))
			refused(" hash: it is corrupt", indexes[2])
			testenv.WriteFile(t, newest, image)

			testenv.WriteFile(t, keyring, nil)
			refused("is empty", indexes[2])
			testenv.Check(t, os.Remove(keyring))
			refused("is unreadable", indexes[2])
			testenv.WriteFile(t, keyring, trusted)
		}
		PutIndex(t, server.Dir, indexes[2])
		if m.Sync(); m.Read("version") != versions[2] || m.Status().LastError != "" {
			t.Errorf("a good index was not followed: %+v", m.Status())
		}
	}
}

func TestDamagedImagesAndDeltasAreNamed(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	in := func(name string) string { return filepath.Join(dir, name) }
	old, next := Mksquashfs(t, WordyTree(t, 1), "-comp", "lz4"), Mksquashfs(t, WordyTree(t, 2), "-comp", "lz4")
	Deltafs(t, "delta", "make", old, next, in("good"))
	for path, want := range map[string]string{old: "21 files", in("good"): "SquashDelta"} {
		if got := Deltafs(t, "inspect", path).Stdout; !strings.Contains(got, want) {
			t.Errorf("inspect lacks %q:\n%s", want, got)
		}
	}
	good, image := testenv.ReadFile(t, in("good")), testenv.ReadFile(t, old)
	flipped := bytes.Clone(good)
	flipped[len(good)-30] ^= 0x55
	for _, damaged := range [][]byte{good[:10], good[:30], good[:len(good)-1], flipped} {
		testenv.WriteFile(t, in("bad.sqdelta"), damaged)
		Fails(t, "bad.sqdelta", "delta", "apply", old, in("bad.sqdelta"), in("out"))
	}
	testenv.WriteFile(t, in("cut.sqfs"), image[:len(image)/2])
	Fails(t, "cut.sqfs", "delta", "apply", in("cut.sqfs"), in("good"), in("out"))
	Fails(t, "truncated", "inspect", in("cut.sqfs"))
	Fails(t, "truncated", PublishArgs(in("cut.sqfs"), in("mirror"), 1)...)
	Fails(t, "cannot expand", "delta", "make", Mksquashfs(t, WordyTree(t, 1)), Mksquashfs(t, WordyTree(t, 2)), in("out"))
	if _, err := os.Stat(in("out")); err == nil {
		t.Error("a failed command left its output")
	}

	// The publisher's own mistake has the right hash.
	source := t.TempDir()
	PutFile(t, source, "repo-1.sqfs", old)
	PutIndex(t, source, SumLines(t, source))
	m := MountSource(t, source)
	PutFile(t, source, "repo-2.sqfs", in("cut.sqfs"))
	PutIndex(t, source, SumLines(t, source))
	Fails(t, "truncated", "sync", m.Dir)
	m.ExpectVersion("1")
}

func TestUnusableDeltaFallsBack(t *testing.T) {
	t.Parallel()
	published := t.TempDir()
	first := filepath.Join(published, "first")
	for version := 1; version <= 3; version++ {
		PublishTree(t, WordyTree(t, version), filepath.Join(published, "all"), version, "--compression", "lzo")
		if version == 1 {
			testenv.Check(t, os.CopyFS(first, os.DirFS(filepath.Join(published, "all"))))
		}
	}
	const direct = "repo-1-3.sqdelta"
	for situation, test := range map[string]struct {
		faults mirror.Faults
		// misplaced lists the delta to version 2 as the one to version 3.
		misplaced, noLibrary bool
		want                 string
	}{
		"sound":               {want: direct},
		"missing":             {faults: mirror.Faults{Match: direct, Status: http.StatusNotFound}, want: "repo-1-2.sqdelta repo-2-3.sqdelta"},
		"corrupt":             {faults: mirror.Faults{Match: direct, Corrupt: true}, want: "repo-1-2.sqdelta repo-1-3.sqdelta repo-2-3.sqdelta"},
		"wrong result":        {misplaced: true, want: ".slicesync/repo-3.sqfs.slicesync repo-1-3.sqdelta repo-3.sqfs"},
		"no library":          {noLibrary: true, want: "repo-1-3.sqdelta repo-3.sqfs"},
		"no library or range": {noLibrary: true, faults: mirror.Faults{IgnoreRange: true}, want: "repo-1-3.sqdelta repo-3.sqfs"},
	} {
		t.Run(situation, func(t *testing.T) {
			server, cache := mirror.New(t, t.TempDir()), t.TempDir()
			testenv.Check(t, os.CopyFS(server.Dir, os.DirFS(filepath.Join(published, "all"))))
			if test.misplaced {
				testenv.Check(t, os.Rename(filepath.Join(server.Dir, "repo-1-2.sqdelta"), filepath.Join(server.Dir, direct)))
				PutIndex(t, server.Dir, SumLines(t, server.Dir))
			}
			FillCache(t, first, cache)
			server.Set(test.faults)
			cmd := Command(t, Binary, "sync", server.URL, "--cache", cache, "--no-verify")
			if test.noLibrary {
				cmd.Env = append(os.Environ(), native.DisableVariable+"=1")
			}
			result := Finish(t, cmd)
			image := filepath.Join(server.Dir, "repo-3.sqfs")
			size := int64(len(testenv.ReadFile(t, image)))
			if got := strings.Join(server.Names(), " "); result.Code != 0 || got != test.want+" sha512sum.txt" || server.Bytes("*.sqfs") > size*11/10 {
				t.Fatalf("fetched %s, %d bytes for an image of %d: %+v", got, server.Bytes(), size, result)
			}
			if situation == "no library" && server.Bytes() > size*3/4 {
				t.Errorf("fetched %d bytes of %d", server.Bytes(), size)
			}
			ExpectSameFile(t, filepath.Join(cache, "repo-current.sqfs"), image)
		})
	}
}

func TestGentooMirrorWithTwinsAndAStaleAlias(t *testing.T) {
	t.Parallel()
	key, server := gnupg.NewKey(t), mirror.New(t, t.TempDir())
	release := func(day string, variants ...string) {
		for _, variant := range variants {
			image := Mksquashfs(t, WriteTree(t, Files{"day": day + variant}), "-comp", variant)
			PutFile(t, server.Dir, fmt.Sprintf("gentoo-%s.%s.sqfs", day, variant), image)
			PutFile(t, server.Dir, fmt.Sprintf("gentoo-current.%s.sqfs", variant), image)
		}
		var tagged []byte
		for line := range strings.Lines(string(SumLines(t, server.Dir))) {
			sum, name, _ := strings.Cut(strings.TrimSpace(line), "  ")
			tagged = fmt.Appendf(tagged, "SHA512 (%s) = %s\r\n", name, strings.ToUpper(sum))
		}
		PutIndex(t, server.Dir, append([]byte("\uFEFF"), key.ClearSign(tagged)...))
		testenv.WriteFile(t, filepath.Join(server.Dir, "gentoo-current.xz.sqfs"), []byte("already tomorrow's"))
	}
	release("20261201", "xz")
	early := MountSource(t, server.URL+"/", "--keyring", key.Keyring)
	release("20261202", "xz", "lzo")
	early.Sync()
	late := MountSource(t, server.URL, "--keyring", key.Keyring)
	byAlias := MountSource(t, server.URL+"/gentoo-current.xz.sqfs", "--keyring", key.Keyring)
	byDate := MountSource(t, server.URL+"/gentoo-20261201.xz.sqfs", "--keyring", key.Keyring)
	for m, want := range map[*Mount]string{early: "20261202xz", late: "20261202lzo", byAlias: "20261202xz", byDate: "20261201xz"} {
		if got := m.Read("day"); got != want {
			t.Errorf("%s serves %s, want %s", m.Source, got, want)
		}
	}
}
