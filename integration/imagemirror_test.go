package integration

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/diskimage"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// imageShape is a way to publish a tree every day.
type imageShape struct {
	name string
	// file has @v for the day, if the name changes.
	file    string
	build   func(t testing.TB, tree string, day int) []byte
	sidecar bool
	route   string
}

// imageShapes takes options for mksquashfs.
func imageShapes(options string) []imageShape {
	squash := func(more string) func(testing.TB, string, int) []byte {
		return func(t testing.TB, tree string, day int) []byte {
			return squashed(t, tree, options+" "+strings.ReplaceAll(more, "DAY", fmt.Sprint(day)))
		}
	}
	appImage := func(t testing.TB, tree string, day int) []byte {
		return diskimage.AppImage(t, squash("")(t, tree, day))
	}
	disk := func(t testing.TB, tree string, day int) []byte {
		return diskimage.Partitioned(t, "gpt", diskimage.Partition{Name: fmt.Sprint("usr_", day), Content: squash("")(t, tree, day)})
	}
	return []imageShape{
		{name: "versioned", file: "tools_@v_x86-64.raw", build: squash(""), route: "rebuild"},
		{name: "versioned, all times 0", file: "tools_@v_x86-64.raw", build: squash("-all-time 0"), route: "rebuild"},
		{name: "versioned, all times new", file: "tools_@v_x86-64.raw", build: squash("-all-time 100DAY"), route: "rebuild"},
		{name: "versioned, in a GPT", file: "tools_@v_x86-64.raw", build: disk, route: "rebuild"},
		{name: "fixed name", file: "base.squashfs", build: squash(""), route: "rebuild"},
		{name: "AppImage", file: "app.AppImage", build: appImage, route: "rebuild"},
		{name: "AppImage with a sidecar", file: "app.AppImage", build: appImage, sidecar: true, route: "zsync"},
		{name: "ISO with a sidecar", file: "daily.iso", build: func(t testing.TB, tree string, _ int) []byte { return isoOf(t, tree) }, sidecar: true, route: "zsync"},
	}
}

// publish adds a day's image, and returns it with the source and flags that follow it.
func (s imageShape) publish(m *listedMirror, days [2]string, day int) (image []byte, source string, flags []string) {
	var names []string
	for earlier := range day + 1 {
		names = append(names, strings.Replace(s.file, "@v", fmt.Sprint("1.", 9+earlier), 1))
	}
	image = s.build(m.t, days[day], day)
	if m.put(names[day], image); s.sidecar {
		m.sidecar(names[day], names[day])
	}
	if m.list(slices.Compact(names)...); strings.Contains(s.file, "@v") {
		return image, "", []string{"--match", s.file}
	}
	return image, s.file, nil
}

func TestDayOfAnImageMirrorCostsAQuarter(t *testing.T) {
	days, key := generatedDays(t, 900), gnupg.NewKey(t)
	for _, shape := range imageShapes("-b 16K -Xcompression-level 1") {
		t.Run(shape.name, func(t *testing.T) {
			m := newListedMirror(t, key)
			old, source, flags := shape.publish(m, days, 0)
			m.sync(old, source, flags...)
			image, _, _ := shape.publish(m, days, 1)
			report, _ := m.sync(image, source, flags...)
			m.expectCost(report, shape.route, image, 0.25)
			if ours := m.Bytes(); shape.sidecar {
				if theirs := m.zsyncCost(shape.file, old); float64(ours) > 1.1*float64(theirs) {
					t.Errorf("%d bytes were fetched, and zsync needs %d", ours, theirs)
				}
			}
		})
	}
}

func TestEditThatNoTimeShowsIsFoundByItsBlockChecksum(t *testing.T) {
	tree := generatedDays(t, 900)[0]
	for _, compressor := range []string{"gzip", "xz"} {
		m := newListedMirror(t, nil)
		var size int
		// Of a few edits, one leaves its block as long as it was.
		for version, corrected := 0, false; !corrected; version++ {
			if version == 10 {
				t.Fatalf("%s: no edit kept its length", compressor)
			}
			testenv.WriteFile(t, filepath.Join(tree, "profiles/zz-release"), fmt.Appendf(nil, "%09000d%c%09000d", 1, 'A'+version, 2))
			image := squashed(t, tree, "-b 32K -all-time 0 -nopad -comp "+compressor)
			m.publish("tools.raw", image)
			report, notes := m.sync(image, "tools.raw")
			if corrected = strings.Contains(notes, "guessed"); size > 0 {
				m.expectCost(report, "rebuild", image, 0.12)
			}
			size = len(image)
		}
	}
}

