package serve

import (
	"bytes"
	"context"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestOnlyWhatEverybodyMayReadIsServed(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"open", "unlisted/file", "key", "group", "denied", "closed/sub/file", "barred/file", ".git/config", ".slicesync/key.slicesync", ".slicesync/open.slicesync"} {
		testenv.WriteFile(t, filepath.Join(dir, name), []byte("content"))
	}
	for name, mode := range map[string]os.FileMode{"key": 0o600, "group": 0o604, "closed": 0o750, "unlisted": 0o711} {
		testenv.Check(t, os.Chmod(filepath.Join(dir, name), mode))
	}
	testenv.Run(t, "setfacl", "-m", "u:65534:-", filepath.Join(dir, "denied"), filepath.Join(dir, "barred"))
	for link, target := range map[string]string{"to-key": "key", "to-sub": "closed/sub", "to-git": ".git/config", "to-open": "open"} {
		testenv.Check(t, os.Symlink(target, filepath.Join(dir, link)))
	}
	handler := Handler(dir)
	for want, names := range map[int][]string{
		http.StatusOK:        {"open", "to-open", "unlisted/file", ".slicesync/open.slicesync", ".slicesync"},
		http.StatusForbidden: {"key", "group", "denied", "to-key", ".slicesync/key.slicesync"},
		http.StatusNotFound:  {"closed/sub/file", "barred/file", "to-sub/file", "to-git"},
	} {
		for _, name := range names {
			if got := ask(handler, http.MethodGet, "/"+name).Code; got != want {
				t.Errorf("%s: got %d, want %d", name, got, want)
			}
		}
	}
	testenv.Check(t, Check(dir))
	testenv.Check(t, os.Chmod(dir, 0o700))
	if err := Check(dir); err == nil || ask(handler, http.MethodGet, "/open").Code != http.StatusNotFound {
		t.Errorf("a closed mirror is served: %v", err)
	}
}

func TestNoErrorIsCached(t *testing.T) {
	dir := t.TempDir()
	testenv.WriteFile(t, filepath.Join(dir, "a-1-2.sqdelta"), []byte("content"))
	for header, value := range map[string]string{"If-Match": `"other"`, "Range": "bytes=99-", "If-Unmodified-Since": "Sun, 06 Nov 1994 08:49:37 GMT"} {
		answer := ask(Handler(dir), http.MethodGet, "/a-1-2.sqdelta", header, value)
		if got := answer.Header().Get("Cache-Control"); answer.Code < http.StatusBadRequest || got != "no-store" {
			t.Errorf("with %s: %d, %q", header, answer.Code, got)
		}
	}
}

func TestZsyncGetsSeveralRangesAtOnce(t *testing.T) {
	dir, work, data := t.TempDir(), t.TempDir(), make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	testenv.WriteFile(t, filepath.Join(work, "old"), data)
	data[100_000]++
	data[700_000]++
	testenv.WriteFile(t, filepath.Join(dir, "file"), data)
	testenv.Run(t, "zsyncmake", "-u", "file", "-o", filepath.Join(dir, "file.zsync"), filepath.Join(dir, "file"))
	// When zsync cannot read an answer, it asks again for ever.
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var asked atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.Header.Get("Range"), ",") && asked.Add(1) > 1 {
			stop()
		}
		Handler(dir).ServeHTTP(w, r)
	}))
	defer server.Close()
	zsync := exec.CommandContext(ctx, testenv.Tool(t, "zsync"), "-i", "old", "-o", "new", server.URL+"/file.zsync")
	zsync.Dir, zsync.Env = work, []string{}
	if out, err := zsync.CombinedOutput(); err != nil || asked.Load() != 1 || !bytes.Equal(testenv.ReadFile(t, filepath.Join(work, "new")), data) {
		t.Errorf("after %d requests for several ranges: %v: %s", asked.Load(), err, out)
	}
}
