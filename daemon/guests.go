package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fusefs/programs"
	"github.com/deltafs/deltafs/internal/base/rawpath"
)

// The limits on guests, who must not be able to tie up a daemon.
const (
	maxCallsPerGuest = 8
	maxGuestCalls    = 64
	maxGuestRequest  = 4 << 10
	guestTimeout     = 10 * time.Minute
)

// errWithheld stands for an error whose text may name files that a guest cannot see.
var errWithheld = errors.New("something failed; only root and the user who mounted it are shown what")

// publicErrors name no file that the guest has not.
var publicErrors = []error{delta.ErrNoVersion, delta.ErrTooLarge, delta.ErrNoPath, errClosedPath, errNothingBefore, errGuestFetches, programs.ErrTooMany, programs.ErrUnseen}

// guestList counts the calls under way, by user.
type guestList struct {
	mu    sync.Mutex
	calls map[uint32]int
	total int
}

func (l *guestList) admit(uid uint32) (leave func(), ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.calls[uid] == maxCallsPerGuest || l.total == maxGuestCalls {
		return nil, false
	}
	if l.calls == nil {
		l.calls = map[uint32]int{}
	}
	l.calls[uid]++
	l.total++
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.total--
		if l.calls[uid]--; l.calls[uid] == 0 {
			delete(l.calls, uid)
		}
	}, true
}

func (d *daemon) answerGuest(ctx context.Context, c *call, conn net.Conn) {
	leave, ok := d.guests.admit(c.guest.UID)
	if !ok {
		c.Finish(control.Result{}, errors.New("the daemon has too many requests from other users; try again"))
		return
	}
	defer leave()
	_ = conn.SetDeadline(time.Now().Add(guestTimeout))
	if json.NewDecoder(io.LimitReader(conn, maxGuestRequest)).Decode(rawpath.JSON(&c.Request)) == nil {
		c.Finish(d.performForGuest(untilHangUp(ctx, conn), c))
	}
}

func (d *daemon) performForGuest(ctx context.Context, c *call) (control.Result, error) {
	if !c.Op.ChangesNothing() {
		return control.Result{}, control.ErrRestricted
	}
	lease := d.leaseOf(c.view)
	allowed := c.guest.canRead(c.view.entry.Places(), lease.Snapshot())
	if lease.Close(); !allowed {
		return control.Result{}, fmt.Errorf("%w: this user cannot read the mount", fs.ErrPermission)
	}
	result, err := d.perform(ctx, c)
	for _, text := range []*string{&result.Status.LastError, &result.Status.LastRestart} {
		if *text != "" {
			*text = errWithheld.Error()
		}
	}
	if err != nil && !slices.ContainsFunc(publicErrors, func(public error) bool { return errors.Is(err, public) }) {
		err = errWithheld
	}
	return result, err
}
