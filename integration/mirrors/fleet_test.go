package mirrors

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/deltafs/deltafs/delta/serve"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/base/cachecontrol"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// logged runs a server, and returns its log and its URL.
func logged(t *testing.T, handler http.Handler) (*mirror.Server, string) {
	log := mirror.New(t, "")
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		log.Relay(w, r, strings.TrimPrefix(r.URL.Path, "/"), handler)
	}))
	t.Cleanup(origin.Close)
	return log, origin.URL
}

// transfers counts how often each file's content was sent.
func transfers(origin *mirror.Server) map[string]int {
	counts := map[string]int{}
	for _, request := range origin.Requests() {
		if request.Bytes > 0 {
			counts[request.Name]++
		}
	}
	return counts
}

func TestTwentyClientsBehindNginxCostTheOriginOneDelta(t *testing.T) {
	t.Parallel()
	dir, p := t.TempDir(), NewSignedPublication(t, ConformingFormat{})
	origin, originURL := logged(t, serve.Handler(dir))
	proxy := "http://" + startNginx(t, fromManual(t, "mirrors.md", "cache", "http://ORIGIN:8080", originURL))
	var caches []string
	for range 20 {
		caches = append(caches, t.TempDir())
	}
	for version := 1; version <= 2; version++ {
		PublishTree(t, WordyTree(t, version), dir, version, "--sign-key", p.SecretKey)
		allAtOnce(t, caches, func(cache string) []string { return []string{"sync", proxy, "--cache", cache, "--keyring", p.Keyring} })
		for _, cache := range caches {
			ExpectSameFile(t, filepath.Join(cache, "repo-current.sqfs"), filepath.Join(dir, fmt.Sprintf("repo-%d.sqfs", version)))
		}
	}
	if sent := transfers(origin); sent["repo-1.sqfs"] > 2 || sent["repo-1-2.sqdelta"] > 2 || sent["repo-1-2.sqdelta"] == 0 || sent["repo-2.sqfs"] > 0 {
		t.Errorf("want about one image and one delta, but the origin sent %v", sent)
	}
}

// allAtOnce runs one command for each client, to success.
func allAtOnce[Client any](t *testing.T, clients []Client, args func(Client) []string) {
	t.Helper()
	var running sync.WaitGroup
	for _, client := range clients {
		running.Go(func() {
			if out, err := Command(t, Binary, args(client)...).CombinedOutput(); err != nil {
				t.Errorf("%v: %s", err, out)
			}
		})
	}
	if running.Wait(); t.Failed() {
		t.FailNow()
	}
}

// TestFleet has mounts, every other one lazy, start and update together behind the
// cache of fleets.md. With -v, the long form prints that page's figures.
func TestFleet(t *testing.T) {
	t.Parallel()
	const treeFiles = 200
	size := 10
	if Long() {
		size = 200
	}
	dir, source, p := t.TempDir(), t.TempDir(), NewSignedPublication(t, DeltapackFormat())
	tree, err := gentree.Generate(source, treeFiles, 1)
	testenv.Check(t, err)
	origin, originURL := logged(t, serve.Handler(dir))
	cache := &url.URL{Scheme: "http", Host: startNginx(t, fromManual(t, "fleets.md", "fleet", "http://ORIGIN:8080", originURL))}
	edge, edgeURL := logged(t, httputil.NewSingleHostReverseProxy(cache))
	var fleet []*Mount
	for i := range size {
		fleet = append(fleet, NewMount(t, edgeURL, "--keyring", p.Keyring, fmt.Sprint("--lazy=", i%2 == 1)))
	}
	publish := func(version int) {
		p.Trees[version] = source
		Deltafs(t, p.PublishArgs(version, dir)...)
		testenv.Eventually(t, "the cache's copy of the index to expire", func() bool {
			_, index := httpGet(t, http.DefaultClient, cache.String()+"/sha512sum.txt")
			return index == string(testenv.ReadFile(t, filepath.Join(dir, "sha512sum.txt")))
		})
	}
	sent := map[string]int{}
	phase := func(name string, args func(*Mount) []string) {
		allAtOnce(t, fleet, args)
		want := DescribeTree(t, source, DescribeContent, nil)
		for _, m := range fleet {
			ExpectSame(t, DescribeTree(t, m.Dir, DescribeContent, nil), want)
		}
		t.Logf("%s: the clients made %d requests for %d bytes, and the origin answered %d with %d bytes: %v",
			name, len(edge.Requests()), edge.Bytes(), len(origin.Requests()), origin.Bytes(), transfers(origin))
		for name, count := range transfers(origin) {
			if sent[name] += count; cachecontrol.IsHashNamed(name) && sent[name] > 2 || count > 2 {
				t.Errorf("the origin has sent %s %d times", name, sent[name])
			}
		}
		origin.Reset()
		edge.Reset()
	}
	syncArgs := func(m *Mount) []string { return []string{"sync", m.Dir} }
	publish(1)
	phase("first mount", (*Mount).Args)
	testenv.Check(t, tree.NextDay(0.05))
	publish(2)
	phase("update", syncArgs)
	phase("check with no change", syncArgs)
}
