package daemon

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/deltafs/deltafs/internal/base/rawpath"
	"github.com/deltafs/deltafs/internal/daemon/control"
)

// call is one request, and the way back to its client.
type call struct {
	control.Request
	*control.Responder
	mount *mount
	// guest is nil for root and the owner.
	guest *guest
}

func (d *daemon) accept(m *mount, listener *net.UnixListener) {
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
			d.work.Go(func() { d.answer(ctx, m, conn) })
		}
	}
}

// answer serves one connection, until ctx ends at the latest.
func (d *daemon) answer(ctx context.Context, m *mount, conn *net.UnixConn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	c := &call{Responder: control.NewResponder(conn), mount: m}
	peer, err := control.PeerOf(conn)
	if err != nil {
		return
	}
	if !peer.Controls(os.Geteuid()) {
		c.guest = &guest{peer}
		d.answerGuest(ctx, c, conn)
		return
	}
	if json.NewDecoder(conn).Decode(rawpath.JSON(&c.Request)) != nil {
		return
	}
	switch c.Op {
	case control.OpReload, control.OpYield:
		if err = d.mayRefer(c.Request); err == nil {
			err = d.keeper.Refer(c.Request, conn)
		}
		if err != nil {
			c.Finish(control.Result{}, err)
		}
	case control.OpHold:
		d.hold(ctx, c, conn)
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
	if c.Op.OnlyReads() {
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

// mayRefer checks a request that the keeper carries out.
func (d *daemon) mayRefer(r control.Request) error {
	if r.Op == control.OpReload {
		return nil
	}
	// A repository has one place in the cache, whether or not it is named.
	same := r.Name == d.config.Name || r.Name == d.mountedVersion().Name || r.Name == "" && r.Dir == d.config.Dir
	if !same || r.Choice != d.config.Choice() || slices.ContainsFunc(d.allMounts(), (*mount).onItsMountPoint) {
		return fmt.Errorf("the mount on %s needs its cache", d.config.Dir)
	}
	return nil
}

const holdPrefix = "hold "

// hold keeps switches off until the client hangs up. The keeper has the connection
// before the client hears of success, so no successor can miss the hold.
func (d *daemon) hold(ctx context.Context, c *call, conn *net.UnixConn) {
	ctx = untilHangUp(ctx, conn)
	release, err := d.gate.hold(ctx)
	if err != nil {
		return
	}
	defer release()
	name := holdPrefix + rand.Text()
	err = d.keeper.Keep(name, conn)
	if c.Finish(control.Result{}, err); err == nil {
		<-ctx.Done()
		d.keeper.Drop(name)
	}
}

// inheritHolds goes on with the holds that earlier servers granted.
func (d *daemon) inheritHolds() {
	for name, conn := range d.inherited.Kept {
		if !strings.HasPrefix(name, holdPrefix) {
			continue
		}
		release, _ := d.gate.hold(context.Background()) // Nothing switches yet.
		go func() {
			_, _ = io.Copy(io.Discard, conn.File)
			d.keeper.Drop(name)
			release()
		}()
	}
}
