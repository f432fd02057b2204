package daemon

import (
	"context"
	"encoding/json"
	"maps"
	"slices"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fusefs/engine"
	"github.com/deltafs/deltafs/fusefs/programs"
)

func (d *daemon) programOptions(v *view, inherited json.RawMessage) *engine.ProgramOptions {
	inner := func(pid int) []string { return slices.Collect(maps.Values(v.entry.Inner(pid))) }
	return &engine.ProgramOptions{
		Rules: programs.Rules{None: slices.Contains(v.HoldPrograms, mountspec.HoldNone), Names: v.HoldPrograms},
		Mount: programs.Mount{Device: v.entry.DeviceNumber(), Dir: v.entry.Dir, InnerMounts: inner},
		Memo:  inherited,
		Remember: func(latest json.RawMessage) {
			d.mu.Lock()
			defer d.mu.Unlock()
			if !v.ended {
				d.memo.Views[v.entry.Device] = viewMemo{v.viewSettings, latest}
				d.remember()
			}
		},
	}
}

// hold makes the client, and the children that it starts from now on, keep a version.
func (d *daemon) hold(ctx context.Context, c *call) error {
	holder := programs.Holder{PID: c.peer.PID, UID: c.peer.UID}
	if c.Version == "" {
		return c.view.fs.Hold(holder)
	}
	lease, err := d.syncer.Lease(c.Version)
	if err != nil && c.guest != nil {
		lease, err = d.fetchForGuest(ctx, c)
	} else if err != nil {
		lease, err = d.syncer.Fetch(ctx, c.Version, delta.FetchOptions{})
	}
	if err != nil {
		return err
	}
	return c.view.fs.HoldGeneration(holder, d.generationOf(lease))
}

// describeUses adds to a status who keeps which version. A guest is shown only their own programs.
func (d *daemon) describeUses(c *call, status *control.Status) {
	c.view.fs.Poll()
	for _, use := range c.view.fs.Uses() {
		old := control.OldVersion{Programs: []control.Program{}}
		for _, p := range use.Programs {
			if p.Reason == programs.Held {
				status.Holds++
			}
			if c.guest == nil || p.UID == c.guest.UID {
				old.Programs = append(old.Programs, control.Program{PID: p.PID, UID: p.UID, Name: p.Name, Reason: string(p.Reason)})
			} else {
				old.OtherPrograms++
			}
		}
		if use.Current {
			continue
		}
		if lease, err := d.resume(use.Key); err == nil {
			old.Version, old.ID, old.Availability = lease.Version().Version, lease.Version().ID, lease.Availability()
			lease.Close()
		}
		status.OldVersions = append(status.OldVersions, old)
	}
}
