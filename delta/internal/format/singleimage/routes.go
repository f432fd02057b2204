package singleimage

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/draft"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage/rebuild"
	"github.com/deltafs/deltafs/fetch"
)

// lastResort is the cost of the routes whose saving nothing foretells. They run in
// the order given.
const lastResort = math.MaxInt64

// routes returns all routes to an image, or says why it cannot be mounted.
func (t target) routes(ctx context.Context, job *format.Job) ([]format.Route, error) {
	job, seen, err := t.survey(ctx, job)
	if err != nil {
		return nil, err
	}
	if !job.Lazy || !job.AcceptUnchecked {
		if err := t.holdToSidecar(ctx, job.Client, job.Log, seen.size); err != nil {
			return nil, err
		}
	}
	inParts := t.Target
	if job.Lazy && t.fixedName && !t.Signed {
		// Without it, a reader would get parts of the next image under the same name.
		inParts.Validator = seen.validator()
	}
	routes := slicedump.Routes(job, inParts)
	if t.SHA512 == nil && t.SHA256 == nil && t.HasDump() && len(routes) > 0 {
		// The others would be held to the same dump, and fail in the same way.
		return routes[:1], nil
	}
	builder := fileimage.For(job, t.Spec)
	if !t.HasHash() {
		return append(routes, format.Route{Name: "download", Cost: lastResort, Estimate: builder.DownloadSize, Build: builder.Download}), nil
	}
	routes = append(copyRoutes(job, builder, seen.size), routes...)
	return append(routes, t.guessingRoutes(job, builder)...), nil
}

// survey finds the image and looks at its first bytes. The job that it returns reads
// the place where the image lies.
func (t *target) survey(ctx context.Context, job *format.Job) (*format.Job, *preview, error) {
	if t.published || t.HasDump() && len(job.Bases) > 0 { // Its dump will keep the update small.
		return job, &preview{size: unknownSize}, nil
	}
	seen, err := look(ctx, job.Client, t.File, job.Choice)
	if !errors.Is(err, fetch.ErrNotFound) {
		return job, seen, err
	}
	client, err := t.relocate(ctx, job.Client, job.Log, err)
	if err != nil {
		return nil, nil, err
	}
	t.SkipDump()
	if client != job.Client {
		moved, env := *job, *job.Env
		moved.Env, env.Client, moved.Lazy = &env, client, false
		job.WarnNotLazy(client.URL(t.File) + " is downloaded first, since only its sidecar says where it lies")
		job = &moved
	}
	seen, err = look(ctx, job.Client, t.File, job.Choice)
	return job, seen, err
}

// guessingRoutes returns zsync, rebuild and download, which share what they fetch.
func (t *target) guessingRoutes(job *format.Job, builder *fileimage.Builder) (routes []format.Route) {
	update := &draft.Update{Builder: builder, Scratch: job.ScratchDir, Log: job.Log}
	if oldSize := sizeOf(builder.Olds); oldSize > 0 && !t.published {
		second := rebuild.Method(job)
		build := func(ctx context.Context) (int64, error) { return t.zsync(ctx, update, oldSize, second) }
		routes = append(routes, format.Route{Name: "zsync", Cost: lastResort, Build: build})
	}
	routes = append(routes, rebuild.Routes(job, update, lastResort)...)
	for i, route := range routes {
		routes[i].Build = func(ctx context.Context) (int64, error) {
			reused, err := route.Build(ctx)
			return reused, t.explain(err)
		}
	}
	return routes
}

func sizeOf(paths []string) (total int64) {
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil {
			total += info.Size()
		}
	}
	return total
}

// copyRoutes takes over the current image if it is the wanted one under another
// version, as when a mirror gains a checksum list.
func copyRoutes(job *format.Job, builder *fileimage.Builder, size int64) []format.Route {
	if len(builder.Olds) == 0 {
		return nil
	}
	if info, err := os.Lstat(builder.Olds[0]); err != nil || !info.Mode().IsRegular() || info.Size() != size {
		return nil
	}
	build := func(ctx context.Context) (int64, error) {
		scratch, err := job.ScratchDir()
		if err != nil {
			return 0, err
		}
		link := filepath.Join(scratch, "copy")
		defer os.Remove(link)
		if err = os.Link(builder.Olds[0], link); err == nil {
			err = builder.Stage(ctx, link)
		}
		if err != nil {
			return 0, draft.Declined("%w", err)
		}
		return size, nil
	}
	return []format.Route{{Name: "copy", Build: build}}
}
