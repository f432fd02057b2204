package keeper

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/fusefs/engine"
)

// change is a mounting or a reload. It lasts until its server is ready.
type change struct {
	// job is nil for a reload. Made is its mount, once there is one.
	job  *Job
	made *Mount
	// joiner is the command that makes the mount, if the keeper does not.
	joiner *joiner
	// previous is restored if it fails.
	previous Setup
	// cause is set when the keeper has ended the server.
	cause  error
	finish func(error)
}

// begin starts the server that will make job's mount. Mounts that have left their
// mount points but still use the cache come along, since a cache has one server.
func (k *keeper) begin(job *Job, watch func(control.Reply), finish func(error)) {
	k.change = &change{job: job, finish: finish}
	k.reporter.watch(watch)
	setup := k.state.Setup
	setup.Settings = job.Settings
	// The server is this very binary, and its settings are resolved, so its answer is not awaited.
	s, err := k.offer(setup, ToMount, nil)
	if err != nil {
		k.failChange(err)
		return
	}
	k.adopt(job)
	k.change.previous, k.state.Setup = k.state.Setup, setup
	k.install(s)
}

func (k *keeper) mount() {
	c := k.change
	if c == nil || c.job == nil || k.state.Stopped {
		return // A server that is told to stop waits for no mount.
	}
	if c.joiner != nil {
		_ = c.joiner.send(message{Kind: kindMount}) // If it has gone, its messages end.
		return
	}
	m, conn, err := attach(c.job)
	k.serveMade(m, conn, err)
}

// serveMade goes on with the mount of the change under way, or fails the change.
func (k *keeper) serveMade(m *Mount, conn *engine.Conn, err error) {
	if k.change.cause = err; err != nil {
		k.server.kill()
		return
	}
	k.change.made, k.connections[m.Entry.Device], k.state.Mounts = m, conn, append(k.state.Mounts, m)
	k.sendMounts(kindMounted, []*Mount{m})
}

// reload has another binary take over, and answers client.
func (k *keeper) reload(client *link, path string) {
	answer := control.NewResponder(client.conn)
	setup := k.state.Setup
	setup.Installed = cmp.Or(path, setup.Installed)
	finish := func(err error) {
		if err != nil {
			err = fmt.Errorf("%s is served as before, since %s could not take over: %v", k.dir(), setup.Installed, err.Error())
			k.reporter.log(slog.LevelError, err.Error())
		}
		answer.Finish(control.Result{Program: setup.Installed}, err)
		client.close()
	}
	if setup.Stopped {
		answer.Finish(control.Result{}, fmt.Errorf("%s: %w; mount it again", k.dir(), ErrStopped))
		client.close()
		return
	}
	var err error
	if setup.Program, err = openProgram(setup.Installed); err != nil {
		finish(err)
		return
	}
	k.replaceServer(&change{finish: finish}, setup, ToReload, answer.SendEvent)
}

// replaceServer begins a change to another setup. The server stays if a new one cannot prepare.
func (k *keeper) replaceServer(c *change, setup Setup, purpose Purpose, watch func(control.Reply)) {
	k.reporter.watch(watch)
	restarts := k.restarts
	s, settings, err := k.prepare(setup, purpose, c.job)
	if k.change, c.previous = c, k.state.Setup; err != nil {
		k.endChange(setup, err)
		k.restarts = restarts // The same server goes on.
		return
	}
	k.endServer()
	setup.Settings = settings
	k.state.Setup, k.state.BackgroundDelay = setup, 0
	if purpose == ToReload {
		k.state.Reloads++
	}
	k.install(s)
}

// finishChange is called when a server is ready.
func (k *keeper) finishChange() {
	switch c := k.change; {
	case c == nil:
	case c.joiner != nil:
		k.endChange(c.previous, nil)
	case c.made != nil:
		k.probed = k.connections[c.made.Entry.Device].StartProbe()
	default:
		k.reporter.log(slog.LevelInfo, fmt.Sprintf("reloaded %s with %s", k.dir(), k.state.Installed))
		k.endChange(c.previous, nil)
	}
}

func (k *keeper) endChange(discarded Setup, err error) {
	c := k.change
	if discarded.Program != nil && discarded.Program != k.state.Program {
		_ = discarded.Program.Close()
	}
	k.reporter.watch(nil)
	c.finish(err)
	k.change, k.probed, k.restarts = nil, nil, restartPolicy{}
}

// failChange goes back to the previous setup. There must be no server.
func (k *keeper) failChange(err error) {
	c, failed := k.change, k.state.Setup
	err = cmp.Or(c.cause, err)
	if c.made != nil {
		k.dropMounts(func(m *Mount) bool { return m == c.made })
		err = errors.Join(err, c.made.Entry.DetachWhereItIs())
	}
	if c.job == nil {
		k.state.Reloads--
	} else if c.joiner == nil {
		k.failure = err
		if k.state.Foreground { // The command must return, so adopted mounts move to the background.
			k.leave = time.After(0)
		}
	}
	if c.previous.Program != nil {
		k.state.Setup = c.previous
	}
	k.endChange(failed, err)
	k.resume()
}
