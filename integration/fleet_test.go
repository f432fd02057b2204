package integration

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"sync"
	"testing"

	"github.com/deltafs/deltafs/internal/serve"
)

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
	proxy := "http://" + startNginx(t, fromManual(t, "mirrors.md", "cache", "http://ORIGIN:8080", origin.URL))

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
	delete(requests, "/deltafs-keys.asc")
	for path, count := range requests {
		if count > 2 {
			t.Errorf("the origin sent %s %d times", path, count)
		}
	}
	if requests["/repo-1-2.sqdelta"] == 0 || requests["/repo-2.sqfs"] != 0 {
		t.Error("the clients did not update by deltas")
	}
}
