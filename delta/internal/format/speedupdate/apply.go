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

// apply runs recipes of one package. Those that fail are asked of each mirror in turn, past
// the caches, and then the package is blamed. It returns an error only if that is fatal.
func (a *attempt) apply(ctx context.Context, e edge, recipes []*recipe) error {
	var cause error
	err := a.client.UntilGood(ctx, func(from *fetch.Client) error {
		failures, err := a.applyFrom(ctx, from, e, recipes)
		if err != nil || len(failures) == 0 {
			return err
		}
		recipes = slices.DeleteFunc(recipes, func(r *recipe) bool { return failures[r] == nil })
		cause = fmt.Errorf("%q in %s: %w", recipes[0].path, from.URL(e.name()), failures[recipes[0]])
		return errBadPackage
	})
	if errors.Is(err, errBadPackage) {
		a.blame(e, cause)
		return ctx.Err()
	}
	return err
}

var errBadPackage = fetch.BadCopy(errors.New("some payloads are bad"))

// applyFrom streams the payloads in order. Small ones are decoded by workers while
// the download goes on, and large ones as they arrive.
func (a *attempt) applyFrom(ctx context.Context, client *fetch.Client, e edge, recipes []*recipe) (map[*recipe]error, error) {
	slices.SortFunc(recipes, func(a, b *recipe) int { return cmp.Compare(a.firstOffset(), b.firstOffset()) })
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(workers())
	stream := newDataStream(groupCtx, client, e, recipes)
	defer stream.close()

	var mu sync.Mutex
	failures := map[*recipe]error{}
	for _, r := range recipes {
		if groupCtx.Err() != nil {
			break
		}
		if r.needsBase() && !a.store.Has(r.base.stored()) {
			continue
		}
		rest := a.start(stream, r)
		group.Go(func() error {
			err := rest()
			if isFatal(err) {
				return err
			}
			// A missing or damaged old file is no fault of the package, and no mirror can help it.
			if err != nil && !errors.Is(err, treeimage.ErrMissing) {
				mu.Lock()
				defer mu.Unlock()
				failures[r] = err
			}
			return nil
		})
	}
	err := group.Wait()
	return failures, cmp.Or(ctx.Err(), err)
}

// start does the part of a recipe's work that needs the stream, and returns the rest.
func (a *attempt) start(stream *dataStream, r *recipe) (rest func() error) {
	apply := func(in io.Reader) error { return r.apply(a.store, in) }
	var err error
	switch size := r.payloadSize(); {
	case size < spoolSize:
		data := make([]byte, size)
		if _, err = io.ReadFull(stream.payloadsOf(r, 0), data); err == nil {
			return func() error { return apply(bytes.NewReader(data)) }
		}
	case a.spoolDir != "":
		err = stream.spool(r, a.spoolDir, apply)
	default:
		err = apply(stream.payloadsOf(r, 0))
	}
	return func() error { return err }
}
