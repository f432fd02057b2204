package conformance

import (
	"encoding/pem"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta/serve"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestAwkwardServerStillDelivers(t *testing.T) {
	t.Parallel()
	days := PublishTwoDays(t)
	size := int64(len(testenv.ReadFile(t, filepath.Join(days.Second, "repo-2.sqfs"))))
	// The image is small, so it can arrive in smaller pieces too.
	servers := maps.Clone(awkwardServers)
	servers["caps ranges"], servers["breaks connections"] = mirror.Faults{CapRange: 1000}, mirror.Faults{CutAfter: 1500}
	for situation, faults := range servers {
		t.Run(situation, func(t *testing.T) {
			// With the delta gone, the update reads the image in ranges.
			server, cache := mirror.New(t, t.TempDir()), t.TempDir()
			testenv.Check(t, os.CopyFS(server.Dir, os.DirFS(days.Second)))
			testenv.Check(t, os.Remove(filepath.Join(server.Dir, "repo-1-2.sqdelta")))
			FillCache(t, days.First, cache, "--keyring", days.Keyring)
			server.Set(faults)
			report := FillCache(t, server.URL, cache, "--keyring", days.Keyring)
			days.ExpectSecond(t, cache)
			if report.Fetched > size*12/10 || len(server.Requests()) > 150 {
				t.Errorf("%d requests for %+v, of an image of %d bytes", len(server.Requests()), report, size)
			}
		})
	}
}

func TestBadMirrorIsNamedOrPassedOver(t *testing.T) {
	t.Parallel()
	days := PublishTwoDays(t)
	for situation, test := range map[string]mirrorFailure{
		"offline":           {mirror.Faults{Offline: true}, "sha512sum.txt"},
		"HTML error page":   {mirror.Faults{HTML: true}, "HTML page"},
		"unknown encoding":  {mirror.Faults{Encoding: "br"}, "content encoding"},
		"index is ahead":    {mirror.Faults{Match: "*.sq*", Status: http.StatusNotFound}, "not found"},
		"corrupt copy":      {mirror.Faults{Match: "*.sq*", Corrupt: true}, "wrong hash"},
		"stalled transfer":  {mirror.Faults{Match: "*.sq*", StallAfter: 100}, "stalled"},
		"trickling":         {mirror.Faults{Match: "*.sq*", Rate: 10}, "stalled"},
		"accepts, then not": {mirror.Faults{Latency: time.Hour}, "stalled"},
	} {
		t.Run(situation, func(t *testing.T) {
			t.Parallel()
			bad, good, cache := mirror.New(t, days.Second), mirror.New(t, days.Second), t.TempDir()
			flags := append(test.flags(), "--keyring", days.Keyring)
			bad.Set(test.faults)
			if result := Fails(t, test.cause, append([]string{"sync", bad.URL, "--cache", cache}, flags...)...); !strings.Contains(result.Stderr, bad.URL) {
				t.Errorf("the mirror is not named: %s", result.Stderr)
			}
			FillCache(t, bad.URL, cache, append(flags, "--mirror", good.URL)...)
			days.ExpectSecond(t, cache)
		})
	}
}

func TestMountOutlastsAMirrorThatIsBehindOrOutOfStep(t *testing.T) {
	t.Parallel()
	days := PublishTwoDays(t)
	link := filepath.Join(t.TempDir(), "mirror")
	show := func(dir string) {
		_ = os.Remove(link)
		testenv.Check(t, os.Symlink(dir, link))
	}
	show(days.First)
	server := mirror.New(t, link)
	m := MountSource(t, server.URL, "--keyring", days.Keyring)

	show(days.Second)
	server.Set(mirror.Faults{Match: "repo-*", Status: http.StatusNotFound})
	Fails(t, "not found", "sync", m.Dir)
	m.ExpectVersion("1")
	server.Set(mirror.Faults{})
	ExpectRoute(t, m.Sync(), "2", "delta")

	// Both indexes may be of the same second, and only their serials tell them apart.
	show(days.First)
	Fails(t, "the mirror is behind", "sync", m.Dir)
	m.ExpectVersion("2")
	for _, request := range server.Requests() {
		if request.Name == "sha512sum.txt" && request.Header.Get("Cache-Control") != "no-cache" {
			t.Errorf("a cache could answer %+v", request)
		}
	}

	m.Unmount()
	server.Set(mirror.Faults{Offline: true})
	m.Start()
	if got := m.Read("version"); got != "2" {
		t.Errorf("with no network, version %s is mounted", got)
	}
	server.Set(mirror.Faults{})
	m.Unmount()
	if report := FillCache(t, server.URL, m.Cache, "--keyring", days.Keyring, "--mirror", days.Second); report.Version != "2" {
		t.Errorf("with a second mirror that is current: %+v", report)
	}
}

