package keeper

import (
	"io"
	"log/slog"
	"log/syslog"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/journal"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

const (
	maxQueuedLines = 1000
	flushTimeout   = 2 * time.Second
)

// reporter writes the log, and shows the command that waits for a change what its
// server says. A log that is stuck loses lines, and holds up no mount.
type reporter struct {
	lines chan func()
	write func(control.Notice)

	mu      sync.Mutex
	watcher func(control.Reply)
}

func newReporter(write func(control.Notice)) *reporter {
	r := &reporter{lines: make(chan func(), maxQueuedLines), write: write}
	go func() {
		for write := range r.lines {
			write()
		}
	}()
	return r
}

// watch replaces the watcher. There is none after nil.
func (r *reporter) watch(watcher func(control.Reply)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.watcher = watcher
}

func (r *reporter) report(event control.Reply) {
	if event.Notice != nil {
		r.enqueue(func() { r.write(*event.Notice) })
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.watcher != nil && !event.LogOnly {
		r.watcher(event)
	}
}

func (r *reporter) log(level slog.Level, text string) {
	if text != "" {
		r.report(control.Reply{Notice: &control.Notice{Level: level, Text: textfile.Printable(text)}, LogOnly: true})
	}
}

func (r *reporter) enqueue(write func()) {
	select {
	case r.lines <- write:
	default:
	}
}

// flush waits a while for the lines so far to be written.
func (r *reporter) flush() {
	written := make(chan struct{})
	r.enqueue(func() { close(written) })
	select {
	case <-written:
	case <-time.After(flushTimeout):
	}
}

// systemLog writes to the journal, or else to syslog. It looks for them each time,
// since a mount from fstab starts before either.
func systemLog(n control.Notice) {
	n.Text = textfile.WithoutCredentials(n.Text)
	priority := syslog.LOG_INFO
	switch {
	case n.Level >= slog.LevelError:
		priority = syslog.LOG_ERR
	case n.Level >= slog.LevelWarn:
		priority = syslog.LOG_WARNING
	}
	if journal.Send(n.Text, journal.Priority(priority), map[string]string{"SYSLOG_IDENTIFIER": "deltafs"}) == nil {
		return
	}
	if w, err := syslog.New(syslog.LOG_DAEMON|priority, "deltafs"); err == nil {
		_, _ = io.WriteString(w, n.Text)
		_ = w.Close()
	}
}
