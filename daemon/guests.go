package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fusefs/programs"
)

// The limits on guests, who must not be able to tie up a daemon.
const (
	maxCallsPerGuest = 8
	maxGuestCalls    = 64
	maxGuestRequest  = 4 << 10
	guestTimeout     = 10 * time.Minute

	// These bound what is fetched for a guest's holds.
	maxGuestFetch          = 100 << 20
	maxGuestFetchesPerHour = 10
)

// errWithheld stands for an error whose text may name files that a guest cannot see.
var errWithheld = errors.New("something failed; only root and the user who mounted it are shown what")

// publicErrors name no file that the guest has not.
var publicErrors = []error{delta.ErrNoVersion, delta.ErrTooLarge, delta.ErrNoPath, errClosedPath, errNothingBefore, errGuestFetches, programs.ErrTooMany, programs.ErrUnseen}

var errGuestFetches = fmt.Errorf("an ordinary user may ask for only %d such versions in an hour", maxGuestFetchesPerHour)

// allowance bounds how many of something each user has at once, and all together.
type allowance struct {
	each, all int

	mu sync.Mutex
	// takers has a user once for each that they have.
	takers []uint32
}

func (a *allowance) take(uid uint32) (giveBack func(), ok bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	others := slices.DeleteFunc(slices.Clone(a.takers), func(taker uint32) bool { return taker == uid })
	if len(a.takers)-len(others) == a.each || len(a.takers) == a.all {
		return nil, false
	}
	a.takers = append(a.takers, uid)
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		i := slices.Index(a.takers, uid)
		a.takers = slices.Delete(a.takers, i, i+1)
	}, true
}

func (d *daemon) fetchForGuest(ctx context.Context, c *call) (*delta.Lease, error) {
	giveBack, ok := d.guestFetches.take(c.guest.UID)
	if !ok {
		return nil, fmt.Errorf("version %s is not in the cache, and %w", c.Version, errGuestFetches)
	}
	time.AfterFunc(time.Hour, giveBack)
	return d.syncer.Fetch(ctx, c.Version, delta.FetchOptions{Limit: maxGuestFetch})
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
