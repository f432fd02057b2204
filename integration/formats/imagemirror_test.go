package formats

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/diskimage"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestDayOfAnImageMirrorCostsAQuarter(t *testing.T) {
	days, key := GeneratedDays(t, 900), gnupg.NewKey(t)
	for _, shape := range ImageShapes("-b 16K -Xcompression-level 1") {
		t.Run(shape.Name, func(t *testing.T) {
			m := NewListedMirror(t, key)
			old, source, flags := shape.Publish(m, days, 0)
			m.Sync(old, source, flags...)
			image, _, _ := shape.Publish(m, days, 1)
			report, _ := m.Sync(image, source, flags...)
			m.ExpectCost(report, shape.Route, image, 0.25)
			if ours := m.Bytes(); shape.Sidecar {
				if theirs := m.ZsyncCost(shape.File, old); float64(ours) > 1.1*float64(theirs) {
					t.Errorf("%d bytes were fetched, and zsync needs %d", ours, theirs)
				}
			}
		})
	}
}

func TestEditThatNoTimeShowsIsFoundByItsBlockChecksum(t *testing.T) {
	tree := GeneratedDays(t, 900)[0]
	for _, compressor := range []string{"gzip", "xz"} {
		m := NewListedMirror(t, nil)
		var size int
		// Of a few edits, one leaves its block as long as it was.
		for version, corrected := 0, false; !corrected; version++ {
			if version == 10 {
				t.Fatalf("%s: no edit kept its length", compressor)
			}
			testenv.WriteFile(t, filepath.Join(tree, "profiles/zz-release"), fmt.Appendf(nil, "%09000d%c%09000d", 1, 'A'+version, 2))
			image := Squashed(t, tree, "-b 32K -all-time 0 -nopad -comp "+compressor)
			m.Publish("tools.raw", image)
			report, notes := m.Sync(image, "tools.raw")
			if corrected = strings.Contains(notes, "guessed"); size > 0 {
				m.ExpectCost(report, "rebuild", image, 0.12)
			}
			size = len(image)
		}
	}
}

func TestMountFollowsTheGreatestVersion(t *testing.T) {
	m := NewListedMirror(t, gnupg.NewKey(t))
	names := []string{"tools_1.9_x86-64.raw", "tools_2_arm64.raw", "tools_1.10~rc1_x86-64.raw", "tools_1.10_x86-64.raw"}
	for _, name := range names {
		m.Put(name, numberedImage(t, strings.Split(name, "_")[1]))
	}
	m.List(names[:3]...)
	Fails(t, "tools_2_arm64.raw with a pattern, such as --match 'tools_@v_x86-64.raw'", m.SyncArgs("")...)
	Fails(t, `no file that matches "tool_@v.raw": choose among tools_1.9`, m.SyncArgs("", "--match", "tool_@v.raw")...)
	if result := Try(t, m.SyncArgs("", "--match", "tools_*.raw")...); result.Code != 2 || !strings.Contains(result.Stderr, "only wildcard is @v") {
		t.Errorf("a shell pattern gives %+v", result)
	}

	mounted := MountSource(t, m.URL, append(m.Trust(), "--match", "tools_@v_x86-64.raw")...)
	mounted.ExpectVersion("1.10~rc1")
	m.List(names...)
	mounted.Sync()
	mounted.ExpectVersion("1.10")
	if format := mounted.Status().Format; format != "checksums" {
		t.Errorf("the format is %s", format)
	}
	m.Clock = time.Now().Add(time.Second)
	m.List(names[0])
	Fails(t, "greatest version, 1.9, is older than 1.10", "sync", mounted.Dir)
	Deltafs(t, "rollback", mounted.Dir, "1.9")
	mounted.ExpectVersion("1.9")
}

