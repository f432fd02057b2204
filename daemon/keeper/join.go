package keeper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/fusefs/engine"
)

// This file adds a mount to a daemon that is running. The command makes the mount itself,
// since only it may be in the right mount namespace, or be let past an automount.

// errNoDaemon says that no daemon takes a job's mount, so that it needs a keeper of its own.
var errNoDaemon = errors.New("no daemon serves the repository")

// joinDaemon is the command's side. It returns once the mount is readable.
func joinDaemon(ctx context.Context, job *Job, watch func(control.Reply)) (mounttable.Mount, error) {
	for conn := range control.OfCache(job.Cache).Dial {
		l := job.request(conn, control.OpJoin)
		_ = conn.SetDeadline(time.Time{}) // Another mount may be fetching its version.
		stop := context.AfterFunc(ctx, l.close)
		if _, err := l.expect(kindJoin); err == nil {
			defer l.close()
			defer stop()
			m, err := join(l, job, watch)
			return m, cmp.Or(context.Cause(ctx), err)
		}
		stop()
		l.close()
	}
	return mounttable.Mount{}, cmp.Or(context.Cause(ctx), errNoDaemon)
}

func join(l *link, job *Job, watch func(control.Reply)) (entry mounttable.Mount, err error) {
	var made *Mount
	var conn *engine.Conn
	defer func() {
		if made == nil {
			return
		}
		if closeAll(made.Listeners); err == nil {
			conn.Probe()
		} else {
			_ = made.Entry.DetachWhereItIs() // The keeper tries too, from its own namespace.
		}
		conn.Close()
	}()
	err = l.send(message{Kind: kindJoin, Job: job})
	for err == nil {
		var m message
		switch m, err = l.receive(); {
		case err != nil:
			err = fmt.Errorf("the daemon that serves the cache %s has ended: %w", job.Cache, err)
		case m.Kind == kindMount:
			if made, conn, err = attach(job); err == nil {
				made.Joined, entry = true, made.Entry
				err = l.send(message{Kind: kindMounted, State: &State{Mounts: []*Mount{made}}})
			}
		case m.Reply.Result != nil:
			return entry, m.Reply.Result.Err()
		default:
			watch(*m.Reply)
		}
	}
	return entry, err
}

// stayPoll is how often a command in the foreground looks whether its mount is still there.
const stayPoll = 200 * time.Millisecond

// stayWith returns when a mount has gone, and detaches it if ctx ends first.
func stayWith(ctx context.Context, m mounttable.Mount) error {
	for _, there := m.Now(); there; _, there = m.Now() {
		select {
		case <-ctx.Done():
			return m.DetachWhereItIs()
		case <-time.After(stayPoll):
		}
	}
	return nil
}

// joiner is a joining command, as the keeper sees it.
type joiner struct {
	*link
	// messages is closed when the command has gone, and then set to nil.
	messages chan message
}

// joinerTimeout keeps a suspended command from holding up the keeper.
const joinerTimeout = 5 * time.Second

func (j *joiner) send(m message) error {
	_ = j.conn.SetWriteDeadline(time.Now().Add(joinerTimeout))
	err := j.link.send(m)
	if err != nil {
		j.close()
	}
	return err
}

// admit is the keeper's side. Like a reload, it has a new server take over.
func (k *keeper) admit(client *link) {
	j := &joiner{client, make(chan message, 1)}
	_ = client.conn.SetReadDeadline(time.Now().Add(joinerTimeout))
	_ = j.send(message{Kind: kindJoin})
	request, err := client.expect(kindJoin)
	if err != nil {
		client.close()
		return
	}
	_ = client.conn.SetReadDeadline(time.Time{})
	report := func(event control.Reply) { _ = j.send(message{Kind: kindEvent, Reply: &event}) }
	finish := func(err error) {
		report(control.Reply{Result: new(control.Result{}.WithError(err))})
		client.close()
	}
	go func(messages chan<- message) {
		defer close(messages)
		if m, err := client.expect(kindMounted); err == nil {
			messages <- m
			client.awaitHangUp()
		}
	}(j.messages)
	k.replaceServer(&change{job: request.Job, joiner: j, finish: finish}, k.state.Setup, ToJoin, report)
}

// joinerMessages returns nil unless a command is joining.
func (c *change) joinerMessages() <-chan message {
	if c == nil || c.joiner == nil {
		return nil
	}
	return c.joiner.messages
}

func (k *keeper) hearJoiner(m message, alive bool) {
	if !alive {
		k.change.joiner.messages = nil
		k.serveMade(nil, nil, errors.New("the command that was mounting has ended"))
		return
	}
	made := m.State.Mounts[0]
	conn, err := engine.Reconnect(made.Entry.Dir, unwrap(made.Connection))
	if err != nil {
		closeAll(made.Listeners)
	} else {
		made.Connection = wrap(conn.Files())
	}
	k.serveMade(made, conn, err)
}
