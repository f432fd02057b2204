package conformance

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// awkwardServers deliver every file in the end.
var awkwardServers = map[string]mirror.Faults{
	"ignores ranges":        {IgnoreRange: true},
	"rejects ranges":        {RejectRange: true},
	"caps ranges":           {CapRange: 4000},
	"garbles ranges":        {GarbleRange: true},
	"shifts ranges":         {ShiftRange: 7},
	"encodes content":       {Encoding: "gzip"},
	"breaks connections":    {CutAfter: 10_000},
	"is briefly overloaded": {Status: http.StatusServiceUnavailable, Times: 2},
	"has pages for 404s":    {HTMLForMissing: true},
	"refuses HEAD":          {NoHead: true},
}

func copeWithAnAwkwardServer(c *trial) {
	eachVariant(c, awkwardServers, func(c *trial, faults mirror.Faults) {
		c.server.Set(faults)
		m := c.client()
		m.Start()
		c.expect(m, 1)
		c.expectFetchedUnder(2.5, "reading everything")
		for _, version := range []int{3, LastVersion} {
			c.offer(version)
			c.server.Set(faults)
			c.catchUp(m, version)
			c.expectFetchedUnder(2.5, "an update")
			if requests := len(c.server.Requests()); requests > 10*ConformanceBlobs {
				c.Errorf("an update made %d requests", requests)
			}
		}
	})
}

// mirrorFailure is a fault that no retry mends, and what the error must say of it.
type mirrorFailure struct {
	faults mirror.Faults
	cause  string
}

func (f mirrorFailure) flags() []string {
	if f.cause == "stalled" {
		return []string{"--stall-timeout", "700ms"}
	}
	return nil
}

// The failures strike once the index has been read too, as when a mirror is out of step.
func passOverAFailingMirror(c *trial) {
	eachVariant(c, map[string]mirrorFailure{
		"offline":          {mirror.Faults{Offline: true}, "http://"},
		"HTML error page":  {mirror.Faults{HTML: true}, "HTML page"},
		"unknown encoding": {mirror.Faults{Encoding: "br"}, "content encoding"},
		"out of step":      {mirror.Faults{Status: http.StatusNotFound}, "not found"},
		"stalls":           {mirror.Faults{StallAfter: 100}, "stalled"},
		"trickles":         {mirror.Faults{Rate: 10}, "stalled"},
	}, func(c *trial, failure mirrorFailure) {
		second := mirror.New(c, c.Mirrors[LastVersion])
		second.Set(mirror.Faults{Status: http.StatusGone})
		m := c.fill(c.client(append(failure.flags(), "--mirror", second.URL)...))
		c.server.Reset()
		m.Sync()
		late := failure.faults
		late.Spare = c.requested()
		c.offer(LastVersion)
		for _, faults := range []mirror.Faults{failure.faults, late} {
			c.server.Set(faults)
			if result := c.tryCatchUp(m); result.Code != 1 || !strings.Contains(result.Stderr, failure.cause) || !strings.Contains(result.Stderr, c.server.URL) {
				c.Fatalf("want an error with the mirror and %q, got %+v", failure.cause, result)
			}
			c.expectUnharmed(m, 1, LastVersion)
		}
		second.Set(mirror.Faults{})
		c.catchUp(m, LastVersion)
	})
}

// The first large answer takes longer than the timeout, and must not be asked for again.
func keepToASlowLink(c *trial) {
	m := c.fill(c.client("--stall-timeout", "1s"))
	c.offer(2)
	c.server.Set(mirror.Faults{Rate: ConformanceBlobSize * 2 / 3, SlowFor: ConformanceBlobSize})
	c.catchUp(m, 2)
	c.expectFetchedUnder(0.4, "an update")
	var asked []string
	for _, request := range c.server.Requests() {
		if request.Bytes > 0 {
			asked = append(asked, request.Name+" "+request.Header.Get("Range"))
		}
	}
	if resumed := slices.IndexFunc(asked, func(request string) bool { return strings.HasSuffix(request, "-") }); resumed >= 0 {
		c.Errorf("a live transfer was broken off: %q", asked)
	}
}

