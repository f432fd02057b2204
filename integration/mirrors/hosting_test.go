package mirrors

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/serve"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/base/cachecontrol"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/certs"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// host is a way to reach the directories below a root.
type host struct {
	url   string
	flags []string
	env   []string
	// spoil, if set, gives a cache on the way a bad copy of each file in a directory.
	spoil func(t *testing.T, dir string)
}

// TestHosting updates every format, eagerly and lazily, through the servers that the
// manual describes, and through caches that hold a bad copy of every file.
func TestHosting(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	root := t.TempDir()
	hosts := startHosts(t, root)
	InEveryFormat(t, func(t *testing.T, turn int, p Hosted) {
		for name, h := range hosts {
			for j, mode := range []string{"eager", "lazy"} {
				if Long() || (turn+j+len(name))%2 == 0 {
					t.Run(name+"/"+mode, func(t *testing.T) { h.update(t, p, root, mode == "lazy") })
				}
			}
		}
	})
}

func (h host) update(t *testing.T, p Hosted, root string, lazy bool) {
	dir, err := os.MkdirTemp(root, "")
	testenv.Check(t, err)
	m := NewMount(t, h.url+"/"+filepath.Base(dir)+p.File, append([]string{"--keyring", p.Keyring, fmt.Sprint("--lazy=", lazy)}, h.flags...)...)
	m.Program = Binary
	for version := 1; version <= 2; version++ {
		testenv.Run(t, "cp", "-a", p.Mirrors[version]+"/.", dir)
		if h.spoil != nil {
			h.spoil(t, dir)
		}
		if version == 1 {
			Succeed(t, "env", slices.Concat(h.env, []string{Binary}, m.Args()))
		} else {
			m.Sync()
		}
		ExpectSameContent(t, m.Dir, p.Trees[version], p.Ignore...)
	}
}

func startHosts(t *testing.T, root string) map[string]host {
	own := httptest.NewServer(serve.Handler(root))
	t.Cleanup(own.Close)
	set := certs.New(t)
	private := startPrivateNginx(t, root, set)
	origin := startNginx(t, fromManual(t, "mirrors.md", "origin", "/srv/mirror", root))
	cache := "http://" + startNginx(t, fromManual(t, "mirrors.md", "cache", "ORIGIN:8080", origin))
	bare := mirror.New(t, root)
	stock := "http://" + startNginx(t, `proxy_cache_path cache keys_zone=mirror:1m;
		server { listen 80; location / { proxy_pass `+bare.URL+`; proxy_cache mirror; proxy_cache_valid any 1d; } }`)
	limited := startNginx(t, `limit_conn_zone $server_port zone=all:1m; limit_req_zone $server_port zone=rate:1m rate=200r/s;
		server { listen 80; root `+root+`; limit_conn all 2; limit_req zone=rate burst=4; }`)
	forbidding := mirror.New(t, root)
	forbidding.Set(mirror.Faults{ForbidMissing: true})
	// Clients use no proxy for a loopback address, so this origin has a name.
	const named = "http://mirror.localhost"
	squid := startSquid(t, bare.URL)
	viaSquid := &http.Client{Transport: &http.Transport{Proxy: http.ProxyURL(squid)}}
	return map[string]host{
		"serve":                {url: own.URL},
		"nginx with TLS":       {url: private, flags: []string{"-o", fmt.Sprintf("ca-file=%s,client-cert=%s,client-key=%s", set.Authority.Cert, set.Client.Cert, set.Client.Key)}},
		"nginx behind nginx":   {url: cache, spoil: cacheHalves(http.DefaultClient, cache)},
		"cache that is deaf":   {url: stock, spoil: cacheHalves(http.DefaultClient, stock)},
		"nginx with limits":    {url: "http://" + limited},
		"403 for missing file": {url: forbidding.URL},
		"squid":                {url: named, env: []string{"http_proxy=" + squid.String(), "no_proxy="}, spoil: cacheHalves(viaSquid, named)},
	}
}

func startPrivateNginx(t *testing.T, root string, set certs.Set) string {
	secure := fromManual(t, "mirrors.md", "tls",
		"/etc/nginx/mirror.crt", set.Server.Cert, "/etc/nginx/mirror.key", set.Server.Key, "/etc/nginx/clients-ca.crt", set.Authority.Cert)
	return "https://" + startNginx(t, fromManual(t, "mirrors.md", "origin", "/srv/mirror", root, "listen 80;", secure))
}

