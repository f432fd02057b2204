// Package mirror serves a directory on loopback for tests. It logs what it
// sends, and can misbehave as real mirrors, proxies and networks do.
package mirror

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// Request is one entry of the log.
type Request struct {
	Method string
	// Name is the unescaped path below the directory.
	Name   string
	Header http.Header
	Status int
	// Bytes counts the body of a successful answer, as it is handed to the network.
	Bytes int64
}

// Server is a mirror that lasts until its test ends.
type Server struct {
	// URL has no final slash.
	URL string
	Dir string

	server   *httptest.Server
	closed   chan struct{}
	inFlight atomic.Int64

	mu     sync.Mutex
	faults Faults
	struck int
	log    []*Request
}

// New serves dir, without faults.
func New(t testing.TB, dir string) *Server {
	t.Helper()
	s := &Server{Dir: dir, closed: make(chan struct{})}
	s.server = httptest.NewServer(http.HandlerFunc(s.handle))
	s.URL = s.server.URL
	t.Cleanup(func() {
		close(s.closed)
		s.server.CloseClientConnections()
		s.server.Close()
	})
	return s
}

// Set replaces the faults. The zero value mends the server.
func (s *Server) Set(faults Faults) {
	s.mu.Lock()
	s.faults, s.struck = faults, 0
	s.mu.Unlock()
	if faults.Offline && faults.Match == "" {
		s.server.CloseClientConnections()
	}
}

// Requests returns the log since the last Reset.
func (s *Server) Requests() []Request {
	s.mu.Lock()
	defer s.mu.Unlock()
	var log []Request
	for _, request := range s.log {
		log = append(log, *request)
	}
	return log
}

// Names returns, sorted and once each, the files of which content was sent.
func (s *Server) Names() []string {
	var names []string
	for _, request := range s.Requests() {
		if request.Bytes > 0 {
			names = append(names, request.Name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// Bytes returns how much content was sent of the files that match any of the
// patterns, as in [Faults.Match], or of all files.
func (s *Server) Bytes(patterns ...string) int64 {
	var total int64
	for _, request := range s.Requests() {
		if len(patterns) == 0 || slices.ContainsFunc(patterns, func(p string) bool { return matches(p, request.Name) }) {
			total += request.Bytes
		}
	}
	return total
}

// Reset empties the log.
func (s *Server) Reset() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.log = nil
}

func matches(pattern, name string) bool {
	whole, _ := path.Match(pattern, name)
	base, _ := path.Match(pattern, path.Base(name))
	return pattern == "" || whole || base
}

// admit logs a request and returns the faults that strike it.
func (s *Server) admit(r *http.Request, name string) (*Request, Faults) {
	entry := &Request{Method: r.Method, Name: name, Header: r.Header.Clone()}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.log = append(s.log, entry)
	if !matches(s.faults.Match, entry.Name) || slices.Contains(s.faults.Spare, entry.Name) || (s.faults.Times > 0 && s.struck >= s.faults.Times) {
		return entry, Faults{}
	}
	s.struck++
	return entry, s.faults
}

func (s *Server) handle(w http.ResponseWriter, r *http.Request) {
	s.Relay(w, r, strings.TrimPrefix(path.Clean(r.URL.Path), "/"), nil)
}

// Relay logs a request for the named file and applies the faults, as for one of the
// server's own. If host is not nil, the file comes from there and not from Dir.
func (s *Server) Relay(w http.ResponseWriter, r *http.Request, name string, host http.Handler) {
	entry, faults := s.admit(r, name)
	out := &faultyWriter{ResponseWriter: w, server: s, request: r, entry: entry, faults: faults}
	if faults.MaxInFlight > 0 {
		if s.inFlight.Add(1) > int64(faults.MaxInFlight) {
			s.inFlight.Add(-1)
			out.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		defer s.inFlight.Add(-1)
	}
	if faults.Before != nil {
		faults.Before(*entry)
	}
	out.pause(faults.Latency)
	if faults.intercept(out, r) {
		return
	}
	if host != nil {
		host.ServeHTTP(out, r)
		return
	}
	file, err := os.Open(filepath.Join(s.Dir, entry.Name))
	if err != nil {
		faults.notFound(out, r)
		return
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil || info.IsDir() {
		faults.notFound(out, r)
		return
	}
	var content io.ReadSeeker = file
	if faults.Encoding != "" {
		w.Header().Set("Content-Encoding", faults.Encoding)
		content = bytes.NewReader(gzipped(file))
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("ETag", fmt.Sprintf(`"%x-%x"`, info.ModTime().UnixNano(), info.Size()))
	faults.bendRange(r, info.Size())
	http.ServeContent(out, r, "", info.ModTime(), content)
}