func ignoreAFinalSlash(c *trial) {
	parent := mirror.New(c, filepath.Dir(c.server.Dir))
	sources := []string{parent.URL + "/mirror", parent.URL + "/mirror/"}
	m := c.client()
	for i := range sources {
		m.Source = sources[(i+c.turn)%2]
		parent.Reset()
		if m.Start(); i > 0 && len(parent.Requests()) > 0 {
			c.Errorf("the cache was taken for another source's: %q", parent.Names())
		}
		c.offer(2 + i)
		c.catchUp(m, 2+i)
		m.Unmount()
	}
}

func keepCredentialsSecret(c *trial) {
	const password = "hunter2"
	home := mirror.New(c, c.TempDir())
	home.Set(mirror.Faults{Password: password, RedirectTo: c.server.URL})
	m := c.client()
	m.Source = strings.Replace(home.URL, "//", "//reader:"+password+"@", 1)
	shown := m.Start().Stderr
	c.expect(m, 1)
	for _, request := range c.server.Requests() {
		if request.Header.Get("Authorization") != "" {
			c.Fatalf("the second host saw %v", request.Header)
		}
	}
	home.Set(mirror.Faults{Password: "changed"})
	shown += Fails(c, "401", "sync", m.Dir).Stderr + Deltafs(c, "status", m.Dir).Stdout + Deltafs(c, "status", m.Dir, "--json").Stdout
	shown += string(testenv.ReadFile(c, "/proc/self/mountinfo")) + string(testenv.ReadFile(c, fmt.Sprintf("/proc/%d/cmdline", c.status(m).PID)))
	m.Unmount()
	EditFiles(c, m.Cache, func(name string, data []byte) bool {
		shown += name + string(data)
		return false
	})
	if i := strings.Index(shown, password); i >= 0 {
		c.Errorf("the password shows in %q", shown[max(i-200, 0):i+len(password)])
	}
}

func serveOnWithAnUnusableKeyring(c *trial) {
	keyring := filepath.Join(c.TempDir(), "keyring")
	install := func(from string) { testenv.WriteFile(c, keyring, testenv.ReadFile(c, from)) }
	install(c.Keyring)
	m := c.client()
	m.Flags = append(m.Flags, "--keyring", keyring)
	c.fill(m)
	c.offer(2)
	for cause, spoil := range map[string]func(){
		"expired":    func() { install(c.ExpiredKeyring) },
		"empty":      func() { install(os.DevNull) },
		"unreadable": func() { testenv.Check(c, os.Remove(keyring)) },
	} {
		spoil()
		m.Unmount()
		m.Start()
		Fails(c, cause, "sync", m.Dir)
		if c.expect(m, 1); !strings.Contains(c.status(m).LastError, cause) {
			c.Errorf("the status does not say %q: %+v", cause, c.status(m))
		}
	}
	install(c.Keyring)
	c.catchUp(m, 2)
}

func followUnasked(c *trial) {
	m := c.fill(c.client("--interval", "100ms"))
	c.server.Set(mirror.Faults{Status: http.StatusForbidden})
	c.offer(2)
	testenv.Eventually(c, "the failure to show", func() bool { return strings.Contains(c.status(m).LastError, "403") })
	if text := Deltafs(c, "status", m.Dir).Stdout; !strings.Contains(text, "403") || !strings.Contains(text, " old") {
		c.Errorf("status must give the age and the error:\n%s", text)
	}
	c.expect(m, 1)
	c.server.Set(mirror.Faults{})
	testenv.Eventually(c, "the update", func() bool { return c.mounted(m) == 2 && c.status(m).LastError == "" })
	c.expect(m, 2)
}
