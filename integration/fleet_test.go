package integration

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/deltafs/deltafs/internal/serve"
	"github.com/deltafs/deltafs/internal/testenv"
)

const cachingProxyConfig = `
daemon off;
user root;
pid nginx.pid;
error_log stderr;
events {}
http {
	access_log off;
	client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
	proxy_cache_path cache keys_zone=mirror:1m;
	server {
		listen %s;
		location / {
			proxy_pass %s;
			proxy_cache mirror;
			proxy_cache_lock on;
		}
	}
}`

// cachingProxy runs nginx in front of an origin, and returns its URL.
func cachingProxy(t *testing.T, origin string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	defer listener.Close()
	socket, err := listener.(*net.TCPListener).File()
	testenv.Check(t, err)
	defer socket.Close()
	dir := t.TempDir()
	testenv.WriteFile(t, filepath.Join(dir, "nginx.conf"), fmt.Appendf(nil, cachingProxyConfig, listener.Addr(), origin))
	cmd := command(t, testenv.Tool(t, "nginx"), "-p", dir, "-c", "nginx.conf", "-e", "stderr")
	// nginx inherits the socket, so no other test can take the port meanwhile.
	cmd.ExtraFiles, cmd.Env, cmd.Stderr = []*os.File{socket}, []string{"NGINX=3;"}, t.Output()
	testenv.Check(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		_ = cmd.Wait()
	})
	return "http://" + listener.Addr().String()
}

func TestTwentyClientsBehindNginxCostTheOriginOneDelta(t *testing.T) {
	t.Parallel()
	dir, keys := t.TempDir(), t.TempDir()
	secret, public := filepath.Join(keys, "secret"), filepath.Join(keys, "public")
	deltafs(t, "keygen", secret, public)
	var mu sync.Mutex
	requests := map[string]int{}
	handler := serve.Handler(dir)
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		requests[r.URL.Path]++
		mu.Unlock()
		handler.ServeHTTP(w, r)
	}))
	defer origin.Close()
	proxy := cachingProxy(t, origin.URL)

	var caches []string
	for range 20 {
		caches = append(caches, t.TempDir())
	}
	for version := 1; version <= 2; version++ {
		publishTree(t, wordyTree(t, version), dir, version, "--sign-key", secret)
		var clients sync.WaitGroup
		for _, cache := range caches {
			clients.Go(func() {
				if out, err := command(t, binary, "sync", proxy, "--cache", cache, "--keyring", public).CombinedOutput(); err != nil {
					t.Errorf("%v: %s", err, out)
				}
			})
		}
		clients.Wait()
		for _, cache := range caches {
			expectSameFile(t, filepath.Join(cache, "repo-current.sqfs"), filepath.Join(dir, fmt.Sprintf("repo-%d.sqfs", version)))
		}
	}
	mu.Lock()
	defer mu.Unlock()
	t.Log(requests)
	delete(requests, "/sha512sum.txt")
	for path, count := range requests {
		if count > 2 {
			t.Errorf("the origin sent %s %d times", path, count)
		}
	}
	if requests["/repo-1-2.sqdelta"] == 0 || requests["/repo-2.sqfs"] != 0 {
		t.Error("the clients did not update by deltas")
	}
}
