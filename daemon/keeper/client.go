package keeper

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net"
	"os"
	"runtime"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/fusefs/engine"
)

// Client is a server's line to its keeper. It is safe for concurrent use.
//
// It keeps a copy of the state. If the keeper dies, it starts another with that and
// ends this process, which the new keeper then replaces.
type Client struct {
	Purpose Purpose
	// Offered is the state before the takeover, with no open file. Its settings are those of
	// the command that mounts, or of the previous server.
	Offered State
	// Joining is the mount that is to be added for [ToJoin].
	Joining *Job

	link    *link
	mounted chan *Mount
	stop    context.CancelCauseFunc

	mu    sync.Mutex
	state *State
}

// ErrStopped is the cause with which the context of [Client.TakeOver] ends.
var ErrStopped = errors.New("the mount was told to stop")

// Join is the first call of a server. Its predecessor may still be serving, so it must
// not touch the cache until [Client.TakeOver]. With a client comes the duty to report
// any error, this call's too, through [Client.Fail].
func Join() (*Client, error) {
	l, err := launched()
	if err != nil {
		return nil, err
	}
	c := &Client{link: l, mounted: make(chan *Mount, 1)}
	onStopSignal(func() { c.send(message{Kind: kindStop}) })
	offer, err := l.expect(kindOffer)
	if err != nil {
		return c, err
	}
	defer closeAll(offer.files())
	c.Purpose, c.Offered, c.Joining = offer.Purpose, *offer.State, offer.Job
	for _, m := range offer.State.Mounts {
		link, err := m.Inherit()
		if err != nil {
			return c, err
		}
		link.Close()
	}
	return c, nil
}

// Inherit returns the connection for serving, which closes the lent files in the end.
func (m *Mount) Inherit() (*engine.Link, error) { return engine.Inherit(unwrap(m.Lent)) }

// Listen returns the control sockets of m, for the caller to close.
func (m *Mount) Listen() (listeners []*net.UnixListener, err error) {
	for _, file := range m.Listeners {
		listener, err := net.FileListener(file.File)
		if err != nil {
			return nil, err
		}
		if listener, ok := listener.(*net.UnixListener); ok {
			listeners = append(listeners, listener)
		}
	}
	return listeners, nil
}

// TakeOver commits to serving, with settings for any successor. It returns once the
// predecessor has ended, with the state and a context that ends when the mounts are stopped.
func (c *Client) TakeOver(settings json.RawMessage) (context.Context, State, error) {
	c.send(message{Kind: kindPrepared, Data: settings})
	m, err := c.link.expect(kindTake)
	if err != nil {
		return nil, State{}, err
	}
	var ctx context.Context
	ctx, c.stop = context.WithCancelCause(context.Background())
	if c.state = m.State; c.state.Stopped {
		c.stop(ErrStopped)
	}
	state := *c.state
	state.Mounts, state.Kept = slices.Clone(state.Mounts), maps.Clone(state.Kept)
	go c.listen()
	return ctx, state, nil
}

func (c *Client) listen() {
	for {
		m, err := c.link.receive()
		c.mu.Lock()
		switch {
		case err != nil:
			c.replaceKeeper()
		case m.Kind == kindStop:
			c.state.Stopped = true
			c.stop(ErrStopped)
		case m.Kind == kindMounted:
			made := m.State.Mounts[0]
			m.State.Mounts = nil
			closeAll(m.files())
			c.state.Mounts = append(c.state.Mounts, made)
			c.mounted <- made
		}
		c.mu.Unlock()
	}
}

// replaceKeeper does not return. The new keeper sees this process end by its link.
func (c *Client) replaceKeeper() {
	for i, m := range c.state.Mounts {
		c.state.Mounts[i] = &Mount{Entry: m.Entry, Joined: m.Joined, Connection: m.Connection, Listeners: m.Listeners}
	}
	var successor *link
	if len(c.state.Mounts) > 0 {
		c.state.Restarts++
		c.state.LastFailure = "the keeper ended"
		successor, _ = spawn(c.state, nil)
	}
	defer runtime.KeepAlive(successor)
	os.Exit(1)
}

// send drops errors: they mean that the keeper has gone, which listen deals with.
func (c *Client) send(m message) { _ = c.link.send(m) }

// Mount has the keeper make the mount that this server was started for.
func (c *Client) Mount(ctx context.Context) (*Mount, error) {
	c.send(message{Kind: kindMount})
	select {
	case m := <-c.mounted:
		return m, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// Ready says that this server serves, and ends a mounting or a reload.
func (c *Client) Ready() { c.send(message{Kind: kindReady}) }

// Updating says whether a sync or a switch is under way.
func (c *Client) Updating(busy bool) {
	if busy {
		c.send(message{Kind: kindUpdating})
	} else {
		c.send(message{Kind: kindUpdated})
	}
}

// Fail says why this server is about to end.
func (c *Client) Fail(err error) {
	c.Report(control.Reply{Result: new(control.Result{}.WithError(err))})
}

// Report passes on a line of the log, or progress.
func (c *Client) Report(event control.Reply) { c.send(message{Kind: kindEvent, Reply: &event}) }

// Keep leaves a regular file for this server's successors, until [Client.Drop] names it.
func (c *Client) Keep(name string, file *os.File) error {
	copied, err := unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err == nil {
		c.keep(name, &File{File: os.NewFile(uintptr(copied), name)})
	}
	return err
}

// Drop undoes [Client.Keep], a predecessor's too.
func (c *Client) Drop(name string) { c.keep(name, nil) }

func (c *Client) keep(name string, file *File) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state.keep(name, file)
	c.send(message{Kind: kindKeep, Name: name, File: file})
}

// Remember replaces the memo for this server's successors.
func (c *Client) Remember(memo json.RawMessage) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state.Memo = memo
	c.send(message{Kind: kindMemo, Data: memo})
}

// Ended says that the kernel has ended a mount's connection.
func (c *Client) Ended(m *Mount) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state.Mounts = slices.DeleteFunc(c.state.Mounts, func(other *Mount) bool { return other == m })
	closeAll(slices.Concat(m.Connection, m.Listeners))
	c.send(message{Kind: kindEnded, Name: m.Entry.Device})
}

// Refer has the keeper answer a request for a reload, a yield or a join.
func (c *Client) Refer(request control.Request, client *net.UnixConn) error {
	file, err := client.File()
	if err != nil {
		return err
	}
	defer file.Close()
	return c.link.send(message{Kind: kind(request.Op), Name: request.Program, File: &File{File: file}})
}
