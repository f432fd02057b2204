package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
)

// firstVersion returns the version to mount on dir, and whether it has just synced. A cached one
// needs no network, unless another source may have filled the cache.
func (d *daemon) firstVersion(ctx context.Context, dir string) (lease *delta.Lease, synced bool, err error) {
	if lease, synced, err = d.leaseCurrent(ctx); err == nil {
		dirs := []string{d.config.Dir, dir}
		for _, v := range d.followers() {
			if v.inPlace() {
				dirs = append(dirs, v.Dir)
			}
		}
		if err := d.syncer.NoteMountPoints(dirs...); err != nil {
			d.log.Warn(err.Error())
		}
	}
	return lease, synced, err
}

func (d *daemon) leaseCurrent(ctx context.Context) (lease *delta.Lease, synced bool, err error) {
	status, source := d.syncer.Status(), strings.TrimPrefix(fetch.Redact(d.config.Source), "file://")
	info, err := os.Stat(strings.TrimPrefix(d.config.Source, "file://"))
	localImage := err == nil && !info.IsDir()
	if status.Provenance == delta.OwnSource && !localImage {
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
	} else if status.Current.Version == "" && !fetch.IsPath(source) {
		resumes := "; if it is cut short, mounting again resumes it"
		if fetch.IsGitURL(source) {
			resumes = ""
		}
		d.log.Info(fmt.Sprintf("nothing is cached yet, so the mount waits for a first download from %s%s", source, resumes))
	}
	_, syncErr := d.syncer.Sync(ctx)
	if errors.Is(syncErr, delta.ErrBehind) && status.Provenance != delta.OwnSource {
		return nil, false, fmt.Errorf("%w, or another source filled the cache; choose another --cache, or run deltafs cache remove %s", syncErr, d.config.Cache)
	}
	failed := syncErr != nil && !errors.Is(syncErr, delta.ErrTooOld)
	if failed && (localImage || ctx.Err() != nil || errors.Is(syncErr, delta.ErrOptions)) {
		return nil, false, syncErr
	}
	if lease, err = d.syncer.Lease(""); err != nil {
		if distrust := d.syncer.CheckCurrent(); failed && errors.Is(distrust, delta.ErrUntrusted) {
			return nil, false, fmt.Errorf("%w, and no other could be fetched: %w", distrust, syncErr)
		}
		if failed && status.Current.Version != "" && errors.Is(err, delta.ErrNoVersion) {
			return nil, false, fmt.Errorf("%w, and the sync failed: %w", err, syncErr)
		}
		return nil, false, cmp.Or(syncErr, err)
	}
	d.warnAtStart(syncErr)
	return lease, !failed, nil
}

// fixedVersion returns the version that a fixed mount names. That stays the one which it
// had before a reboot, even if a mirror has given the name to another.
func (d *daemon) fixedVersion(ctx context.Context, wanted mountspec.Spec) (*delta.Lease, error) {
	version, lazy := wanted.Version, wanted.SyncerOptions().Lazy
	if before, ok := d.syncer.Retained()[wanted.Dir]; ok && before.Version == version {
		version = before.ID
	}
	lease, err := d.syncer.Fetch(ctx, version, delta.FetchOptions{Lazy: lazy})
	if err == nil && !lazy && leftLazy(lease) {
		if err := lease.Fill(ctx); err != nil {
			d.log.Warn(fmt.Sprintf("not all of version %s is here, so the rest is fetched when it is read: %v", lease.Version().Version, err))
		}
	}
	return lease, err
}

func (d *daemon) warnAtStart(err error) {
	if d.troubles.set(err); err != nil {
		d.log.Warn(err.Error())
	}
}
