// Package serve publishes a mirror's directory over HTTP, with the ranges,
// validators and cache headers that clients and CDNs rely on.
package serve

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"path"
	"strings"
	"syscall"
	"time"

	"github.com/deltafs/deltafs/internal/base/cachecontrol"
)

const (
	shutdownGrace = 3 * time.Second
	dumpDir       = ".slicesync"
)

// Handler serves the regular files below dir that everybody may read. It lists no
// directory, follows no link that leads outside, and hides dot files, apart from
// slicesync's dumps and those that an index names.
func Handler(dir string) http.Handler {
	indexes := &indexes{dir: dir}
	return http.HandlerFunc(func(plain http.ResponseWriter, r *http.Request) {
		w := responseWriter{plain}
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			w.Header().Set("Allow", "GET, HEAD")
			http.Error(w, "only GET and HEAD are allowed", http.StatusMethodNotAllowed)
			return
		}
		name := strings.TrimPrefix(path.Clean("/"+r.URL.Path), "/")
		file, info, err := indexes.open(name)
		if err != nil {
			http.Error(w, http.StatusText(statusOf(err)), statusOf(err))
			return
		}
		defer file.Close()
		w.Header().Set("Cache-Control", indexes.cacheControl(name))
		switch {
		case info.Mode().IsRegular():
			w.Header().Set("Content-Type", cachecontrol.ContentType(name))
			w.Header().Set("X-Content-Type-Options", "nosniff")
			w.Header().Set("ETag", fmt.Sprintf(`"%x-%x"`, info.ModTime().UnixNano(), info.Size()))
			http.ServeContent(w, r, "", info.ModTime(), file)
		case info.IsDir() && path.Base(name) == dumpDir:
			// slicesync's own client finds the dumps by asking for their directory.
		default:
			http.Error(w, http.StatusText(http.StatusNotFound), http.StatusNotFound)
		}
	})
}

func statusOf(err error) int {
	switch {
	case errors.Is(err, fs.ErrPermission):
		return http.StatusForbidden
	case errors.Is(err, syscall.EIO), errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE):
		return http.StatusServiceUnavailable
	}
	return http.StatusNotFound
}

// Run serves until ctx ends, and then gives transfers a moment to finish.
func Run(ctx context.Context, listener net.Listener, handler http.Handler) error {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 32 << 10}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	if server.Shutdown(grace) != nil {
		return server.Close()
	}
	return nil
}
