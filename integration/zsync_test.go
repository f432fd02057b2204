package integration

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/diskimage"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// twoFiles returns random bytes, and the same with a few inserted.
func twoFiles() (old, next []byte) {
	old = []byte(incompressible(1, 600_000))
	return old, slices.Concat(old[:200_000], []byte("inserted"), old[200_000:])
}

func TestLyingSidecarEndsInTheSignedImage(t *testing.T) {
	content, nextContent := twoFiles()
	key := gnupg.NewKey(t)
	old, image := isoOf(t, writeTree(t, files{"a": string(content)})), isoOf(t, writeTree(t, files{"a": string(nextContent)}))
	forged := slices.Clone(image)
	copy(forged[len(image)/4:], old[len(old)/2:][:20_000])
	for name, c := range map[string]struct {
		described []byte
		spoil     func(sidecar []byte) []byte
		cause     string
	}{
		"of the old image":  {old, slices.Clone[[]byte], "out of date or wrong"},
		"of a forged image": {forged, slices.Clone[[]byte], "out of date or wrong"},
		"of another length": {image[:100_000], slices.Clone[[]byte], "describes 100000 bytes"},
		"cut short":         {image, func(sidecar []byte) []byte { return sidecar[:len(sidecar)-1] }, "bytes of checksums"},
	} {
		t.Run(name, func(t *testing.T) {
			m := newListedMirror(t, key)
			m.publish("daily.iso", old)
			m.sync(old, "daily.iso")
			m.put("daily.iso", c.described)
			m.sidecar("daily.iso", "daily.iso")
			m.put("daily.iso.zsync", c.spoil(m.read("daily.iso.zsync")))
			m.publish("daily.iso", image)
			if _, notes := m.sync(image, "daily.iso"); !strings.Contains(notes, "daily.iso.zsync") || !strings.Contains(notes, c.cause) {
				t.Errorf("the sidecar is not blamed in %q", notes)
			}
			if m.Bytes("daily.iso") > int64(len(image))*101/100 {
				t.Errorf("%d bytes were fetched for %d", m.Bytes("daily.iso"), len(image))
			}
		})
	}
	t.Run("with its forged image", func(t *testing.T) {
		m := newListedMirror(t, key)
		m.publish("daily.iso", old)
		m.sync(old, "daily.iso")
		m.publish("daily.iso", image)
		m.put("daily.iso", forged)
		m.sidecar("daily.iso", "daily.iso")
		fails(t, "does not match its hash", m.syncArgs("daily.iso")...)
		m.expectCached(old)
	})
}

func TestSidecarAloneLeadsToAnImageElsewhereWithoutCredentials(t *testing.T) {
	content, nextContent := twoFiles()
	m, elsewhere := newListedMirror(t, nil), mirror.New(t, t.TempDir())
	m.Set(mirror.Faults{Password: "secret"})
	m.URL = strings.Replace(m.URL, "//", "//user:secret@", 1)
	release := func(name string, content []byte) []byte {
		image := diskimage.AppImage(t, squashed(t, writeTree(t, files{"AppRun": string(content)}), "-noD"))
		testenv.WriteFile(t, filepath.Join(elsewhere.Dir, name), image)
		m.put("latest.AppImage", image)
		m.sidecar("latest.AppImage", elsewhere.URL+"/"+name)
		m.remove("latest.AppImage")
		elsewhere.Reset()
		return image
	}
	m.sync(release("app-1.AppImage", content), "latest.AppImage.zsync")
	image := release("app-2.AppImage", nextContent)
	if report, _ := m.sync(image, "latest.AppImage.zsync"); report.Route != "zsync" || elsewhere.Bytes() > int64(len(image))/10 {
		t.Errorf("%+v", report)
	}
	dir := t.TempDir()
	deltafs(t, "get", m.URL+"/latest.AppImage.zsync", dir, "--no-verify")
	if !bytes.Equal(testenv.ReadFile(t, filepath.Join(dir, "latest.AppImage")), image) {
		t.Error("get wrote another file")
	}
	if out := deltafs(t, "inspect", m.path("latest.AppImage.zsync")).Stdout; !strings.Contains(out, elsewhere.URL+"/app-2.AppImage") {
		t.Errorf("inspect says %q", out)
	}
	release("app-3.AppImage", content[1:])
	testenv.WriteFile(t, filepath.Join(elsewhere.Dir, "app-3.AppImage"), numberedImage(t, "other"))
	fails(t, "hash", m.syncArgs("latest.AppImage.zsync")...)
	m.expectCached(image)
	for _, request := range elsewhere.Requests() {
		if request.Header.Get("Authorization") != "" {
			t.Fatalf("the password went to the sidecar's URL: %+v", request)
		}
	}
}

func TestGetUsesASidecar(t *testing.T) {
	old, next := twoFiles()
	for _, key := range []*gnupg.Key{nil, gnupg.NewKey(t)} {
		m, local := newListedMirror(t, key), filepath.Join(t.TempDir(), "file")
		get := append([]string{"get", m.URL + "/file", local}, m.trust()...)
		m.put("file", next)
		if m.sidecar("file", "file"); key != nil {
			m.list("file")
		}
		testenv.WriteFile(t, local, old)
		if deltafs(t, get...); !bytes.Equal(testenv.ReadFile(t, local), next) || m.Bytes() > int64(len(next))/20 {
			t.Errorf("%d bytes were fetched, or the file is wrong", m.Bytes())
		}

		testenv.WriteFile(t, local, old)
		m.put("file", bytes.Replace(next, []byte("inserted"), []byte("replaced"), 1))
		if fails(t, "hash", get...); !bytes.Equal(testenv.ReadFile(t, local), old) {
			t.Error("a damaged file has replaced the old one")
		}
		m.put("file", next)
		if deltafs(t, get...); !bytes.Equal(testenv.ReadFile(t, local), next) {
			t.Error("the mended mirror is not followed")
		}
	}
}

func TestSidecarDoesNotOpenASignedImageToUncheckedReads(t *testing.T) {
	m := newListedMirror(t, gnupg.NewKey(t))
	m.put("a.sqfs", numberedImage(t, "1"))
	deltafs(t, "dump", m.Dir)
	m.put("sha512sum.txt", m.key.ClearSign(m.run("sha512sum", "a.sqfs", ".slicesync/a.sqfs.slicesync")))
	m.put("a.sqfs", numberedImage(t, "2"))
	m.sidecar("a.sqfs", "a.sqfs")
	// The forged image is missing until the client has turned to its sidecar.
	testenv.Check(t, os.Rename(m.path("a.sqfs"), m.path("forged")))
	m.Set(mirror.Faults{Match: "*.zsync", Before: func(mirror.Request) { _ = os.Rename(m.path("forged"), m.path("a.sqfs")) }})
	fails(t, "hash", newMount(t, m.URL+"/a.sqfs", append(m.trust(), "--lazy")...).Args()...)
}
