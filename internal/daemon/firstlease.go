package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
)

// firstLease returns the version to mount. A cached one needs no network, unless it
// came from elsewhere.
func (d *daemon) firstLease(ctx context.Context) (lease *delta.Lease, synced bool, err error) {
	status, source := d.syncer.Status(), canonicalSource(d.config.Source)
	info, err := os.Stat(source)
	localImage := err == nil && !info.IsDir()
	filledCache := func(location string) bool { return canonicalSource(location) == canonicalSource(status.Source) }
	if (filledCache(source) || slices.ContainsFunc(d.config.Mirrors, filledCache)) && !localImage {
		if lease, err := d.syncer.Lease(""); err == nil {
			return lease, false, nil
		}
	}
	if status.Current.Version == "" && strings.Contains(source, "://") {
		d.log.Info(fmt.Sprintf("nothing is cached yet, so the mount waits for a first download from %s; if it is cut short, mounting again resumes it", source))
	}
	defer keepServiceManagerWaiting()()
	_, syncErr := d.syncer.Sync(ctx)
	if lease, err = d.syncer.Lease(""); err != nil && syncErr == nil {
		return nil, true, err
	}
	// What came from elsewhere stands in only while the network is down: the source
	// may be another mirror of the same tree, but it may also be a mistake.
	if err != nil || syncErr != nil && !errors.Is(syncErr, delta.ErrTooOld) && !errors.Is(syncErr, fetch.ErrUnavailable) {
		return nil, true, syncErr
	}
	if d.troubles.set(syncErr); syncErr != nil {
		d.log.Warn(syncErr.Error())
	}
	if status.Source != "" && !filledCache(source) && (status.Pinned || errors.Is(syncErr, fetch.ErrUnavailable)) {
		d.log.Warn(fmt.Sprintf("mounting the cached %s, which came from %s", label(lease.Version()), status.Source))
	}
	return lease, true, nil
}