func TestCacheKeepsToOneOfAMirrorsTwoLists(t *testing.T) {
	m, image := NewListedMirror(t, gnupg.NewKey(t)), numberedImage(t, "1")
	m.Publish("a.raw", image)
	m.Put("SHA512SUMS", m.Run("sha512sum", "a.raw"))
	m.Put("SHA512SUMS.sign", m.Key.At(time.Now().Add(time.Second)).DetachSign(m.Read("SHA512SUMS")))
	signature := m.Read("SHA256SUMS.gpg")
	m.Remove("SHA256SUMS.gpg")
	m.Sync(image, "a.raw")
	m.Put("SHA256SUMS.gpg", signature)
	if report, _ := m.Sync(image, "a.raw"); report.Changed {
		t.Errorf("the same image came again: %+v", report)
	}
}

func TestEveryKindOfListAndSignature(t *testing.T) {
	key, other, image := gnupg.NewKey(t), gnupg.NewKey(t), numberedImage(t, "1")
	binarySign := func(k *gnupg.Key, list []byte) []byte { return k.GPG(list, "--detach-sign", "--no-armor") }
	saved := fmt.Appendf(nil, "\uFEFF# Images\r\nSHA256 (./sub/a_1.raw) = %X\r\n", sha256.Sum256(image))
	for name, write := range map[string]func(m *ListedMirror, sha256sums []byte){
		"SHA512SUMS.sign": func(m *ListedMirror, _ []byte) {
			m.Put("SHA512SUMS", m.Run("sha512sum", "sub/a_1.raw"))
			m.Put("SHA512SUMS.sign", key.DetachSign(m.Read("SHA512SUMS")))
		},
		"binary, by two keys": func(m *ListedMirror, list []byte) {
			m.Put("SHA256SUMS", list)
			m.Put("SHA256SUMS.sig", slices.Concat(binarySign(other, list), binarySign(key, list)))
		},
		"two files by two keys": func(m *ListedMirror, list []byte) {
			m.Put("SHA256SUMS", list)
			m.Put("SHA256SUMS.gpg", other.DetachSign(list))
			m.Put("SHA256SUMS.asc", key.DetachSign(list))
		},
		"clearsigned":           func(m *ListedMirror, list []byte) { m.Put("SHA256SUMS", key.ClearSign(list)) },
		"clearsigned .asc":      func(m *ListedMirror, list []byte) { m.Put("SHA256SUMS.asc", key.ClearSign(list)) },
		"as an editor saves it": func(m *ListedMirror, _ []byte) { m.Sign(saved) },
	} {
		t.Run(name, func(t *testing.T) {
			m := NewListedMirror(t, key)
			m.Put("sub/a_1.raw", image)
			write(m, m.Run("sha256sum", "sub/a_1.raw"))
			m.Sync(image, "", "--match", "sub/a_@v.raw")
			m.Cache = t.TempDir()
			m.Sync(image, "")
		})
	}
}

func TestBadImageMirrorLeavesTheMountedVersion(t *testing.T) {
	key, foreign := gnupg.NewKey(t), gnupg.NewKey(t)
	first, second, third := numberedImage(t, "1"), numberedImage(t, "2"), numberedImage(t, "3")
	m := NewListedMirror(t, key)
	m.Publish("daily.squashfs", first)
	oldList, oldSignature := m.Read("SHA256SUMS"), m.Read("SHA256SUMS.gpg")
	m.Publish("daily.squashfs", second)
	mounted := MountSource(t, m.URL+"/daily.squashfs", m.Trust()...)
	for _, c := range []struct {
		cause string
		spoil func()
	}{
		{"hash", func() { m.Put("daily.squashfs", bytes.Replace(third, []byte("00"), []byte("01"), 1)) }},
		{"SHA256SUMS was changed", func() { m.Put("SHA256SUMS", append(m.Read("SHA256SUMS"), '\n')) }},
		{"unknown key", func() { m.Put("SHA256SUMS.gpg", foreign.DetachSign(m.Read("SHA256SUMS"))) }},
		{"signature is missing", func() { m.Remove("SHA256SUMS.gpg") }},
		{"no SHA256SUMS or SHA512SUMS", func() { m.Remove("SHA256SUMS") }},
		{"expired", func() {
			m.Sign(fmt.Appendf(m.Read("SHA256SUMS"), "%x  BEST-BEFORE-%s\n", sha256.Sum256(nil), time.Now().AddDate(0, 0, -3).Format(time.DateOnly)))
		}},
		{"replayed", func() { // Of a version that this cache has never seen.
			m.Put("daily.squashfs", first)
			m.Put("SHA256SUMS", oldList)
			m.Put("SHA256SUMS.gpg", oldSignature)
		}},
	} {
		m.Publish("daily.squashfs", third)
		c.spoil()
		Fails(t, c.cause, "sync", mounted.Dir)
		if version := mounted.Read("version"); version != "2" {
			t.Fatalf("%s: version %s is mounted", c.cause, version)
		}
	}
	m.Publish("daily.squashfs", third)
	m.Sign(fmt.Appendf(m.Read("SHA256SUMS"), "%x  BEST-BEFORE-%s\n", sha256.Sum256(nil), time.Now().AddDate(0, 0, 3).Format(time.DateOnly)))
	if mounted.Sync(); mounted.Read("version") != "3" {
		t.Error("the mended mirror is not followed")
	}
}

