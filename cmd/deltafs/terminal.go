package main

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/deltafs/deltafs/daemon"
	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/internal/base/rawpath"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// terminal shows notices on standard error, and a progress bar if that is a terminal.
var terminal display

// minBarBytes keeps small files from flashing a bar each.
const minBarBytes = 256 << 10

type display struct {
	mu  sync.Mutex
	bar *progressbar.ProgressBar
	// name, done and total are what the bar showed last, at the time updated.
	name        string
	done, total int64
	updated     time.Time
}

func (d *display) logger() *slog.Logger { return daemon.NewLogger(d.notice) }

func (d *display) show(reply control.Reply) {
	if reply.Notice != nil {
		d.notice(*reply.Notice)
	}
	if p := reply.Progress; p != nil {
		d.progress(p.Name, p.Done, p.Total)
	} else if reply.Result != nil {
		d.endProgress()
	}
}

func (d *display) notice(n control.Notice) {
	d.endProgress()
	prefix := "deltafs: "
	if n.Level == slog.LevelWarn {
		prefix += "warning: "
	}
	fmt.Fprintln(os.Stderr, prefix+textfile.WithoutCredentials(n.Text))
}

func (d *display) progress(name string, done, total int64) {
	if max(done, total) < minBarBytes || !onTerminal() {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	// Transfers overlap, with each other and with a step as a whole. The first keeps the bar while it moves.
	if d.bar != nil && d.name != name && d.done != d.total && time.Since(d.updated) < time.Second {
		return
	}
	if d.bar == nil || d.name != name || d.total != total {
		d.clearBar()
		d.bar = progressbar.NewOptions64(total,
			progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription(textfile.Printable(name)),
			progressbar.OptionShowBytes(true), progressbar.OptionShowCount(), progressbar.OptionSetWidth(15),
			progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish(),
			progressbar.OptionSetSpinnerChangeInterval(0))
	}
	d.name, d.done, d.total, d.updated = name, done, total, time.Now()
	_ = d.bar.Set64(done)
}

var onTerminal = sync.OnceValue(func() bool { return term.IsTerminal(int(os.Stderr.Fd())) })

func (d *display) endProgress() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.clearBar()
}

func (d *display) clearBar() {
	if d.bar != nil {
		_ = d.bar.Clear()
		d.bar = nil
	}
}

// say prints one line of results, which may hold text from a mirror.
func say(format string, args ...any) {
	terminal.endProgress()
	fmt.Println(textfile.Printable(fmt.Sprintf(format, args...)))
}

func printJSON[T any](value T) error {
	terminal.endProgress()
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(rawpath.JSON(value))
}

func size(bytes int64) string { return humanize.Bytes(uint64(max(bytes, 0))) }
