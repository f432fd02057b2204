package keeper

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/deltafs/deltafs/daemon/control"
)

func newState() (state State, err error) {
	if state.Installed, err = installedPath(); err == nil {
		state.Program, err = openProgram(ownBinary)
	}
	return state, err
}

// Run makes this process the keeper of a new mount, unless the repository has one. It returns
// when that is unmounted, or when a signal or the end of ctx has detached it. Watch gets the log,
// the progress of transfers until the mount is ready, and then an empty result.
func Run(ctx context.Context, job Job, watch func(control.Reply)) error {
	stopWaiting := keepServiceManagerWaiting()
	finish := func(err error) {
		if stopWaiting(); err == nil {
			watch(control.Reply{Result: new(control.Result)})
			_, _ = systemd.SdNotify(false, systemd.SdNotifyReady+"\nSTATUS=mounted")
		}
	}
	if joined, err := joinDaemon(ctx, &job, watch); !errors.Is(err, errNoDaemon) {
		if finish(err); err != nil {
			return err
		}
		return stayWith(ctx, joined)
	}
	state, err := newState()
	if err != nil {
		return err
	}
	state.Foreground = true
	k := newKeeper(state, func(n control.Notice) { watch(control.Reply{Notice: &n}) })
	defer context.AfterFunc(ctx, k.askToStop)()
	k.begin(&job, func(event control.Reply) { watch(control.Reply{Progress: event.Progress}) }, finish)
	return k.run()
}

// keepServiceManagerWaiting extends systemd's start timeout, for the sake of a first
// download, until its result is called.
func keepServiceManagerWaiting() (stop func()) {
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		for ctx.Err() == nil {
			_, _ = systemd.SdNotify(false, "EXTEND_TIMEOUT_USEC=30000000")
			select {
			case <-ctx.Done():
			case <-time.After(10 * time.Second):
			}
		}
	}()
	return stop
}

// Spawn starts a keeper in the background, unless the repository has one, and returns once
// the mount is readable. If ctx or the command ends first, so does the keeper. The job, which may hold
// credentials, goes through a socket and not the command line.
func Spawn(ctx context.Context, job Job, watch func(control.Reply)) error {
	if _, err := joinDaemon(ctx, &job, watch); !errors.Is(err, errNoDaemon) {
		return err
	}
	state, err := newState()
	if err != nil {
		return err
	}
	defer state.Program.Close()
	l, err := spawn(&state, &job)
	if err != nil {
		return err
	}
	defer l.close()
	defer context.AfterFunc(ctx, func() { _ = l.conn.CloseWrite() })()
	_, err = control.Receive(l.conn, watch)
	return err
}

// Inherit is the keeper that [Spawn] or another keeper starts.
func Inherit() error {
	l, err := launched()
	if err != nil {
		return err
	}
	m, err := l.expect(kindInherit)
	if err != nil {
		return err
	}
	k := newKeeper(*m.State, systemLog)
	if m.Job != nil {
		k.beginFor(l, m.Job)
	} else {
		k.succeed(l)
	}
	if err = k.run(); err != nil {
		systemLog(control.Notice{Level: slog.LevelError, Text: err.Error()})
	}
	return err
}

// beginFor mounts on behalf of a command, and gives up if that does.
func (k *keeper) beginFor(command *link, job *Job) {
	var finished atomic.Bool
	go func() {
		if command.awaitHangUp(); !finished.Load() {
			k.askToStop()
		}
	}()
	answer := control.NewResponder(command.conn)
	k.begin(job, answer.SendEvent, func(err error) {
		// No sooner: until an automount is done, only systemd's process group may touch its directory.
		_, _ = syscall.Setsid()
		finished.Store(true)
		answer.Finish(control.Result{}, err)
		command.close()
	})
}

// succeed goes on with the mounts of a keeper that has left or was killed.
func (k *keeper) succeed(predecessor *link) {
	_, _ = syscall.Setsid()
	predecessor.awaitHangUp()
	predecessor.close()
	k.reconnect()
	if k.state.Foreground {
		k.state.Foreground, k.state.Stopped = false, !k.hasJoined()
		k.detachMounts()
	}
	k.resume()
}