func TestListAndSignatureOutOfStepAreFetchedAgain(t *testing.T) {
	m, image := NewListedMirror(t, gnupg.NewKey(t)), numberedImage(t, "2")
	m.Publish("a.raw", image)
	list := m.Read("SHA256SUMS")
	m.Put("SHA256SUMS", fmt.Appendf(nil, "%x  a.raw\n", sha256.Sum256(nil)))
	m.Set(mirror.Faults{Match: "SHA256SUMS.gpg", Times: 1, Before: func(mirror.Request) { m.Put("SHA256SUMS", list) }})
	m.Sync(image, "a.raw")
}

func TestNoVerifyStillChecksTheListedHash(t *testing.T) {
	m, image := NewListedMirror(t, nil), numberedImage(t, "1")
	m.Publish("a.iso", image)
	m.Put("a.iso", bytes.Replace(image, []byte("00"), []byte("01"), 1))
	Fails(t, "hash", m.SyncArgs("a.iso")...)
	Fails(t, "hash", m.SyncArgs("a.iso", "--format", "slicesync")...)
	Fails(t, "hash", "get", m.URL+"/a.iso", t.TempDir(), "--no-verify")

	m.Publish("a.iso", image)
	m.Sync(image, "a.iso")
	m.Put("a.iso", numberedImage(t, "2"))
	m.Remove("SHA256SUMS")
	Fails(t, "no checksum list names", m.SyncArgs("a.iso")...)
	m.ExpectCached(image)
}

func TestCacheOfAPlainImageKeepsItsFormatWhenAListAppears(t *testing.T) {
	m, image := NewListedMirror(t, nil), numberedImage(t, "1")
	m.Put("a.squashfs", image)
	mounted := MountSource(t, m.URL+"/a.squashfs", "--no-verify")
	m.List("a.squashfs")
	m.ExpectCost(mounted.Sync(), "copy", image, 0.1)
	if format := mounted.Status().Format; format != "slicesync" {
		t.Errorf("the format is %s", format)
	}
}

func TestUnmountableImageIsNamedBeforeItIsDownloaded(t *testing.T) {
	m := NewListedMirror(t, nil)
	m.Run("mkfs.ext4", "-q", "ext4.raw", "2M")
	m.Put("packed.raw", []byte(Incompressible(1, 2<<20)))
	m.Run("zstd", "-1", "packed.raw")
	for name, cause := range map[string]string{"ext4.raw": "holds an ext4 filesystem", "packed.raw.zst": "compressed whole with zstd"} {
		m.List(name)
		Fails(t, cause, m.SyncArgs("")...)
		Fails(t, cause, m.SyncArgs(name)...)
		if m.Bytes(name) > 16<<10 {
			t.Errorf("%d bytes of %s were fetched", m.Bytes(name), name)
		}
		m.Remove("SHA256SUMS")
		Fails(t, cause, m.SyncArgs(name)...)
	}
}

