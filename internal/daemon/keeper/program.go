package keeper

import (
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/daemon/keeper/child"
)

func openProgram(path string) (*File, error) {
	file, err := child.OpenProgram(path)
	return &File{File: file}, err
}

// installedPath returns the name under which this process was started. Links are kept
// in it, since an upgrade may point them elsewhere.
func installedPath() (string, error) {
	path, _ := exec.LookPath(os.Args[0])
	named, err := os.Stat(path)
	if running, runningErr := os.Stat(child.OwnBinary); err == nil && runningErr == nil && os.SameFile(named, running) {
		return abspath.Of(path)
	}
	return os.Executable()
}

// launch returns a child and the link to it. Ahead, unless nil, is that child.
func launch(ahead *child.Process, program *File, role child.Role, dir string) (p *child.Process, l *link, err error) {
	if p = ahead; p == nil {
		if p, err = child.Start(program.File, role, dir); err != nil {
			return nil, nil, err
		}
	}
	if l, err = linkOf(p.Link); err != nil {
		p.Discard()
	}
	return p, l, err
}

// launched is the other side of launch.
func launched() (*link, error) {
	l, err := linkOf(os.NewFile(child.LinkFD, "link"))
	if err != nil {
		return nil, fmt.Errorf("only deltafs mount can start a daemon: %w", err)
	}
	child.Settle()
	return l, nil
}

// onStopSignal calls stop for each signal that asks this process to end, and keeps the
// others, such as that of a lost output stream, from ending it.
func onStopSignal(stop func()) {
	stopping := []os.Signal{syscall.SIGTERM}
	for _, s := range []os.Signal{syscall.SIGINT, syscall.SIGHUP} {
		if !signal.Ignored(s) { // As under nohup.
			stopping = append(stopping, s)
		}
	}
	// Unlike signal.Ignore, this is not inherited by --on-switch commands.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, stopping...)
	go func() {
		for range signals {
			stop()
		}
	}()
}
