package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"time"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/base/rawpath"
)

// call is one request, and the way back to its client.
type call struct {
	control.Request
	*control.Responder
	view *view
	peer control.Peer
	// guest is nil for root and the owner.
	guest *guest
}

func (d *daemon) accept(v *view, listener *net.UnixListener) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	for {
		conn, err := listener.AcceptUnix()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			time.Sleep(time.Second) // It has run out of descriptors.
		default:
			d.work.Go(func() { d.answer(ctx, v, conn) })
		}
	}
}

// answer serves one connection, until ctx ends at the latest.
func (d *daemon) answer(ctx context.Context, v *view, conn *net.UnixConn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	peer, err := control.PeerOf(conn)
	if err != nil {
		return
	}
	c := &call{Responder: control.NewResponder(conn), view: v, peer: peer}
	var request io.Reader = conn
	if !peer.Controls(os.Geteuid()) {
		leave, ok := d.guestCalls.take(peer.UID)
		if !ok {
			c.Finish(control.Result{}, errors.New("the daemon has too many requests from other users; try again"))
			return
		}
		defer leave()
		_ = conn.SetDeadline(time.Now().Add(guestTimeout))
		c.guest, request = &guest{peer}, io.LimitReader(conn, maxGuestRequest)
	}
	switch {
	case json.NewDecoder(request).Decode(rawpath.JSON(&c.Request)) != nil:
	case c.guest != nil:
		c.Finish(d.performForGuest(untilHangUp(ctx, conn), c))
	case c.Op == control.OpReload || c.Op == control.OpYield || c.Op == control.OpJoin:
		if err = d.mayRefer(c); err == nil {
			err = d.keeper.Refer(c.Request, conn)
		}
		if err != nil {
			c.Finish(control.Result{}, err)
		}
	default:
		c.Finish(d.performUntilStopped(untilHangUp(ctx, conn), c))
	}
}

// untilHangUp returns a context that ends when either side closes conn.
func untilHangUp(ctx context.Context, conn net.Conn) context.Context {
	ctx, hangUp := context.WithCancel(ctx)
	go func() {
		_, _ = io.Copy(io.Discard, conn)
		hangUp()
	}()
	return ctx
}

func (d *daemon) errStopped() error {
	return fmt.Errorf("the mount on %s was stopped, and only serves its remaining users; mount it again", d.config.Dir)
}

// performUntilStopped is perform, but a stop ends whatever changes something.
func (d *daemon) performUntilStopped(ctx context.Context, c *call) (control.Result, error) {
	if c.Op.ChangesNothing() {
		return d.perform(ctx, c)
	}
	if d.life.Err() != nil {
		return control.Result{}, d.errStopped()
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.life, cancel)()
	result, err := d.perform(ctx, c)
	if err != nil && d.life.Err() != nil {
		err = d.errStopped()
	}
	return result, err
}

// mayRefer checks a request that the keeper carries out. A new mount of the repository joins
// those that are in place, or else has the others yielded to it.
func (d *daemon) mayRefer(c *call) error {
	if c.Op == control.OpReload {
		return nil
	}
	// A repository has one place in the cache, whether or not it is named.
	held, _ := delta.ListCache(d.config.Cache)
	same := c.Name == d.config.Name || c.Name == d.versionOf(nil).Name || c.Name == "" && (c.Dir == d.config.Dir || len(held) == 1)
	joining := c.Op == control.OpJoin
	if !same || c.Choice != d.config.Choice() || joining != slices.ContainsFunc(d.allViews(), (*view).inPlace) ||
		joining && (d.life.Err() != nil || !c.peer.SharesPIDs()) {
		return fmt.Errorf("the mount on %s needs its cache", d.config.Dir)
	}
	return nil
}
