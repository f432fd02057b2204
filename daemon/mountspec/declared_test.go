package mountspec

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/daemon/host/portage"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// place is a directory of default caches, and a mirror to fill them from.
type place struct {
	t        *testing.T
	dir, url string
}

func newPlace(t *testing.T) place {
	tree, served := t.TempDir(), t.TempDir()
	testenv.Check(t, os.Chmod(tree, 0o755))
	_, err := delta.Publish(t.Context(), delta.PublishOptions{Source: tree, Mirror: served + "/m", Name: "t", Version: "1"})
	testenv.Check(t, errors.Join(err, os.Symlink("m", served+"/moved")))
	return place{t, t.TempDir(), mirror.New(t, served).URL}
}

// mount chooses and fills a cache as a mount does, and returns it.
func (p place) mount(source, dir string, inFstab, pin bool) string {
	p.t.Helper()
	s := Spec{Options: delta.Options{Source: p.url + "/" + source, NoVerify: true}, View: View{Dir: dir}}
	var fstab []mounttable.Entry
	if inFstab {
		fstab = append(fstab, mounttable.Entry{Source: s.Source, Dir: dir})
	}
	s.Cache = s.chooseAmong(CachesIn(p.dir), filepath.Join(p.dir, filepath.Base(canonicalSource(s.Source))), fstab)
	syncer, err := delta.Open(s.Options)
	testenv.Check(p.t, err)
	defer syncer.Close()
	_, err = syncer.Sync(p.t.Context())
	testenv.Check(p.t, errors.Join(err, syncer.NoteMountPoints(strings.Fields(dir)...)))
	if pin {
		_, err = syncer.Pin(p.t.Context(), "")
		testenv.Check(p.t, err)
	}
	return s.Cache
}

func TestDefaultCacheFollowsAPinOrAnFstabLineToANewAddress(t *testing.T) {
	for _, test := range []struct{ inFstab, pinned, same bool }{{false, false, false}, {true, false, true}, {false, true, true}} {
		p, dir := newPlace(t), t.TempDir()
		before, after := p.mount("m", dir, test.inFstab, test.pinned), p.mount("moved", dir, test.inFstab, false)
		if again := p.mount("moved", dir, test.inFstab, false); (before == after) != test.same || again != after {
			t.Errorf("%+v: the caches are %s, %s and %s", test, before, after, again)
		}
	}
}

func TestPinThatRecordsNoMountPointFollowsOnlyFstab(t *testing.T) {
	for _, inFstab := range []bool{false, true} {
		p := newPlace(t)
		if before, after := p.mount("m", "", false, true), p.mount("moved", t.TempDir(), inFstab, false); (before == after) != inFstab {
			t.Errorf("in fstab %v: the caches are %s and %s", inFstab, before, after)
		}
	}
}

func TestPinClaimsNoDirectoryOfAFixedMount(t *testing.T) {
	pinned := delta.Cached{Cache: "/caches/a", Pinned: true, MountPoints: []string{t.TempDir()}, Retained: map[string]string{"/mnt/fixed": "1"}}
	s := Spec{Options: delta.Options{Source: "/srv/b"}, View: View{Dir: "/mnt/fixed"}}
	if got := s.chooseAmong([]delta.Cached{pinned}, "/caches/b", nil); got != "/caches/b" {
		t.Errorf("the cache is %s", got)
	}
}

func TestEachQueryOnAMountPointOfItsOwnKeepsADefaultCache(t *testing.T) {
	p, a, b := newPlace(t), t.TempDir(), t.TempDir()
	beta, stable := p.mount("m?c=beta&t=1", a, false, false), p.mount("m?c=stable&t=1", b, false, false)
	for _, test := range [][3]string{{"m?c=stable&t=2", b, stable}, {"m?c=beta&t=2", a, beta}, {"m?c=stable&t=2", t.TempDir(), stable}} {
		if got := p.mount(test[0], test[1], false, false); got != test[2] || beta == stable {
			t.Errorf("%s has %s; beta had %s, and stable %s", test[0], got, beta, stable)
		}
	}
}

func TestDeclaredCaches(t *testing.T) {
	root := t.TempDir()
	for name, text := range map[string]string{
		"fstab":                    "https://a.test/fstab /mnt/a deltafs no-verify 0 0\nhttps://a.test/typo/ /mnt/b deltafs lazzy\n# https://a.test/off /mnt/c deltafs",
		"etc/portage/repos.conf":   "[x]\nlocation = /var/db/x\nsync-type = deltafs\nsync-deltafs-options = cache=/given/x",
		"units/a.mount":            "[Mount]\nWhat=https://a.test/my%%20unit\nWhere=/mnt/u\nType=deltafs\n",
		"units/b.service":          "[Service]\nExecStart=/usr/bin/deltafs sync \"/srv/my mirror\" --cache=/given/b\n",
		"units/c.mount.d/url.conf": "[Mount]\nWhat=https://a.test/drop-in\n",
		"units/other.service":      "[Service]\nExecStart=/usr/bin/curl https://a.test/other\n",
	} {
		testenv.WriteFile(t, filepath.Join(root, name), []byte(text))
	}
	getenv := func(name string) string { return map[string]string{"PORTAGE_CONFIGROOT": root}[name] }
	h := Host{Fstab: root + "/fstab", Portage: portage.System{Shipped: root, Getenv: getenv}, UnitDirs: []string{root + "/units"}, Log: slog.New(slog.DiscardHandler)}
	isDeclared, err := h.Declared()
	testenv.Check(t, err)
	ofRepo, err := defaultCache("/var/db/x", "")
	testenv.Check(t, err)
	for want, caches := range map[bool][]delta.Cached{
		true: {
			{Source: "https://a.test/fstab"}, {Source: "https://a.test/typo"}, {Source: "https://a.test/my%20unit/"}, {Source: "/srv/my mirror"},
			{Source: "https://a.test/drop-in"}, {Cache: ofRepo}, {Cache: "/given/x"}, {Cache: "/given/b"}, {MountPoints: []string{"/mnt/u"}},
		},
		false: {{Source: "https://a.test/off"}, {Source: "https://a.test/other"}, {Source: "https://a.test/fs"}, {Cache: "/given"}, {MountPoints: []string{"/mnt"}}},
	} {
		for _, c := range caches {
			if isDeclared(c) != want {
				t.Errorf("%+v: want %v", c, want)
			}
		}
	}
}
