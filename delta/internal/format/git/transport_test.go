package git_test

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/certs"
	"github.com/deltafs/deltafs/internal/testenv/gitrepo"
)

// expectUpdates has a new client fetch a repository, and then a thin pack.
func expectUpdates(t *testing.T, repo *gitrepo.Repo, opts delta.Options) {
	t.Helper()
	c := follow(t, opts)
	c.syncTo(repo.Commit(nil))
	if report := c.syncTo(repo.Commit(map[string]string{"dir/file": noise(1, 20_000) + repo.Clock.String()})); report.Fetched == 0 || report.Fetched > 2000 {
		t.Errorf("%s: %+v", opts.Source, report)
	}
	c.expectCheckout(repo)
}

func TestEveryKindOfLocation(t *testing.T) {
	t.Parallel()
	repo, _ := newRepo(t)
	url := repo.Serve(2).URL
	for _, source := range []string{repo.Dir, repo.Dir + "/.git/", "file://" + repo.Dir, url + "/", strings.TrimSuffix(url, ".git"), repo.Daemon()} {
		expectUpdates(t, repo, delta.Options{Source: source})
	}
	_ = follow(t, delta.Options{Source: strings.Replace(url, "repo", "absent", 1), Format: delta.Git}).refuses("no git repository")

	repo.Git("update-server-info")
	plain := httptest.NewServer(http.FileServer(http.Dir(repo.Dir)))
	defer plain.Close()
	_ = follow(t, delta.Options{Source: plain.URL + "/.git"}).refuses("smart HTTP")
}

func TestSSH(t *testing.T) {
	repo, _ := newRepo(t)
	home, odd := t.TempDir(), "it's $HOME!.git"
	testenv.Run(t, "ln", "-s", repo.Dir+"/.git", filepath.Join(home, odd))
	t.Setenv("GIT_SSH_COMMAND", "")
	for protocol, c := range map[int]struct{ source, want string }{
		0: {"me@host.invalid:" + odd, "-o SendEnv=GIT_PROTOCOL me@host.invalid git-upload-pack 'it'"},
		2: {"ssh://host.invalid:2222" + repo.Dir, "-p 2222 host.invalid git-upload-pack '" + repo.Dir + "'\n"},
	} {
		ssh := gitrepo.SSH(t, home, protocol)
		t.Setenv("GIT_SSH", ssh)
		expectUpdates(t, repo, delta.Options{Source: c.source})
		if calls := string(testenv.ReadFile(t, ssh+".log")); strings.Count(calls, c.want) != 2 {
			t.Errorf("want two calls with %q, got\n%s", c.want, calls)
		}
	}
	_ = follow(t, delta.Options{Source: "me@host.invalid:absent"}).refuses("does not appear to be a git repository")
	t.Setenv("GIT_SSH_COMMAND", "echo Permission denied >&2; false")
	_ = follow(t, delta.Options{Source: "me@host.invalid:repo"}).refuses("Permission denied")
	t.Setenv("GIT_SSH_COMMAND", "exec sh -c 'read -r line'")
	_ = follow(t, delta.Options{Source: "me@host.invalid:repo", Fetch: fetch.Options{StallTimeout: 50 * time.Millisecond}}).refuses("stalled")

	for _, source := range []string{"ssh://-oProxyCommand=x/repo", "-oX=y@host.invalid:repo", "me@host.invalid:--help", "ssh://host.invalid"} {
		if _, err := delta.Open(delta.Options{Source: source, Cache: t.TempDir(), NoVerify: true}); !errors.Is(err, delta.ErrOptions) {
			t.Errorf("%s: %v", source, err)
		}
	}
	if _, err := delta.Open(delta.Options{Source: "me@host.invalid:repo", Cache: t.TempDir()}); err == nil || !strings.Contains(err.Error(), "--keyring") {
		t.Errorf("ssh with no word on signatures gave %v", err)
	}
}

func TestCredentialsFollowRedirectsOnlyWithinTheirOrigin(t *testing.T) {
	t.Parallel()
	repo, _ := newRepo(t)
	private, public := repo.Serve(2), repo.Serve(2)
	private.Intercept(func(w http.ResponseWriter, r *http.Request, git http.Handler) {
		name, rest, _ := strings.Cut(r.URL.RequestURI()[1:], "/")
		if _, password, _ := r.BasicAuth(); password != "secret" {
			w.WriteHeader(http.StatusUnauthorized)
		} else if target := map[string]string{"renamed.git": private.URL, "moved.git": public.URL}[name]; target != "" {
			http.Redirect(w, r, target+"/"+rest, http.StatusMovedPermanently)
		} else {
			git.ServeHTTP(w, r)
		}
	})
	public.Intercept(func(w http.ResponseWriter, r *http.Request, git http.Handler) {
		if r.Header.Get("Authorization") != "" {
			t.Errorf("%s got the password", r.URL)
		}
		git.ServeHTTP(w, r)
	})
	_ = follow(t, delta.Options{Source: private.URL}).refuses("wants a password")
	file := filepath.Join(t.TempDir(), "password")
	testenv.WriteFile(t, file, []byte("me:secret\n"))
	for _, name := range []string{"renamed.git", "moved.git"} {
		url := strings.Replace(private.URL, "repo.git", name, 1)
		expectUpdates(t, repo, delta.Options{Source: url, Fetch: fetch.Options{Credentials: fetch.Credentials{PasswordFile: file}}})
		expectUpdates(t, repo, delta.Options{Source: strings.Replace(url, "//", "//me:secret@", 1)})
	}
}