func TestMountFollowsTheGreatestVersion(t *testing.T) {
	m := newListedMirror(t, gnupg.NewKey(t))
	names := []string{"tools_1.9_x86-64.raw", "tools_2_arm64.raw", "tools_1.10~rc1_x86-64.raw", "tools_1.10_x86-64.raw"}
	for _, name := range names {
		m.put(name, numberedImage(t, strings.Split(name, "_")[1]))
	}
	m.list(names[:3]...)
	fails(t, "tools_2_arm64.raw with a pattern, such as --match 'tools_@v_x86-64.raw'", m.syncArgs("")...)
	fails(t, `no file that matches "tool_@v.raw": choose among tools_1.9`, m.syncArgs("", "--match", "tool_@v.raw")...)
	if result := try(t, m.syncArgs("", "--match", "tools_*.raw")...); result.Code != 2 || !strings.Contains(result.Stderr, "only wildcard is @v") {
		t.Errorf("a shell pattern gives %+v", result)
	}

	mounted := mountSource(t, m.URL, append(m.trust(), "--match", "tools_@v_x86-64.raw")...)
	mounted.ExpectVersion("1.10~rc1")
	m.list(names...)
	mounted.Sync()
	mounted.ExpectVersion("1.10")
	if format := mounted.Status().Format; format != "checksums" {
		t.Errorf("the format is %s", format)
	}
	m.clock = time.Now().Add(time.Second)
	m.list(names[0])
	fails(t, "greatest version, 1.9, is older than 1.10", "sync", mounted.Dir)
	deltafs(t, "rollback", mounted.Dir, "1.9")
	mounted.ExpectVersion("1.9")
}

func TestCacheKeepsToOneOfAMirrorsTwoLists(t *testing.T) {
	m, image := newListedMirror(t, gnupg.NewKey(t)), numberedImage(t, "1")
	m.publish("a.raw", image)
	m.put("SHA512SUMS", m.run("sha512sum", "a.raw"))
	m.put("SHA512SUMS.sign", m.key.At(time.Now().Add(time.Second)).DetachSign(m.read("SHA512SUMS")))
	signature := m.read("SHA256SUMS.gpg")
	m.remove("SHA256SUMS.gpg")
	m.sync(image, "a.raw")
	m.put("SHA256SUMS.gpg", signature)
	if report, _ := m.sync(image, "a.raw"); report.Changed {
		t.Errorf("the same image came again: %+v", report)
	}
}

func TestEveryKindOfListAndSignature(t *testing.T) {
	key, other, image := gnupg.NewKey(t), gnupg.NewKey(t), numberedImage(t, "1")
	binarySign := func(k *gnupg.Key, list []byte) []byte { return k.GPG(list, "--detach-sign", "--no-armor") }
	saved := fmt.Appendf(nil, "\uFEFF# Images\r\nSHA256 (./sub/a_1.raw) = %X\r\n", sha256.Sum256(image))
	for name, write := range map[string]func(m *listedMirror, sha256sums []byte){
		"SHA512SUMS.sign": func(m *listedMirror, _ []byte) {
			m.put("SHA512SUMS", m.run("sha512sum", "sub/a_1.raw"))
			m.put("SHA512SUMS.sign", key.DetachSign(m.read("SHA512SUMS")))
		},
		"binary, by two keys": func(m *listedMirror, list []byte) {
			m.put("SHA256SUMS", list)
			m.put("SHA256SUMS.sig", slices.Concat(binarySign(other, list), binarySign(key, list)))
		},
		"two files by two keys": func(m *listedMirror, list []byte) {
			m.put("SHA256SUMS", list)
			m.put("SHA256SUMS.gpg", other.DetachSign(list))
			m.put("SHA256SUMS.asc", key.DetachSign(list))
		},
		"clearsigned":           func(m *listedMirror, list []byte) { m.put("SHA256SUMS", key.ClearSign(list)) },
		"clearsigned .asc":      func(m *listedMirror, list []byte) { m.put("SHA256SUMS.asc", key.ClearSign(list)) },
		"as an editor saves it": func(m *listedMirror, _ []byte) { m.sign(saved) },
	} {
		t.Run(name, func(t *testing.T) {
			m := newListedMirror(t, key)
			m.put("sub/a_1.raw", image)
			write(m, m.run("sha256sum", "sub/a_1.raw"))
			m.sync(image, "", "--match", "sub/a_@v.raw")
			m.cache = t.TempDir()
			m.sync(image, "")
		})
	}
}

