package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/deltafs/deltafs/internal/daemon/control"
)

// eventTimeout keeps a suspended command from holding up the daemon's log.
const eventTimeout = time.Second

func (d *daemon) serve(ctx context.Context, listener *net.UnixListener) {
	for {
		conn, err := listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) || err != nil && !sleep(ctx, time.Second) {
			return
		}
		if err == nil {
			d.work.Go(func() { d.answer(ctx, conn) })
		}
	}
}

// client is the other end of one request.
type client struct {
	mu   sync.Mutex
	conn net.Conn
}

func (c *client) send(reply control.Reply) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return json.NewEncoder(c.conn).Encode(reply)
}

// sendEvent hangs up on a client that does not keep up.
func (c *client) sendEvent(reply control.Reply) {
	defer time.AfterFunc(eventTimeout, func() { _ = c.conn.Close() }).Stop()
	_ = c.send(reply)
}

func (c *client) finish(result control.Result, err error) {
	result = result.WithError(err)
	_ = c.send(control.Reply{Result: &result})
}

func (d *daemon) answer(ctx context.Context, conn *net.UnixConn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	var request control.Request
	if !control.Trusted(conn, os.Geteuid()) || json.NewDecoder(conn).Decode(&request) != nil {
		return
	}
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	go func() {
		_, _ = io.Copy(io.Discard, conn)
		hangUp()
	}()
	c := &client{conn: conn}
	if request.Op != control.OpHold {
		c.finish(d.perform(ctx, request, c))
		return
	}
	release, err := d.gate.hold(ctx)
	if c.finish(control.Result{}, err); err == nil {
		<-ctx.Done()
		release()
	}
}