// bothSchemes serves HTTP and HTTPS on one port, so that a redirect changes only the scheme.
type bothSchemes struct {
	net.Listener
	config *tls.Config
}

func (l bothSchemes) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	const handshake = 0x16
	peeked := peekedConn{conn, bufio.NewReader(conn)}
	if first, err := peeked.input.Peek(1); err == nil && first[0] == handshake {
		return tls.Server(peeked, l.config), nil
	}
	return peeked, nil
}

type peekedConn struct {
	net.Conn
	input *bufio.Reader
}

func (c peekedConn) Read(p []byte) (int, error) { return c.input.Read(p) }

func TestUserOfTheURLFollowsARedirectToHTTPS(t *testing.T) {
	t.Parallel()
	repo, _ := newRepo(t)
	backend, err := url.Parse(repo.Serve(2).URL)
	testenv.Check(t, err)
	backend.Path = ""
	git, set := httputil.NewSingleHostReverseProxy(backend), certs.New(t)
	git.Transport = &http.Transport{DisableKeepAlives: true}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if user, password, _ := r.BasicAuth(); r.TLS == nil {
			http.Redirect(w, r, "https://"+r.Host+r.RequestURI, http.StatusMovedPermanently)
		} else if user != "me" || password != "secret" {
			w.WriteHeader(http.StatusUnauthorized)
		} else {
			git.ServeHTTP(w, r)
		}
	}))
	server.Listener = bothSchemes{server.Listener, set.ServerConfig(tls.NoClientCert)}
	server.Start()
	defer server.Close()
	source := strings.Replace(server.URL, "//", "//me:secret@", 1) + "/repo.git"
	expectUpdates(t, repo, delta.Options{Source: source, Fetch: fetch.Options{CAFile: set.Authority.Cert}})
}

func TestProxy(t *testing.T) {
	t.Parallel()
	repo, _ := newRepo(t)
	// The server answers a proxy's requests as its own. Loopback addresses bypass proxies.
	env := map[string]string{"http_proxy": strings.TrimSuffix(repo.Serve(2).URL, "/repo.git")}
	expectUpdates(t, repo, delta.Options{Source: "http://git.localhost/repo.git", Fetch: fetch.Options{Getenv: func(name string) string { return env[name] }}})
}

func TestBrokenTransferChangesNothing(t *testing.T) {
	eachProtocol(t, func(t *testing.T, protocol int) {
		repo, first := newRepo(t)
		server := repo.Serve(protocol)
		c := follow(t, delta.Options{Source: server.URL})
		c.syncTo(first)
		second := repo.Commit(map[string]string{"new": noise(2, 200_000)})
		for cause, edit := range map[string]func(answer []byte) []byte{
			"ended early":    func(answer []byte) []byte { return answer[:len(answer)/2] },
			"answer ended":   func(answer []byte) []byte { return answer[:len(answer)-4] },
			"is damaged":     func(answer []byte) []byte { answer[len(answer)-1000] ^= 1; return answer },
			"its checksum":   func(answer []byte) []byte { answer[len(answer)-5] ^= 1; return answer },
			"says: no space": func([]byte) []byte { return []byte("000e\x03no space\n") },
			"says: go away":  func([]byte) []byte { return []byte("000fERR go away") },
		} {
			server.EditPacks(func(w http.ResponseWriter, _ *http.Request, answer []byte) { _, _ = w.Write(edit(answer)) })
			_ = c.refuses(cause)
		}
		c.expectCheckout(repo)

		var cuts atomic.Int32
		server.EditPacks(func(w http.ResponseWriter, _ *http.Request, answer []byte) {
			if cuts.Add(1) <= 2 {
				answer = answer[:len(answer)/2]
			}
			_, _ = w.Write(answer)
		})
		c.syncTo(second)
		c.expectCheckout(repo)
	})
}

func TestAnotherMirrorSendsThePack(t *testing.T) {
	t.Parallel()
	repo, _ := newRepo(t)
	commit := repo.Commit(map[string]string{"new": noise(2, 200_000)})
	broken := repo.Serve(2)
	broken.EditPacks(func(w http.ResponseWriter, _ *http.Request, answer []byte) { _, _ = w.Write(answer[:len(answer)/2]) })
	c := follow(t, delta.Options{Source: broken.URL, Mirrors: []string{repo.Serve(0).URL}})
	c.syncTo(commit)
	c.expectCheckout(repo)
}

func TestServerThatSaysItIsWorkingHasNotStalled(t *testing.T) {
	t.Parallel()
	const timeout = time.Second
	repo, commit := newRepo(t)
	server := repo.Serve(0)
	c := follow(t, delta.Options{Source: server.URL, Fetch: fetch.Options{StallTimeout: timeout}})
	server.EditPacks(func(w http.ResponseWriter, _ *http.Request, answer []byte) {
		start := strings.Index(string(answer), "\x01PACK") - 4
		_, _ = w.Write(answer[:start])
		for range 15 {
			time.Sleep(timeout / 10)
			fmt.Fprint(w, "0005\x01")
		}
		_, _ = w.Write(answer[start:])
	})
	c.syncTo(commit)
}