func TestBadImageMirrorLeavesTheMountedVersion(t *testing.T) {
	key, foreign := gnupg.NewKey(t), gnupg.NewKey(t)
	first, second, third := numberedImage(t, "1"), numberedImage(t, "2"), numberedImage(t, "3")
	m := newListedMirror(t, key)
	m.publish("daily.squashfs", first)
	oldList, oldSignature := m.read("SHA256SUMS"), m.read("SHA256SUMS.gpg")
	m.publish("daily.squashfs", second)
	mounted := mountSource(t, m.URL+"/daily.squashfs", m.trust()...)
	for _, c := range []struct {
		cause string
		spoil func()
	}{
		{"hash", func() { m.put("daily.squashfs", bytes.Replace(third, []byte("00"), []byte("01"), 1)) }},
		{"SHA256SUMS was changed", func() { m.put("SHA256SUMS", append(m.read("SHA256SUMS"), '\n')) }},
		{"unknown key", func() { m.put("SHA256SUMS.gpg", foreign.DetachSign(m.read("SHA256SUMS"))) }},
		{"signature is missing", func() { m.remove("SHA256SUMS.gpg") }},
		{"no SHA256SUMS or SHA512SUMS", func() { m.remove("SHA256SUMS") }},
		{"expired", func() {
			m.sign(fmt.Appendf(m.read("SHA256SUMS"), "%x  BEST-BEFORE-%s\n", sha256.Sum256(nil), time.Now().AddDate(0, 0, -3).Format(time.DateOnly)))
		}},
		{"replayed", func() { // Of a version that this cache has never seen.
			m.put("daily.squashfs", first)
			m.put("SHA256SUMS", oldList)
			m.put("SHA256SUMS.gpg", oldSignature)
		}},
	} {
		m.publish("daily.squashfs", third)
		c.spoil()
		fails(t, c.cause, "sync", mounted.Dir)
		if version := mounted.Read("version"); version != "2" {
			t.Fatalf("%s: version %s is mounted", c.cause, version)
		}
	}
	m.publish("daily.squashfs", third)
	m.sign(fmt.Appendf(m.read("SHA256SUMS"), "%x  BEST-BEFORE-%s\n", sha256.Sum256(nil), time.Now().AddDate(0, 0, 3).Format(time.DateOnly)))
	if mounted.Sync(); mounted.Read("version") != "3" {
		t.Error("the mended mirror is not followed")
	}
}

func TestListAndSignatureOutOfStepAreFetchedAgain(t *testing.T) {
	m, image := newListedMirror(t, gnupg.NewKey(t)), numberedImage(t, "2")
	m.publish("a.raw", image)
	list := m.read("SHA256SUMS")
	m.put("SHA256SUMS", fmt.Appendf(nil, "%x  a.raw\n", sha256.Sum256(nil)))
	m.Set(mirror.Faults{Match: "SHA256SUMS.gpg", Times: 1, Before: func(mirror.Request) { m.put("SHA256SUMS", list) }})
	m.sync(image, "a.raw")
}

func TestNoVerifyStillChecksTheListedHash(t *testing.T) {
	m, image := newListedMirror(t, nil), numberedImage(t, "1")
	m.publish("a.iso", image)
	m.put("a.iso", bytes.Replace(image, []byte("00"), []byte("01"), 1))
	fails(t, "hash", m.syncArgs("a.iso")...)
	fails(t, "hash", m.syncArgs("a.iso", "--format", "slicesync")...)
	fails(t, "hash", "get", m.URL+"/a.iso", t.TempDir(), "--no-verify")

	m.publish("a.iso", image)
	m.sync(image, "a.iso")
	m.put("a.iso", numberedImage(t, "2"))
	m.remove("SHA256SUMS")
	fails(t, "no checksum list names", m.syncArgs("a.iso")...)
	m.expectCached(image)
}

func TestCacheOfAPlainImageKeepsItsFormatWhenAListAppears(t *testing.T) {
	m, image := newListedMirror(t, nil), numberedImage(t, "1")
	m.put("a.squashfs", image)
	mounted := mountSource(t, m.URL+"/a.squashfs", "--no-verify")
	m.list("a.squashfs")
	m.expectCost(mounted.Sync(), "copy", image, 0.1)
	if format := mounted.Status().Format; format != "slicesync" {
		t.Errorf("the format is %s", format)
	}
}