// cacheHalves has a cache see each file while it is half uploaded, and checks that
// the cache then gives a bad copy: that half, or what it held before.
func cacheHalves(client *http.Client, base string) func(*testing.T, string) {
	return func(t *testing.T, dir string) {
		EditFiles(t, dir, func(name string, whole []byte) bool {
			path, location := filepath.Join(dir, name), base+"/"+filepath.Base(dir)+"/"+escapePath(name)
			testenv.Check(t, durable.WriteFile(path, whole[:len(whole)/2], 0o644))
			_, before := httpGet(t, client, location)
			testenv.Check(t, durable.WriteFile(path, whole, 0o644))
			if _, after := httpGet(t, client, location); before != after {
				t.Errorf("the cache did not keep its copy of %s", name)
			}
			return false
		})
	}
}

var escapePath = strings.NewReplacer("%", "%25", " ", "%20", "+", "%2B", "?", "%3F", "#", "%23").Replace

func httpGet(t testing.TB, client *http.Client, location string) (http.Header, string) {
	t.Helper()
	request, err := http.NewRequest(http.MethodGet, location, nil)
	testenv.Check(t, err)
	request.Header.Set("Accept-Encoding", "identity")
	answer, err := client.Do(request)
	testenv.Check(t, err)
	defer answer.Body.Close()
	body, err := io.ReadAll(answer.Body)
	testenv.Check(t, err)
	return answer.Header, string(body)
}

func TestNginxSendsTheHeadersThatTheManualLists(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	origin := "http://" + startNginx(t, fromManual(t, "mirrors.md", "origin", "/srv/mirror", root))
	const object = "a.deltapack/0123456789abcdef0123456789abcdef.pack"
	for name, want := range map[string]string{
		"a-1-2.sqdelta": cachecontrol.Forever, object: cachecontrol.Forever,
		"a.sqfs": cachecontrol.Revalidate, "sha512sum.txt": cachecontrol.Revalidate, "deltafs-keys.asc": cachecontrol.Revalidate,
		".slicesync/a.sqfs.slicesync": cachecontrol.Revalidate, ".deltafs-tmp-1": "no-store",
	} {
		missing, _ := httpGet(t, http.DefaultClient, origin+"/"+name)
		testenv.WriteFile(t, filepath.Join(root, name), []byte("content"))
		present, _ := httpGet(t, http.DefaultClient, origin+"/"+name)
		if missing.Get("Cache-Control") != "no-store" || present.Get("Cache-Control") != want {
			t.Errorf("%s: %q while missing, then %q", name, missing.Get("Cache-Control"), present.Get("Cache-Control"))
		}
	}
}

func TestPrivateMirrorSaysWhatItWantsAndSecretsStayHidden(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	days, set := PublishTwoDays(t), certs.New(t)
	private := startPrivateNginx(t, days.Second, set)
	Fails(t, "CA file", "sync", private, "--cache", t.TempDir(), "--keyring", days.Keyring)
	Fails(t, "client certificate", "sync", private, "--cache", t.TempDir(), "--keyring", days.Keyring, "--ca-file", set.Authority.Cert)

	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "Bearer hunter2" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		serve.Handler(days.Second).ServeHTTP(w, r)
	}))
	server.TLS = set.ServerConfig(tls.NoClientCert)
	server.StartTLS()
	defer server.Close()
	token := filepath.Join(t.TempDir(), "token")
	testenv.WriteFile(t, token, []byte("hunter2\n"))
	m := NewMount(t, server.URL, "--keyring", days.Keyring, "-o", "ca-file="+set.Authority.Cert+",token-file="+token)
	shown := m.Start().Stderr
	testenv.WriteFile(t, token, []byte("hunter3\n"))
	shown += Fails(t, "password or token", "sync", m.Dir).Stderr + Deltafs(t, "status", m.Dir, "--json").Stdout
	if m.Unmount(); strings.Contains(shown, "hunter") {
		t.Errorf("the token shows in %q", shown)
	}
	testenv.Check(t, os.Remove(token))
	m.Start()
	Fails(t, token, "sync", m.Dir)
}
