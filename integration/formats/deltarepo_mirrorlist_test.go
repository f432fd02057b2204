package formats

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
)

// demoMirrors serves one version of the demo from each of several servers.
func demoMirrors(t testing.TB, versions ...string) (servers []*mirror.Server) {
	for _, version := range versions {
		servers = append(servers, mirror.New(t, t.TempDir()))
		Overlay(t, rpmrepo.Demo(t, version), servers[len(servers)-1].Dir)
	}
	return servers
}

func writeMirrorList(t testing.TB, path string, servers ...*mirror.Server) {
	text := "# The mirrors\r\nrsync://127.0.0.1/repo\r\n"
	for _, server := range servers {
		text += server.URL + "\r\n"
	}
	testenv.WriteFile(t, path, []byte(text))
}

// writeMetalink names the current version of the demo, and then its alternates.
func writeMetalink(t testing.TB, path string, servers []*mirror.Server, versions ...string) {
	var hashes []string
	for _, version := range versions {
		sum := sha256.Sum256(testenv.ReadFile(t, rpmrepo.Demo(t, version+"/"+RepomdPath)))
		hashes = append(hashes, fmt.Sprintf(`<verification><hash type="sha256">%x</hash></verification>`, sum))
	}
	text := `<metalink version="3.0" xmlns="http://www.metalinker.org/" xmlns:mm0="http://fedorahosted.org/mirrormanager"><files><file name="repomd.xml">` +
		hashes[0] + "<mm0:alternates><mm0:alternate>" + strings.Join(hashes[1:], "</mm0:alternate><mm0:alternate>") + "</mm0:alternate></mm0:alternates><resources>"
	for i, server := range servers {
		text += fmt.Sprintf(`<url preference="%d">%s/%s</url>`, 100-i, strings.TrimSuffix(server.URL, "/"), RepomdPath)
	}
	testenv.WriteFile(t, path, []byte(text+"</resources></file></files></metalink>"))
}

func TestMirrorListFollowsTheNewestMirrorAndOutlivesTheList(t *testing.T) {
	t.Parallel()
	servers, lists := demoMirrors(t, "r1", "r1", "r2"), mirror.New(t, t.TempDir())
	servers[0].Set(mirror.Faults{Status: http.StatusNotFound})
	writeMirrorList(t, filepath.Join(lists.Dir, "mirror.list"), servers...)
	m := MountSource(t, lists.URL+"/mirror.list", "--no-verify", "--lazy")
	m.ExpectVersion("2000")

	m.Unmount()
	lists.Set(mirror.Faults{Status: http.StatusNotFound})
	m.Start()
	ExpectSameContent(t, m.Dir, rpmrepo.Demo(t, "r2"))

	lists.Set(mirror.Faults{})
	Overlay(t, rpmrepo.Demo(t, "r3"), servers[1].Dir)
	if report := m.Sync(); report.Route != "delta" || report.Version != "3000" {
		t.Errorf("the report is %+v", report)
	}

	// All the remembered mirrors are gone, and the version is still the same.
	for _, server := range servers {
		server.Set(mirror.Faults{Status: http.StatusNotFound})
	}
	writeMirrorList(t, filepath.Join(lists.Dir, "mirror.list"), demoMirrors(t, "r3")...)
	ExpectSameContent(t, m.Dir, rpmrepo.Demo(t, "r3"), "deltarepos")
}

func TestMetalinkAcceptsOnlyItsOwnVersions(t *testing.T) {
	t.Parallel()
	servers, path := demoMirrors(t, "r3", "r1", "r3", "r2"), filepath.Join(t.TempDir(), "metalink")
	host := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/metalink" || r.FormValue("repo") != "demo" || r.FormValue("arch") != "noarch" {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/metalink+xml")
		_, _ = w.Write(testenv.ReadFile(t, path))
	}))
	t.Cleanup(host.Close)
	source := host.URL + "/metalink?repo=demo&arch=noarch"

	writeMetalink(t, path, servers[:1], "r2", "r1")
	Fails(t, "none of the hashes that the metalink gives", "sync", source, "--no-verify", "--cache", t.TempDir())
	writeMetalink(t, path, servers[:3], "r2", "r1")
	m := MountSource(t, source, "--no-verify")
	m.ExpectVersion("1000")
	writeMetalink(t, path, servers, "r2", "r1")
	m.Sync()
	ExpectSameContent(t, m.Dir, rpmrepo.Demo(t, "r2"))
}

func TestListsThatDifferInTheirQueryShareNoFiles(t *testing.T) {
	t.Parallel()
	servers := demoMirrors(t, "r2", "r1")
	urls := map[string]string{"a": servers[0].URL, "b": servers[1].URL}
	host := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/mirrorlist" {
			http.NotFound(w, r)
			return
		}
		_, _ = fmt.Fprintln(w, urls[r.FormValue("repo")])
	}))
	t.Cleanup(host.Close)
	a := MountSource(t, host.URL+"/mirrorlist?repo=a", "--no-verify")
	MountSource(t, host.URL+"/mirrorlist?repo=b", "--no-verify", "--cache", a.Cache).ExpectVersion("1000")
	a.Unmount()
	host.Close()
	a.Start()
	a.ExpectVersion("2000")
}

func TestListedMirrorsAreNotTrusted(t *testing.T) {
	t.Parallel()
	key, servers, lists := gnupg.NewKey(t), demoMirrors(t, "r3", "r2"), mirror.New(t, t.TempDir())
	list := filepath.Join(lists.Dir, "mirrors")
	writeMirrorList(t, list, servers...)
	Fails(t, "--no-verify", "sync", list, "--cache", t.TempDir())

	repomd := filepath.Join(servers[1].Dir, RepomdPath)
	testenv.WriteFile(t, repomd+".asc", key.DetachSign(testenv.ReadFile(t, repomd)))
	MountSource(t, lists.URL+"/mirrors", "--keyring", key.Keyring).ExpectVersion("2000")

	lists.Set(mirror.Faults{Password: "secret"})
	servers[0].Set(mirror.Faults{Password: "secret"})
	MountSource(t, strings.Replace(lists.URL, "://", "://user:secret@", 1)+"/mirrors", "--no-verify").ExpectVersion("2000")

	testenv.Check(t, os.WriteFile(list, []byte("file://"+servers[1].Dir), 0o644))
	Fails(t, "names no http or https mirror", "sync", list, "--no-verify", "--cache", t.TempDir())
}
