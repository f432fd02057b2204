package mirror

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
)

// Cache is a web cache in front of a directory. What it has seen, a missing file
// included, it remembers for ever.
type Cache struct {
	// URL has no final slash.
	URL string

	dir     string
	obliges bool

	mu   sync.Mutex
	held map[string][]byte
}

// NewCache returns a cache of dir. One that obliges replaces its copy when a request
// says no-cache, as squid does. One that does not is nginx with its defaults.
func NewCache(t testing.TB, dir string, obliges bool) *Cache {
	t.Helper()
	c := &Cache{dir: dir, obliges: obliges, held: map[string][]byte{}}
	server := httptest.NewServer(http.HandlerFunc(c.handle))
	t.Cleanup(server.Close)
	c.URL = server.URL
	return c
}

// Hold gives the cache a copy of a file. Nil stands for the answer that it is missing.
func (c *Cache) Hold(name string, data []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.held["/"+name+"?"] = data
}

func (c *Cache) handle(w http.ResponseWriter, r *http.Request) {
	key := r.URL.Path + "?" + r.URL.RawQuery
	c.mu.Lock()
	data, held := c.held[key]
	if !held || c.obliges && strings.Contains(r.Header.Get("Cache-Control"), "no-cache") {
		var err error
		if data, err = os.ReadFile(filepath.Join(c.dir, filepath.Clean(r.URL.Path))); err != nil {
			data = nil
		}
		c.held[key] = data
	}
	c.mu.Unlock()
	if data == nil {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("ETag", fmt.Sprintf(`"%x"`, sha256.Sum256(data)))
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
}