func TestUnmountableImageIsNamedBeforeItIsDownloaded(t *testing.T) {
	m := newListedMirror(t, nil)
	m.run("mkfs.ext4", "-q", "ext4.raw", "2M")
	m.put("packed.raw", []byte(incompressible(1, 2<<20)))
	m.run("zstd", "-1", "packed.raw")
	for name, cause := range map[string]string{"ext4.raw": "holds an ext4 filesystem", "packed.raw.zst": "compressed whole with zstd"} {
		m.list(name)
		fails(t, cause, m.syncArgs("")...)
		fails(t, cause, m.syncArgs(name)...)
		if m.Bytes(name) > 16<<10 {
			t.Errorf("%d bytes of %s were fetched", m.Bytes(name), name)
		}
		m.remove("SHA256SUMS")
		fails(t, cause, m.syncArgs(name)...)
	}
}

func TestFlagsChooseASquashFSInsideAFile(t *testing.T) {
	m := newListedMirror(t, nil)
	one, two := diskimage.Partition{Name: "a", Content: numberedImage(t, "1")}, diskimage.Partition{Name: "b", Content: numberedImage(t, "2")}
	m.publish("disk.raw", diskimage.Partitioned(t, "gpt", one, two))
	fails(t, `partition 2 ("b") holds a SquashFS, so choose one by its number or name, with --partition`, m.syncArgs("disk.raw")...)
	m.put("one.raw", diskimage.Partitioned(t, "dos", one))
	for name, want := range map[string]string{"SHA256SUMS": "  disk.raw\n", "one.raw": "Offset:  1048576"} {
		if out := deltafs(t, "inspect", m.path(name)).Stdout; !strings.Contains(out, want) {
			t.Errorf("inspect %s says %q", name, out)
		}
	}
	for _, c := range [][]string{
		{"2", m.URL + "/disk.raw", "--partition", "b"},
		{"2", m.URL + "/disk.raw", "--partition", "2", "--lazy"},
		{"1", m.path("disk.raw"), "--offset", "1MiB"},
	} {
		if version := mountSource(t, c[1], append(c[2:], "--no-verify")...).Read("version"); version != c[0] {
			t.Errorf("%q gives version %s", c, version)
		}
	}
}

func TestLazyMountOfAListedImage(t *testing.T) {
	tree, m := generatedDays(t, 300)[0], newListedMirror(t, gnupg.NewKey(t))
	m.publish("app.AppImage", diskimage.AppImage(t, squashed(t, tree, "-comp lz4 -b 16K")))
	m.sidecar("app.AppImage", "app.AppImage")
	signed := newMount(t, m.URL+"/app.AppImage", append(m.trust(), "--lazy")...)
	if notes := signed.Start().Stderr; !strings.Contains(notes, "downloaded first") || !signed.Status().Complete {
		t.Errorf("a signed mount reads on demand: %s", notes)
	}
	unsigned := mountSource(t, m.URL+"/app.AppImage", "--no-verify", "-o", "lazy,accept=unchecked")
	if unsigned.Status().Complete {
		t.Error("all was fetched")
	}
	deltafs(t, "prefetch", unsigned.Dir, "profiles")
	m.Set(mirror.Faults{Offline: true})
	expectSameContent(t, unsigned.Path("profiles"), filepath.Join(tree, "profiles"))
}

func TestFixedNameIsFollowedThroughACacheThatHoldsYesterday(t *testing.T) {
	for _, obliges := range []bool{true, false} {
		m := newListedMirror(t, nil)
		cache := mirror.NewCache(t, m.Dir, obliges)
		m.URL = cache.URL
		for _, version := range []string{"1", "2"} {
			image := numberedImage(t, version)
			m.put("daily.squashfs", image)
			m.list("daily.squashfs")
			cache.Hold("SHA256SUMS", m.read("SHA256SUMS"))
			m.sync(image, "daily.squashfs")
		}
	}
}

func TestImageMirrorOnOddServers(t *testing.T) {
	old, next := twoFiles()
	images := [][]byte{isoOf(t, writeTree(t, files{"a": string(old)})), isoOf(t, writeTree(t, files{"a": string(next)}))}
	key := gnupg.NewKey(t)
	for route, all := range map[string][]mirror.Faults{
		"zsync":    {{ForbidMissing: true}, {HTMLForMissing: true}, {NoHead: true}, {CapRange: 1000}},
		"download": {{IgnoreRange: true}, {RejectRange: true}},
	} {
		for _, faults := range all {
			m := newListedMirror(t, key)
			m.Set(faults)
			for day, image := range images {
				m.put("daily.iso", image)
				m.sidecar("daily.iso", "daily.iso")
				m.list("daily.iso")
				if report, _ := m.sync(image, "daily.iso"); day > 0 && report.Route != route {
					t.Errorf("%+v: route %s", faults, report.Route)
				}
			}
		}
	}
}
