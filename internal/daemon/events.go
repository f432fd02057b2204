package daemon

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/daemon/control"
)

const progressSpacing = 100 * time.Millisecond

// events passes the log and the progress of transfers to the commands that wait.
type events struct {
	log func(control.Notice)

	mu           sync.Mutex
	watchers     map[*func(control.Reply)]struct{}
	lastProgress time.Time
}

func newEvents(log func(control.Notice)) *events {
	return &events{log: log, watchers: map[*func(control.Reply)]struct{}{}}
}

// watch has each event sent to watcher until stop is called.
func (e *events) watch(watcher func(control.Reply)) (stop func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.watchers[&watcher] = struct{}{}
	return func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		delete(e.watchers, &watcher)
	}
}

// record logs what a waiting command reports in its own words.
func (e *events) record(level slog.Level, text string) {
	e.log(control.Notice{Level: level, Text: textfile.Printable(text)})
}

func (e *events) notice(n control.Notice) {
	e.log(n)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.broadcast(control.Reply{Notice: &n})
}

func (e *events) progress(name string, done, total int64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(e.watchers) > 0 && time.Since(e.lastProgress) >= progressSpacing {
		e.lastProgress = time.Now()
		e.broadcast(control.Reply{Progress: &control.Progress{Name: name, Done: done, Total: total}})
	}
}

func (e *events) broadcast(reply control.Reply) {
	for watcher := range e.watchers {
		(*watcher)(reply)
	}
}

// NewLogger returns a logger that hands each message from Info up to write, as one
// printable line.
func NewLogger(write func(control.Notice)) *slog.Logger { return slog.New(lineHandler{write: write}) }

type lineHandler struct {
	write  func(control.Notice)
	suffix string
}

func (lineHandler) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }

func (h lineHandler) WithGroup(string) slog.Handler { return h }

func (h lineHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	for _, attr := range attrs {
		h.suffix += " " + attr.String()
	}
	return h
}

func (h lineHandler) Handle(_ context.Context, record slog.Record) error {
	parts := []string{record.Message + h.suffix}
	record.Attrs(func(attr slog.Attr) bool {
		parts = append(parts, attr.String())
		return true
	})
	h.write(control.Notice{Level: record.Level, Text: textfile.Printable(strings.Join(parts, " "))})
	return nil
}
