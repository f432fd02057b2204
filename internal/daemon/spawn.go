package daemon

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"log/syslog"
	"math"
	"net"
	"os"
	"os/exec"
	"sync/atomic"
	"syscall"

	"github.com/coreos/go-systemd/v22/journal"
	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/daemon/control"
)

// SpawnedCommand is the hidden command that must call [RunSpawned].
const SpawnedCommand = "daemon"

// parentFD is the spawned daemon's connection to the command that started it.
const parentFD = 3

// Spawn starts a detached daemon, and returns once its mount is readable. If ctx
// or this process ends first, so does the daemon. The config, which may hold credentials,
// goes through a socket and not the command line.
func Spawn(ctx context.Context, config Config, watch func(control.Reply)) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socketpair", err)
	}
	ours, theirs := os.NewFile(uintptr(fds[0]), "daemon"), os.NewFile(uintptr(fds[1]), "parent")
	defer ours.Close()
	cmd := &exec.Cmd{
		Path: program, Args: []string{"deltafs", SpawnedCommand, config.Dir}, Dir: "/",
		ExtraFiles: []*os.File{theirs},
	}
	// The daemon must not keep what the caller left open, such as a lock or a pipe.
	_ = unix.CloseRange(parentFD, math.MaxUint32, unix.CLOSE_RANGE_CLOEXEC)
	err = cmd.Start()
	_ = theirs.Close()
	if err == nil {
		err = json.NewEncoder(ours).Encode(config)
	}
	if err != nil {
		return os.NewSyscallError("starting the daemon", err)
	}
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Signal(syscall.SIGTERM) })()
	if _, err = control.Receive(ours, watch); err != nil {
		_ = cmd.Wait()
	}
	return err
}

// RunSpawned is the other side of [Spawn].
func RunSpawned(ctx context.Context) error {
	inherited := os.NewFile(parentFD, "parent")
	conn, err := net.FileConn(inherited)
	if err != nil {
		return fmt.Errorf("only deltafs mount can start a daemon: %w", err)
	}
	_ = inherited.Close()
	defer conn.Close()
	var config Config
	if err := json.NewDecoder(conn).Decode(&config); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var ready atomic.Bool
	go func() {
		if _, _ = io.Copy(io.Discard, conn); !ready.Load() {
			cancel()
		}
	}()
	parent := &client{conn: conn}
	err = Run(ctx, config, Observer{Log: systemLog, Starting: parent.sendEvent, Ready: func() {
		// No sooner: until an automount is done, only systemd's process group may touch its directory.
		_, _ = syscall.Setsid()
		ready.Store(true)
		parent.finish(control.Result{}, nil)
		_ = conn.Close()
	}})
	if err != nil {
		NewLogger(systemLog).Error(err.Error())
		parent.finish(control.Result{}, err)
	}
	return err
}

// systemLog writes to the journal, or else to syslog. It looks for them each time,
// since a mount from fstab starts before either.
func systemLog(n control.Notice) {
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
