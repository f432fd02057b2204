package keeper

import (
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"net"
	"slices"
	"time"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/cgroup"
	"github.com/deltafs/deltafs/internal/base/rawpath"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// This file passes mounts from one keeper to another.

// yieldTimeout bounds the wait for another keeper's mounts.
const yieldTimeout = 20 * time.Second

// request asks a daemon of j's cache for op, and returns the link on which its keeper answers.
func (j *Job) request(conn *net.UnixConn, op control.Op) *link {
	_ = conn.SetDeadline(time.Now().Add(yieldTimeout))
	_ = json.NewEncoder(conn).Encode(rawpath.JSON(control.Request{Op: op, Dir: j.Dir, Name: j.Name, Choice: j.Choice}))
	return &link{conn: conn}
}

// adopt takes over the mounts that still use job's cache, but are no longer in its way.
// If there are none, or they are not given up, the cache's lock decides.
func (k *keeper) adopt(job *Job) {
	for conn := range control.OfCache(job.Cache).Dial {
		other := job.request(conn, control.OpYield)
		m, err := other.expect(kindInherit)
		if other.close(); err == nil {
			k.state.Setup, k.state.Mounts, k.state.Kept, k.state.Memo = m.State.Setup, m.State.Mounts, m.State.Kept, m.State.Memo
			k.reconnect()
			k.dropGoneMounts()
			return
		}
	}
}

// yield gives the mounts to another keeper, and so ends this one.
func (k *keeper) yield(other *link) {
	defer other.close()
	k.endServer()
	if other.send(message{Kind: kindInherit, State: &k.state}) != nil {
		k.resume()
	}
}

// moveToBackground leaves the remaining users to a new keeper, and so ends this one.
func (k *keeper) moveToBackground() {
	if k.change != nil {
		k.leave = time.After(leaveAfter)
		return
	}
	if !slices.ContainsFunc(k.state.Mounts, func(m *Mount) bool { return !k.gone(m) }) {
		return // The server is closing its cache.
	}
	k.reporter.log(slog.LevelInfo, k.dir()+" is detached, and served in the background until its last user lets go")
	k.endServer()
	k.state.Foreground = false
	successor, err := spawn(&k.state, nil)
	if err != nil {
		k.reporter.log(slog.LevelWarn, err.Error())
		k.resume()
		return
	}
	successor.close()
}

// spawn starts a keeper in the background. If there is no job, that starts its server
// once the link is closed. The caller is about to end, and so never waits for it.
func spawn(state *State, job *Job) (*link, error) {
	dir := state.dir()
	if job != nil {
		dir = job.Dir
	}
	p, l, err := launch(state.Program, AsKeeper, dir, nil)
	if err != nil {
		return nil, err
	}
	// Where this fails, the mount still works, for as long as the cgroup lasts.
	_ = cgroup.Leave(context.Background(), "deltafs on "+textfile.Printable(dir), p.Process.Pid)
	if err := l.send(message{Kind: kindInherit, State: state, Job: job}); err != nil {
		l.close()
		_ = p.Process.Kill()
		_ = p.Wait()
		return nil, err
	}
	return l, nil
}

// awaitHangUp returns once the other side has closed the link, or ended.
func (l *link) awaitHangUp() { _, _ = io.Copy(io.Discard, l.conn) }
