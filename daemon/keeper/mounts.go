package keeper

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/fusefs/engine"
)

// attach mounts, and opens the control sockets.
func attach(job *Job) (*Mount, *engine.Conn, error) {
	conn, err := engine.Connect(job.Dir, job.Options)
	if err != nil {
		return nil, nil, err
	}
	m := &Mount{Connection: wrap(conn.Files())}
	if m.Entry, err = mounttable.Find(job.Dir); err == nil {
		m.Listeners, err = listen(control.OfMount(m.Entry))
	}
	if err != nil {
		conn.Close()
		return nil, nil, errors.Join(err, conn.Unmount())
	}
	// Without these, mounting again must only wait until this mount's users have gone.
	forCache, _ := listen(control.OfCache(job.Cache))
	m.Listeners = append(m.Listeners, forCache...)
	return m, conn, nil
}

func listen(address control.Address) (files []*File, err error) {
	listeners, err := address.Listen()
	for _, listener := range listeners {
		file, fileErr := listener.File()
		if err = errors.Join(err, fileErr, listener.Close()); fileErr == nil {
			files = append(files, &File{File: file})
		}
	}
	return files, err
}

// reconnect takes on the connections of a state that came from another process.
func (k *keeper) reconnect() {
	k.state.Mounts = slices.DeleteFunc(k.state.Mounts, func(m *Mount) bool {
		conn, err := engine.Reconnect(m.Entry.Dir, unwrap(m.Connection))
		if err != nil {
			k.reporter.log(slog.LevelError, "the earlier mount on "+m.Entry.Dir+" is aborted: "+err.Error())
			closeAll(m.files())
			return true
		}
		k.connections[m.Entry.Device], m.Connection = conn, wrap(conn.Files())
		return false
	})
}

// lend returns the state for a server, with the given mounts. Call done once it is sent.
func (k *keeper) lend(mounts []*Mount) (state *State, done func(), err error) {
	var lent []*File
	state, done = new(k.state), func() { closeAll(lent) }
	state.Mounts = nil
	for _, m := range mounts {
		files, err := k.connections[m.Entry.Device].Lend()
		if err != nil {
			done()
			return nil, nil, err
		}
		loan := *m
		loan.Lent = wrap(files)
		lent, state.Mounts = append(lent, loan.Lent...), append(state.Mounts, &loan)
	}
	return state, done, nil
}

// detachMounts takes the mounts out of the mount table, wherever they are now. Those that
// have joined stay, unless all are stopped.
func (k *keeper) detachMounts() {
	for _, m := range k.state.Mounts {
		if m.Joined && !k.state.Stopped {
			continue
		}
		if err := m.Entry.DetachWhereItIs(); err != nil {
			k.reporter.log(slog.LevelWarn, err.Error())
		}
	}
}

func (k *keeper) hasJoined() bool {
	return slices.ContainsFunc(k.state.Mounts, func(m *Mount) bool { return m.Joined && m.Entry.InPlace() })
}

func (k *keeper) gone(m *Mount) bool { return k.connections[m.Entry.Device].Gone() }

func (k *keeper) dropGoneMounts() { k.dropMounts(k.gone) }

// dropMounts closes the control sockets of mounts, and aborts their connections.
func (k *keeper) dropMounts(matches func(*Mount) bool) {
	k.state.Mounts = slices.DeleteFunc(k.state.Mounts, func(m *Mount) bool {
		if !matches(m) {
			return false
		}
		listeners, _ := m.Listen()
		for _, listener := range listeners {
			if name := listener.Addr().String(); filepath.IsAbs(name) {
				_ = os.Remove(name)
			}
			_ = listener.Close()
		}
		closeAll(m.Listeners)
		k.connections[m.Entry.Device].Close()
		delete(k.connections, m.Entry.Device)
		return true
	})
}
