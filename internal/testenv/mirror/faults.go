package mirror

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"time"
)

// Faults says how a server misbehaves. They combine where that makes sense.
type Faults struct {
	// Match limits the faults to files whose name, or its last element, matches
	// this path.Match pattern.
	Match string
	// Spare lists files that the faults leave alone.
	Spare []string
	// Times limits the faults to that many requests.
	Times int
	// Before runs before each answer. It may block, or change the directory.
	Before func(Request)

	// Offline drops every connection without an answer.
	Offline bool
	// Latency delays each answer.
	Latency time.Duration
	// Status replaces each answer with this error.
	Status int
	// RetryAfter is that header's value in such an error.
	RetryAfter string
	// MaxInFlight answers 503 to more requests at once, as nginx's limit_conn does.
	MaxInFlight int
	// ForbidMissing answers 403 for a missing file, as object stores do.
	ForbidMissing bool
	// RedirectTo sends clients to the same path below this URL.
	RedirectTo string
	// Password demands basic authentication, with any user.
	Password string
	// HTML answers every request with a web page and status 200, and HTMLForMissing
	// those for missing files.
	HTML, HTMLForMissing bool
	// NoHead refuses HEAD requests.
	NoHead bool

	// IgnoreRange sends the whole file, and RejectRange status 416.
	IgnoreRange, RejectRange bool
	// CapRange shortens ranges to this many bytes, and says so.
	CapRange int64
	// ShiftRange starts ranges this many bytes late, or early if negative, and says so.
	ShiftRange int64
	// GarbleRange sends a Content-Range header that makes no sense.
	GarbleRange bool
	// Encoding compresses with gzip whatever the client accepts, and gives that
	// this name. Ranges count encoded bytes, as on an object store.
	Encoding string

	// Corrupt inverts every byte of a body.
	Corrupt bool
	// CutAfter breaks the connection after that many bytes of a body.
	CutAfter int64
	// StallAfter falls silent after that many bytes of a body.
	StallAfter int64
	// Rate slows each body to that many bytes a second; with SlowFor, only so many of its bytes.
	Rate, SlowFor int64
}

const forever = time.Hour

// intercept answers in place of the file, if a fault says so.
func (f Faults) intercept(w http.ResponseWriter, r *http.Request) bool {
	_, password, _ := r.BasicAuth()
	switch {
	case f.Offline:
		panic(http.ErrAbortHandler)
	case f.Password != "" && password != f.Password:
		w.WriteHeader(http.StatusUnauthorized)
	case f.Status != 0:
		if f.RetryAfter != "" {
			w.Header().Set("Retry-After", f.RetryAfter)
		}
		w.WriteHeader(f.Status)
	case f.RedirectTo != "":
		http.Redirect(w, r, f.RedirectTo+r.URL.EscapedPath(), http.StatusFound)
	case f.HTML:
		writePage(w)
	case f.NoHead && r.Method == http.MethodHead:
		w.WriteHeader(http.StatusMethodNotAllowed)
	case f.RejectRange && r.Header.Get("Range") != "":
		w.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
	default:
		return false
	}
	return true
}

func (f Faults) notFound(w http.ResponseWriter, r *http.Request) {
	switch {
	case f.HTMLForMissing:
		writePage(w)
	case f.ForbidMissing:
		w.WriteHeader(http.StatusForbidden)
	default:
		http.NotFound(w, r)
	}
}

func writePage(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_, _ = io.WriteString(w, "<!DOCTYPE html>\n<html><body><h1>Something went wrong</h1></body></html>\n")
}

func (f Faults) bendRange(r *http.Request, size int64) {
	first, last := int64(0), size-1
	if n, _ := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last); n == 0 {
		return
	}
	if f.CapRange > 0 {
		last = min(last, first+f.CapRange-1)
	}
	if f.IgnoreRange {
		r.Header.Del("Range")
	} else if f.CapRange > 0 || f.ShiftRange != 0 {
		r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", first+f.ShiftRange, last+max(f.ShiftRange, 0)))
	}
}

func gzipped(r io.Reader) []byte {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = io.Copy(w, r)
	_ = w.Close()
	return out.Bytes()
}

// faultyWriter logs an answer and applies the faults of its body.
type faultyWriter struct {
	http.ResponseWriter
	server  *Server
	request *http.Request
	entry   *Request
	faults  Faults
}

func (w *faultyWriter) WriteHeader(status int) {
	if w.faults.GarbleRange && status == http.StatusPartialContent {
		w.Header().Set("Content-Range", "bytes 9-1/x")
	}
	w.server.mu.Lock()
	w.entry.Status = status
	w.server.mu.Unlock()
	w.ResponseWriter.WriteHeader(status)
}

func (w *faultyWriter) Write(p []byte) (int, error) {
	if w.entry.Status == 0 {
		w.WriteHeader(http.StatusOK)
	}
	if w.entry.Status >= http.StatusMultipleChoices {
		return w.ResponseWriter.Write(p)
	}
	for rest := p; len(rest) > 0; {
		n, err := w.writeSome(rest)
		if err != nil {
			return len(p) - len(rest), err
		}
		rest = rest[n:]
	}
	return len(p), nil
}

func (w *faultyWriter) writeSome(p []byte) (int, error) {
	f := w.faults
	if stop := max(f.CutAfter, f.StallAfter); stop > 0 {
		if w.entry.Bytes == stop {
			if w.flush(); f.StallAfter > 0 {
				w.pause(forever)
			}
			panic(http.ErrAbortHandler)
		}
		p = p[:min(int64(len(p)), stop-w.entry.Bytes)]
	}
	if f.Rate > 0 && (f.SlowFor == 0 || w.entry.Bytes < f.SlowFor) {
		p = p[:min(int64(len(p)), f.Rate/50+1)]
		w.flush()
		w.pause(time.Duration(len(p)) * time.Second / time.Duration(f.Rate))
	}
	if f.Corrupt {
		p = bytes.Clone(p)
		for i := range p {
			p[i] ^= 0xff
		}
	}
	w.server.mu.Lock()
	w.entry.Bytes += int64(len(p))
	w.server.mu.Unlock()
	return w.ResponseWriter.Write(p)
}

func (w *faultyWriter) flush() { _ = http.NewResponseController(w.ResponseWriter).Flush() }

// pause waits, and abandons the answer if the client or the test does.
func (w *faultyWriter) pause(d time.Duration) {
	if d == 0 {
		return
	}
	select {
	case <-time.After(d):
		return
	case <-w.request.Context().Done():
	case <-w.server.closed:
	}
	panic(http.ErrAbortHandler)
}
