package daemon

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

const progressSpacing = 100 * time.Millisecond

// events passes the log to the keeper. The commands that wait get it too, and the progress
// of transfers.
type events struct {
	toKeeper func(control.Reply)

	mu           sync.Mutex
	watchers     []*func(control.Reply)
	lastProgress time.Time
}

// watch has each event sent to watcher until stop is called.
func (e *events) watch(watcher func(control.Reply)) (stop func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.watchers = append(e.watchers, &watcher)
	return func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.watchers = slices.DeleteFunc(e.watchers, func(other *func(control.Reply)) bool { return other == &watcher })
	}
}

// record logs what a waiting command reports in its own words.
func (e *events) record(level slog.Level, text string) {
	e.toKeeper(control.Reply{Notice: &control.Notice{Level: level, Text: textfile.Printable(text)}, LogOnly: true})
}

func (e *events) notice(n control.Notice) {
	e.toKeeper(control.Reply{Notice: &n})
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
	for _, watcher := range e.watchers {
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
