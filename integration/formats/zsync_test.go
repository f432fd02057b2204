package formats

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/diskimage"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// twoFiles returns random bytes, and the same with a few inserted.
func twoFiles() (old, next []byte) {
	old = []byte(Incompressible(1, 600_000))
	return old, slices.Concat(old[:200_000], []byte("inserted"), old[200_000:])
}

func TestLyingSidecarEndsInTheSignedImage(t *testing.T) {
	content, nextContent := twoFiles()
	key := gnupg.NewKey(t)
	old, image := IsoOf(t, WriteTree(t, Files{"a": string(content)})), IsoOf(t, WriteTree(t, Files{"a": string(nextContent)}))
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
			m := NewListedMirror(t, key)
			m.Publish("daily.iso", old)
			m.Sync(old, "daily.iso")
			m.Put("daily.iso", c.described)
			m.Sidecar("daily.iso", "daily.iso")
			m.Put("daily.iso.zsync", c.spoil(m.Read("daily.iso.zsync")))
			m.Publish("daily.iso", image)
			if _, notes := m.Sync(image, "daily.iso"); !strings.Contains(notes, "daily.iso.zsync") || !strings.Contains(notes, c.cause) {
				t.Errorf("the sidecar is not blamed in %q", notes)
			}
			if m.Bytes("daily.iso") > int64(len(image))*101/100 {
				t.Errorf("%d bytes were fetched for %d", m.Bytes("daily.iso"), len(image))
			}
		})
	}
	t.Run("with its forged image", func(t *testing.T) {
		m := NewListedMirror(t, key)
		m.Publish("daily.iso", old)
		m.Sync(old, "daily.iso")
		m.Publish("daily.iso", image)
		m.Put("daily.iso", forged)
		m.Sidecar("daily.iso", "daily.iso")
		Fails(t, "does not match its hash", m.SyncArgs("daily.iso")...)
		m.ExpectCached(old)
	})
}

func TestSidecarAloneLeadsToAnImageElsewhereWithoutCredentials(t *testing.T) {
	content, nextContent := twoFiles()
	m, elsewhere := NewListedMirror(t, nil), mirror.New(t, t.TempDir())
	m.Set(mirror.Faults{Password: "secret"})
	m.URL = strings.Replace(m.URL, "//", "//user:secret@", 1)
	release := func(name string, content []byte) []byte {
		image := diskimage.AppImage(t, Squashed(t, WriteTree(t, Files{"AppRun": string(content)}), "-noD"))
		testenv.WriteFile(t, filepath.Join(elsewhere.Dir, name), image)
		m.Put("latest.AppImage", image)
		m.Sidecar("latest.AppImage", elsewhere.URL+"/"+name)
		m.Remove("latest.AppImage")
		elsewhere.Reset()
		return image
	}
	m.Sync(release("app-1.AppImage", content), "latest.AppImage.zsync")
	image := release("app-2.AppImage", nextContent)
	if report, _ := m.Sync(image, "latest.AppImage.zsync"); report.Route != "zsync" || elsewhere.Bytes() > int64(len(image))/10 {
		t.Errorf("%+v", report)
	}
	dir := t.TempDir()
	Deltafs(t, "get", m.URL+"/latest.AppImage.zsync", dir, "--no-verify")
	if !bytes.Equal(testenv.ReadFile(t, filepath.Join(dir, "latest.AppImage")), image) {
		t.Error("get wrote another file")
	}
	if out := Deltafs(t, "inspect", m.Path("latest.AppImage.zsync")).Stdout; !strings.Contains(out, elsewhere.URL+"/app-2.AppImage") {
		t.Errorf("inspect says %q", out)
	}
	release("app-3.AppImage", content[1:])
	testenv.WriteFile(t, filepath.Join(elsewhere.Dir, "app-3.AppImage"), numberedImage(t, "other"))
	Fails(t, "hash", m.SyncArgs("latest.AppImage.zsync")...)
	m.ExpectCached(image)
	for _, request := range elsewhere.Requests() {
		if request.Header.Get("Authorization") != "" {
			t.Fatalf("the password went to the sidecar's URL: %+v", request)
		}
	}
}

func TestGetUsesASidecar(t *testing.T) {
	old, next := twoFiles()
	for _, key := range []*gnupg.Key{nil, gnupg.NewKey(t)} {
		m, local := NewListedMirror(t, key), filepath.Join(t.TempDir(), "file")
		get := append([]string{"get", m.URL + "/file", local}, m.Trust()...)
		m.Put("file", next)
		if m.Sidecar("file", "file"); key != nil {
			m.List("file")
		}
		testenv.WriteFile(t, local, old)
		if Deltafs(t, get...); !bytes.Equal(testenv.ReadFile(t, local), next) || m.Bytes() > int64(len(next))/20 {
			t.Errorf("%d bytes were fetched, or the file is wrong", m.Bytes())
		}

		testenv.WriteFile(t, local, old)
		m.Put("file", bytes.Replace(next, []byte("inserted"), []byte("replaced"), 1))
		if Fails(t, "hash", get...); !bytes.Equal(testenv.ReadFile(t, local), old) {
			t.Error("a damaged file has replaced the old one")
		}
		m.Put("file", next)
		if Deltafs(t, get...); !bytes.Equal(testenv.ReadFile(t, local), next) {
			t.Error("the mended mirror is not followed")
		}
	}
}

func TestSidecarDoesNotOpenASignedImageToUncheckedReads(t *testing.T) {
	m := NewListedMirror(t, gnupg.NewKey(t))
	m.Put("a.sqfs", numberedImage(t, "1"))
	Deltafs(t, "dump", m.Dir)
	m.Put("sha512sum.txt", m.Key.ClearSign(m.Run("sha512sum", "a.sqfs", ".slicesync/a.sqfs.slicesync")))
	m.Put("a.sqfs", numberedImage(t, "2"))
	m.Sidecar("a.sqfs", "a.sqfs")
	// The forged image is missing until the client has turned to its sidecar.
	testenv.Check(t, os.Rename(m.Path("a.sqfs"), m.Path("forged")))
	m.Set(mirror.Faults{Match: "*.zsync", Before: func(mirror.Request) { _ = os.Rename(m.Path("forged"), m.Path("a.sqfs")) }})
	Fails(t, "hash", NewMount(t, m.URL+"/a.sqfs", append(m.Trust(), "--lazy")...).Args()...)
}
