package speedupdate

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/fetch"
)

func workers() int { return min(runtime.GOMAXPROCS(0), 4) }

// isLocal reports whether no other package or mirror would help against err.
func isLocal(err error) bool {
	return errors.Is(err, context.Canceled) || format.IsDiskFull(err) || errors.Is(err, syscall.EROFS)
}

// isFatal reports whether err ends an update, and does not just fail one file.
func isFatal(err error) bool { return isLocal(err) || errors.Is(err, fetch.ErrUnavailable) }

// applier runs recipes against the mirrors.
type applier struct {
	client *fetch.Client
	store  *treeimage.Store
	// spoolDir, if set, lets large payloads resume in a later process.
	spoolDir string
}

// failure is a recipe that gave no content.
type failure struct {
	recipe *recipe
	err    error
}

// apply runs recipes of one package. Those that fail are asked of each mirror in turn,
// past the caches. It returns an error only if that is fatal.
func (a applier) apply(ctx context.Context, e edge, recipes []*recipe) (failures []failure, err error) {
	var hopeless []failure // No mirror can help those that lack their old file.
	err = a.client.UntilGood(ctx, func(from *fetch.Client) error {
		remaining, err := a.applyFrom(ctx, from, e, recipes)
		if err != nil {
			return err
		}
		failures, recipes = nil, nil
		for _, f := range remaining {
			if errors.Is(f.err, treeimage.ErrMissing) {
				hopeless = append(hopeless, f)
			} else {
				failures, recipes = append(failures, f), append(recipes, f.recipe)
			}
		}
		if len(failures) > 0 {
			return errBadPackage
		}
		return nil
	})
	if errors.Is(err, errBadPackage) {
		err = ctx.Err()
	}
	return append(hopeless, failures...), err
}

var errBadPackage = fetch.BadCopy(errors.New("some payloads are bad"))

// applyFrom streams the payloads in order. Small ones are decoded by workers while
// the download goes on, and large ones as they arrive.
func (a applier) applyFrom(ctx context.Context, client *fetch.Client, e edge, recipes []*recipe) ([]failure, error) {
	slices.SortFunc(recipes, func(a, b *recipe) int { return cmp.Compare(a.firstOffset(), b.firstOffset()) })
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(workers())
	stream := newDataStream(groupCtx, client, e, recipes)
	defer stream.close()

	var mu sync.Mutex
	var failures []failure
	finish := func(r *recipe, err error) error {
		if err == nil || isFatal(err) {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		failures = append(failures, failure{r, fmt.Errorf("%q in %s: %w", r.path, client.URL(e.name()), err)})
		return nil
	}
	for _, r := range recipes {
		if groupCtx.Err() != nil {
			break
		}
		rest := a.start(stream, r)
		group.Go(func() error { return finish(r, rest()) })
	}
	err := group.Wait()
	return failures, cmp.Or(ctx.Err(), err)
}

// start does the part of a recipe's work that needs the stream, and returns the rest.
func (a applier) start(stream *dataStream, r *recipe) (rest func() error) {
	cook := func(in io.Reader) error { return r.cook(a.store, in) }
	var err error
	switch size := r.payloadSize(); {
	case r.needsBase() && !a.store.Has(r.base.stored()):
		err = fmt.Errorf("the old file is %w", treeimage.ErrMissing)
	case size < spoolSize:
		data := make([]byte, size)
		if _, err = io.ReadFull(stream.payloadsOf(r, 0), data); err == nil {
			return func() error { return cook(bytes.NewReader(data)) }
		}
	case a.spoolDir != "":
		err = stream.spool(r, a.spoolDir, cook)
	default:
		err = cook(stream.payloadsOf(r, 0))
	}
	return func() error { return err }
}
