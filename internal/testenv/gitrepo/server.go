package gitrepo

import (
	"bytes"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/cgi"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// Server is git http-backend on loopback, for one repository.
type Server struct {
	// URL ends with /repo.git. The repository also answers at /repo.
	URL string
	// Sent counts the bytes of the answers, and Packs the requests for a pack.
	Sent, Packs atomic.Int64

	intercept atomic.Pointer[Interceptor]
}

// Interceptor answers a request in the place of git, which it may call.
type Interceptor func(w http.ResponseWriter, r *http.Request, git http.Handler)

// Serve serves the repository at gitDir, in version 0 or 2 of the protocol.
func Serve(t testing.TB, gitDir string, protocol int) *Server {
	t.Helper()
	backend := &cgi.Handler{
		Path: testenv.Tool(t, "git"), Args: []string{"-c", "safe.directory=*", "http-backend"}, Stderr: io.Discard, Logger: log.New(io.Discard, "", 0),
		Env: append(Env(), "GIT_PROJECT_ROOT="+gitDir, "GIT_HTTP_EXPORT_ALL=1"),
	}
	git := http.NewServeMux()
	for _, prefix := range []string{"/repo.git", "/repo"} {
		git.Handle(prefix+"/", http.StripPrefix(prefix, backend))
	}
	s := new(Server)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if protocol == 0 {
			r.Header.Del("Git-Protocol")
		}
		body, _ := io.ReadAll(r.Body)
		if r.Body = io.NopCloser(bytes.NewReader(body)); bytes.Contains(body, []byte("0009done\n")) {
			s.Packs.Add(1)
		}
		w = countingWriter{w, &s.Sent}
		if intercept := s.intercept.Load(); intercept != nil && *intercept != nil {
			(*intercept)(w, r, git)
		} else {
			git.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	s.URL = server.URL + "/repo.git"
	return s
}

// Serve serves r in version 0 or 2 of the protocol.
func (r *Repo) Serve(protocol int) *Server {
	r.t.Helper()
	return Serve(r.t, filepath.Join(r.Dir, ".git"), protocol)
}

// Intercept passes later requests to intercept, or with nil to git again.
func (s *Server) Intercept(intercept Interceptor) { s.intercept.Store(&intercept) }

// EditPacks has send answer each request for a pack, given what git answers.
func (s *Server) EditPacks(send func(w http.ResponseWriter, r *http.Request, answer []byte)) {
	s.Intercept(func(w http.ResponseWriter, r *http.Request, git http.Handler) {
		recorded := httptest.NewRecorder()
		git.ServeHTTP(recorded, r)
		w.Header().Set("Content-Type", recorded.Header().Get("Content-Type"))
		if w.WriteHeader(recorded.Code); bytes.Contains(recorded.Body.Bytes(), []byte("\x01PACK")) {
			send(w, r, recorded.Body.Bytes())
		} else {
			_, _ = recorded.Body.WriteTo(w)
		}
	})
}

type countingWriter struct {
	http.ResponseWriter
	count *atomic.Int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	w.count.Add(int64(len(p)))
	defer w.ResponseWriter.(http.Flusher).Flush()
	return w.ResponseWriter.Write(p)
}

// Daemon serves r by git daemon on loopback, and returns its git:// URL.
func (r *Repo) Daemon() string {
	r.t.Helper()
	git := testenv.Tool(r.t, "git")
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	testenv.Check(r.t, err)
	var serving sync.WaitGroup
	r.t.Cleanup(func() {
		_ = listener.Close()
		serving.Wait()
	})
	serving.Go(func() {
		for conn, err := listener.AcceptTCP(); err == nil; conn, err = listener.AcceptTCP() {
			socket, _ := conn.File()
			_ = conn.Close()
			cmd := exec.CommandContext(r.t.Context(), git, "daemon", "--inetd", "--export-all", "--log-destination=none", r.Dir+"/.git")
			cmd.Env, cmd.Stdin, cmd.Stdout = Env(), socket, socket
			serving.Go(func() { _, _ = cmd.Run(), socket.Close() })
		}
	})
	return "git://" + listener.Addr().String() + r.Dir + "/.git"
}

// SSH returns a program that stands in for ssh. It runs the command on this machine, in
// dir, and appends its arguments to the file of its own name with ".log".
func SSH(t testing.TB, dir string, protocol int) string {
	t.Helper()
	program := filepath.Join(t.TempDir(), "ssh")
	script := []string{"#!/bin/sh", `echo "$@" >>"$0.log"`, "cd '" + dir + "'", "for command; do :; done"}
	if protocol == 0 {
		script = append(script, "unset GIT_PROTOCOL")
	}
	testenv.WriteFile(t, program+".sh", []byte(strings.Join(append(script, `exec sh -c "$command"`), "\n")))
	// A program that this process had open for writing could be busy when it is run.
	testenv.Run(t, "install", "-m", "755", program+".sh", program)
	return program
}
