package publisher

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/publish"
)

// Each upload holds a pack in memory. Only a mirror that is far away gains from more.
const localUploads, remoteUploads = 2, 6

// uploads puts files on a mirror, a few at a time. No client reads them before the
// index leads there.
type uploads struct {
	ctx     context.Context
	fail    context.CancelCauseFunc
	mirror  publish.Mirror
	running errgroup.Group
	names   []string
}

func newUploads(ctx context.Context, job *publish.Job) *uploads {
	u := &uploads{mirror: job.Mirror}
	u.ctx, u.fail = context.WithCancelCause(ctx)
	job.Defer(func() { u.fail(nil) })
	if u.running.SetLimit(remoteUploads); job.Directory() != "" {
		u.running.SetLimit(localUploads)
	}
	return u
}

// start returns the error of an earlier upload, if one has failed.
func (u *uploads) start(name string, data []byte) error {
	return u.startThen(name, data, func([]byte) {})
}

// startThen gives data to release once the mirror has it.
func (u *uploads) startThen(name string, data []byte, release func([]byte)) error {
	u.names = append(u.names, name)
	u.running.Go(func() error {
		if err := publish.WriteFile(u.ctx, u.mirror, name, data); err != nil {
			u.fail(err)
		} else {
			release(data)
		}
		return context.Cause(u.ctx)
	})
	return context.Cause(u.ctx)
}

func (u *uploads) wait() error { return u.running.Wait() }

// undo removes what was uploaded and was not there before. What it cannot, the next run does.
func (u *uploads) undo(ctx context.Context, before map[string]int64) {
	for _, name := range u.names {
		if _, old := before[name]; !old {
			_ = u.mirror.Remove(ctx, name)
		}
	}
}