func TestSlowTransferOutlastsTheStallTimeout(t *testing.T) {
	t.Parallel()
	days := PublishTwoDays(t)
	server, cache := mirror.New(t, days.Second), t.TempDir()
	server.Set(mirror.Faults{Rate: int64(len(testenv.ReadFile(t, filepath.Join(days.Second, "repo-2.sqfs")))) / 2})
	FillCache(t, server.URL, cache, "--keyring", days.Keyring, "--stall-timeout", "1s")
	days.ExpectSecond(t, cache)
}

func TestKilledDownloadResumes(t *testing.T) {
	t.Parallel()
	days := PublishTwoDays(t)
	server, cache := mirror.New(t, days.Second), t.TempDir()
	const received = 100_000
	server.Set(mirror.Faults{Match: "*.sqfs", StallAfter: received})
	cmd := Command(t, Binary, "sync", server.URL, "--cache", cache, "--keyring", days.Keyring)
	testenv.Check(t, cmd.Start())
	testenv.Eventually(t, "a part of the image", func() bool {
		found := false
		_ = filepath.Walk(cache, func(_ string, info os.FileInfo, err error) error {
			found = found || (err == nil && info.Size() == received)
			return nil
		})
		return found
	})
	testenv.Check(t, cmd.Process.Kill())
	_ = cmd.Wait()
	server.Set(mirror.Faults{})
	if report := FillCache(t, server.URL, cache, "--keyring", days.Keyring); report.Reused != received {
		t.Errorf("got %+v", report)
	}
	days.ExpectSecond(t, cache)
}

func TestProxyComesFromTheEnvironment(t *testing.T) {
	t.Parallel()
	days := PublishTwoDays(t)
	server := mirror.New(t, days.Second)
	origin, err := url.Parse(server.URL)
	testenv.Check(t, err)
	proxy := httptest.NewServer(httputil.NewSingleHostReverseProxy(origin))
	defer proxy.Close()
	// Loopback addresses bypass proxies, so the source is this machine's other address.
	cache := t.TempDir()
	cmd := Command(t, Binary, "sync", "http://0.0.0.0:"+origin.Port(), "--cache", cache, "--keyring", days.Keyring)
	cmd.Env = []string{"http_proxy=" + proxy.URL}
	if result := Finish(t, cmd); result.Code != 0 {
		t.Fatalf("%+v", result)
	}
	for _, request := range server.Requests() {
		if request.Header.Get("X-Forwarded-For") == "" {
			t.Errorf("%s was not asked for through the proxy", request.Name)
		}
	}
	days.ExpectSecond(t, cache)
}

func TestHTTPSNeedsATrustedCertificateAndNeverDowngrades(t *testing.T) {
	t.Parallel()
	days := PublishTwoDays(t)
	plain, routes := mirror.New(t, days.Second), http.NewServeMux()
	routes.Handle("/", serve.Handler(days.Second))
	routes.Handle("/moved/", http.RedirectHandler(plain.URL+"/sha512sum.txt", http.StatusFound))
	server := httptest.NewUnstartedServer(routes)
	server.EnableHTTP2, server.Config.ErrorLog = true, log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	cache, roots := t.TempDir(), filepath.Join(t.TempDir(), "roots.pem")
	Fails(t, "certificate", "sync", server.URL, "--cache", cache, "--no-verify")

	testenv.WriteFile(t, roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	trusting := func(source string) Outcome {
		cmd := Command(t, Binary, "sync", source, "--cache", cache, "--no-verify")
		cmd.Env = append(os.Environ(), "SSL_CERT_FILE="+roots)
		return Finish(t, cmd)
	}
	if result := trusting(server.URL + "/moved/"); !strings.Contains(result.Stderr, "refused a redirect") || len(plain.Requests()) > 0 {
		t.Errorf("a redirect to plain HTTP: %+v", result)
	}
	if result := trusting(server.URL); result.Code != 0 {
		t.Fatalf("%+v", result)
	}
	days.ExpectSecond(t, cache)
}
