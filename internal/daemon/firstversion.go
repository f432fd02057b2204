package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/mountspec"
)

// firstVersion returns the version to mount, and whether it has just synced. A cached one
// needs no network. If it came from another source, a sync is tried first.
func (d *daemon) firstVersion(ctx context.Context) (lease *delta.Lease, synced bool, err error) {
	status, source := d.syncer.Status(), mountspec.CanonicalSource(d.config.Source)
	info, err := os.Stat(source)
	localImage := err == nil && !info.IsDir()
	filledCache := func(location string) bool {
		return mountspec.CanonicalSource(location) == mountspec.CanonicalSource(status.Source)
	}
	sameSource := filledCache(source) || slices.ContainsFunc(d.config.Mirrors, filledCache)
	if sameSource && !localImage {
		if lease, err := d.syncer.Lease(""); err == nil {
			// Age is no error until a mirror has been asked.
			if err := d.syncer.CheckCurrent(); errors.Is(err, delta.ErrTooOld) {
				d.log.Warn(err.Error())
			} else {
				d.warnAtStart(err)
			}
			return lease, false, nil
		}
	}
	if err := d.syncer.CheckCurrent(); errors.Is(err, delta.ErrUntrusted) {
		d.log.Info(fmt.Sprintf("%v, so the mount waits for a sync", err))
	} else if status.Current.Version == "" && strings.Contains(source, "://") {
		d.log.Info(fmt.Sprintf("nothing is cached yet, so the mount waits for a first download from %s; if it is cut short, mounting again resumes it", source))
	}
	_, syncErr := d.syncer.Sync(ctx)
	failed := syncErr != nil && !errors.Is(syncErr, delta.ErrTooOld)
	if failed && (localImage || ctx.Err() != nil || errors.Is(syncErr, delta.ErrOptions)) {
		return nil, false, syncErr
	}
	if lease, err = d.syncer.Lease(""); err != nil {
		if distrust := d.syncer.CheckCurrent(); failed && errors.Is(distrust, delta.ErrUntrusted) {
			return nil, false, fmt.Errorf("%w, and no other could be fetched: %w", distrust, syncErr)
		}
		return nil, false, cmp.Or(syncErr, err)
	}
	d.warnAtStart(syncErr)
	if status.Source != "" && !sameSource && (status.Pinned || failed) {
		d.log.Warn(fmt.Sprintf("mounting the cached %s, which came from %s", label(lease.Version()), status.Source))
	}
	return lease, !failed, nil
}

func (d *daemon) warnAtStart(err error) {
	if d.troubles.set(err); err != nil {
		d.log.Warn(err.Error())
	}
}
