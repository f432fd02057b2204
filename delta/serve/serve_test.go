package serve

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/deltafs/deltafs/internal/base/cachecontrol"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

func ask(handler http.Handler, method, target string, header ...string) *httptest.ResponseRecorder {
	request, answer := httptest.NewRequest(method, target, nil), httptest.NewRecorder()
	if header != nil {
		request.Header.Set(header[0], header[1])
	}
	handler.ServeHTTP(answer, request)
	return answer
}

func TestRangesValidatorsAndCacheHeaders(t *testing.T) {
	dir := t.TempDir()
	index := sumfile.New()
	index.History["a"], index.Sums["a-1.sqfs"] = []string{"0", "1"}, sumfile.Sum{}
	text, err := index.Marshal(t.Context(), nil)
	testenv.Check(t, err)
	testenv.WriteFile(t, filepath.Join(dir, sumfile.Name), text)
	handler := Handler(dir)
	for name, want := range map[string]string{
		"a-1.sqfs":      cachecontrol.Forever,
		"a-0-1.sqdelta": cachecontrol.Forever,
		"a.deltapack/0123456789abcdef0123456789abcdef.pack": cachecontrol.Forever,
		"a.deltapack/notes.txt":                             cachecontrol.Revalidate,
		"deltafs-keys.asc":                                  cachecontrol.Revalidate,
		"a-latest.sqfs":                                     cachecontrol.Revalidate,
		"sub/a-1.sqfs":                                      cachecontrol.Revalidate,
		"sub/sha512sum.txt":                                 cachecontrol.Revalidate,
		"sub/index.html":                                    cachecontrol.Revalidate,
		".slicesync/a-1.sqfs.slicesync":                     cachecontrol.Revalidate,
	} {
		testenv.WriteFile(t, filepath.Join(dir, name), []byte("0123456789"))
		part := ask(handler, http.MethodGet, "/"+name, "Range", "bytes=2-4")
		if part.Code != http.StatusPartialContent || part.Body.String() != "234" || part.Header().Get("Cache-Control") != want {
			t.Errorf("%s: %d %q %v", name, part.Code, part.Body, part.Header())
		}
		if again := ask(handler, http.MethodGet, "/"+name, "If-None-Match", part.Header().Get("ETag")); again.Code != http.StatusNotModified {
			t.Errorf("%s: revalidation gave %d", name, again.Code)
		}
	}
}

func TestNothingButTheMirrorsFilesIsServed(t *testing.T) {
	outside := t.TempDir()
	dir := filepath.Join(outside, "mirror")
	for _, name := range []string{"secret", "mirror/file", "mirror/.deltafs-tmp-1", "mirror/sub/.git/config"} {
		testenv.WriteFile(t, filepath.Join(outside, name), []byte("content"))
	}
	for link, target := range map[string]string{"up": "..", "absolute": filepath.Join(outside, "secret"), "alias": "file"} {
		testenv.Check(t, os.Symlink(target, filepath.Join(dir, link)))
	}
	testenv.Check(t, syscall.Mkfifo(filepath.Join(dir, "pipe"), 0o644))
	handler := Handler(dir)
	for _, target := range []string{"/", "/sub/", "/../secret", "/%2e%2e/secret", "/up/secret", "/absolute", "/pipe", "/.deltafs-tmp-1", "/sub/.git/config", "/a%00"} {
		if answer := ask(handler, http.MethodGet, target); answer.Code != http.StatusNotFound || answer.Header().Get("Cache-Control") != "no-store" {
			t.Errorf("%s: %d %v", target, answer.Code, answer.Header())
		}
	}
	if get, put := ask(handler, http.MethodGet, "/alias"), ask(handler, http.MethodPut, "/file"); get.Body.String() != "content" || put.Code != http.StatusMethodNotAllowed {
		t.Errorf("a link inside gave %d, and PUT %d", get.Code, put.Code)
	}
}