func TestFlagsChooseASquashFSInsideAFile(t *testing.T) {
	m := NewListedMirror(t, nil)
	one, two := diskimage.Partition{Name: "a", Content: numberedImage(t, "1")}, diskimage.Partition{Name: "b", Content: numberedImage(t, "2")}
	m.Publish("disk.raw", diskimage.Partitioned(t, "gpt", one, two))
	Fails(t, `partition 2 ("b") holds a SquashFS, so choose one by its number or name, with --partition`, m.SyncArgs("disk.raw")...)
	m.Put("one.raw", diskimage.Partitioned(t, "dos", one))
	for name, want := range map[string]string{"SHA256SUMS": "  disk.raw\n", "one.raw": "Offset:  1048576", "disk.raw": `partition 2 ("b")`} {
		if out := Deltafs(t, "inspect", m.Path(name)).Stdout; !strings.Contains(out, want) {
			t.Errorf("inspect %s says %q", name, out)
		}
	}
	for _, c := range [][]string{
		{"2", m.URL + "/disk.raw", "--partition", "b"},
		{"2", m.URL + "/disk.raw", "--partition", "2", "--lazy"},
		{"1", m.Path("disk.raw"), "--offset", "1MiB"},
	} {
		if version := MountSource(t, c[1], append(c[2:], "--no-verify")...).Read("version"); version != c[0] {
			t.Errorf("%q gives version %s", c, version)
		}
	}
}

func TestLazyMountOfAListedImage(t *testing.T) {
	tree, m := GeneratedDays(t, 300)[0], NewListedMirror(t, gnupg.NewKey(t))
	m.Publish("app.AppImage", diskimage.AppImage(t, Squashed(t, tree, "-comp lz4 -b 16K")))
	m.Sidecar("app.AppImage", "app.AppImage")
	signed := NewMount(t, m.URL+"/app.AppImage", append(m.Trust(), "--lazy")...)
	if notes := signed.Start().Stderr; !strings.Contains(notes, "downloaded first") || !signed.Status().Complete {
		t.Errorf("a signed mount reads on demand: %s", notes)
	}
	unsigned := MountSource(t, m.URL+"/app.AppImage", "--no-verify", "-o", "lazy,accept=unchecked")
	if unsigned.Status().Complete {
		t.Error("all was fetched")
	}
	Deltafs(t, "prefetch", unsigned.Dir, "profiles")
	m.Set(mirror.Faults{Offline: true})
	ExpectSameContent(t, unsigned.Path("profiles"), filepath.Join(tree, "profiles"))
}

func TestFixedNameIsFollowedThroughACacheThatHoldsYesterday(t *testing.T) {
	for _, obliges := range []bool{true, false} {
		m := NewListedMirror(t, nil)
		cache := mirror.NewCache(t, m.Dir, obliges)
		m.URL = cache.URL
		for _, version := range []string{"1", "2"} {
			image := numberedImage(t, version)
			m.Put("daily.squashfs", image)
			m.List("daily.squashfs")
			cache.Hold("SHA256SUMS", m.Read("SHA256SUMS"))
			m.Sync(image, "daily.squashfs")
		}
	}
}

func TestImageMirrorOnOddServers(t *testing.T) {
	old, next := twoFiles()
	images := [][]byte{IsoOf(t, WriteTree(t, Files{"a": string(old)})), IsoOf(t, WriteTree(t, Files{"a": string(next)}))}
	key := gnupg.NewKey(t)
	for route, all := range map[string][]mirror.Faults{
		"zsync":    {{ForbidMissing: true}, {HTMLForMissing: true}, {NoHead: true}, {CapRange: 1000}},
		"download": {{IgnoreRange: true}, {RejectRange: true}},
	} {
		for _, faults := range all {
			m := NewListedMirror(t, key)
			m.Set(faults)
			for day, image := range images {
				m.Put("daily.iso", image)
				m.Sidecar("daily.iso", "daily.iso")
				m.List("daily.iso")
				if report, _ := m.Sync(image, "daily.iso"); day > 0 && report.Route != route {
					t.Errorf("%+v: route %s", faults, report.Route)
				}
			}
		}
	}
}
