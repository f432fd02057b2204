package mirrors

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/deltafs/deltafs/delta/serve"
	"github.com/deltafs/deltafs/fetch"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func noiseOf(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func TestManualsCachesSaveTrafficAndOpenNothing(t *testing.T) {
	const object, slice = "a.deltapack/0123456789abcdef0123456789abcdef.pack", 512 << 10
	for page, recipe := range map[string]string{"mirrors.md": "cache", "fleets.md": "fleet"} {
		t.Run(recipe, func(t *testing.T) {
			t.Parallel()
			dir, content := t.TempDir(), noiseOf(1, 5*slice)
			origin, originURL := logged(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if _, password, _ := r.BasicAuth(); password == "right" {
					serve.Handler(dir).ServeHTTP(w, r)
				} else {
					w.WriteHeader(http.StatusUnauthorized)
				}
			}))
			cache := startNginx(t, fromManual(t, page, recipe, "http://ORIGIN:8080", originURL))
			as := func(user string) *fetch.Client {
				client, err := fetch.New([]string{"http://" + user + cache}, fetch.Options{})
				testenv.Check(t, err)
				t.Cleanup(client.Close)
				return client
			}
			for name, data := range map[string][]byte{object: content, "sha512sum.txt": content[:slice+1]} {
				if _, err := as("u:right@").Size(t.Context(), name); !errors.Is(err, fetch.ErrNotFound) {
					t.Errorf("%s before it is there: %v", name, err)
				}
				testenv.WriteFile(t, filepath.Join(dir, name), data)
				origin.Reset()
				got := make([]byte, 1)
				for range 2 {
					testenv.Check(t, as("u:right@").ReadAt(t.Context(), name, got, slice, nil))
				}
				if got[0] != data[slice] || origin.Bytes() > slice {
					t.Errorf("two reads of a byte of %s cost the origin %d", name, origin.Bytes())
				}
				if whole, err := as("u:right@").Get(t.Context(), name, 5*slice, nil); !bytes.Equal(whole, data) {
					t.Errorf("all of %s: %d bytes, %v", name, len(whole), err)
				}
				for _, user := range []string{"", "u:wrong@"} {
					if err := as(user).ReadAt(t.Context(), name, got, slice, nil); !errors.Is(err, fetch.ErrRefused) {
						t.Errorf("%s as %q: %v", name, user, err)
					}
				}
			}
		})
	}
}

func TestImageWithoutHashesIsFollowedThroughARedirector(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	hosts := []*mirror.Server{mirror.New(t, t.TempDir()), mirror.New(t, t.TempDir())}
	var turn atomic.Int64
	redirector := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, hosts[turn.Load()%2].URL+r.URL.Path, http.StatusFound)
	}))
	defer redirector.Close()
	upload := func(version byte) string {
		tree := WriteTree(t, Files{"a": string(noiseOf(version, 1<<20)), "b": fmt.Sprint(version)})
		image := Squashed(t, tree, "-comp gzip")
		for i, host := range hosts {
			path := filepath.Join(host.Dir, "a.sqfs")
			testenv.WriteFile(t, path, image)
			testenv.Run(t, "touch", "-d", fmt.Sprint("@", 1000*int(version)+i), path)
		}
		return tree
	}
	tree := upload(1)
	m := MountSource(t, redirector.URL+"/a.sqfs", "--no-verify", "--lazy")
	turn.Add(1)
	ExpectSameContent(t, m.Dir, tree)
	if said := Deltafs(t, "sync", m.Dir).Stdout; strings.Contains(said, "->") {
		t.Errorf("an equal image on another host is a new version: %s", said)
	}
	tree = upload(2)
	m.Sync()
	ExpectSameContent(t, m.Dir, tree)
}
