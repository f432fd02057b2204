package speedupdate

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/lru"
)

const (
	// maxRecoveries bounds the chains that are tried after the first.
	maxRecoveries = 4
	// On its way, a recovery may make freeDetour bytes of older versions, plus
	// detourFactor times what it recovers.
	freeDetour   = 256 << 20
	detourFactor = 32
)

// supplier puts the files of one version into the store, for an update, a lazy
// read or a repair alike. It is safe for concurrent use.
//
// It first uses the chain that brought the version. What that leaves missing it
// recovers through a chain from a standalone package. Recovery needs no
// authentication, because the hashes of the files are already known. Those of their
// older versions are not, so it has little room for these.
type supplier struct {
	client *fetch.Client
	// spoolDir, if set, lets large payloads resume in a later process.
	spoolDir string
	log      *slog.Logger
	goal     string
	// first is the chain that brought the version, if it is still known.
	first []*metadata

	mu       sync.Mutex
	packages []edge // as the mirror listed them last
	// loaded keeps the metadata of recoveries.
	loaded *lru.Cache[edge, *metadata]
}

// Fetch implements [treeimage.Fetcher].
func (s *supplier) Fetch(ctx context.Context, store *treeimage.Store, f treeimage.File) error {
	return s.supply(ctx, store, []file{fileOf(f)})
}

// attempt is the state of one call of supply.
type attempt struct {
	*supplier
	store   *treeimage.Store
	missing []file
	// faulty are the packages that have failed, and cause is the first of their errors.
	faulty []edge
	cause  error
}

func (a *attempt) blame(e edge, err error) {
	if a.cause = cmp.Or(a.cause, err); !slices.Contains(a.faulty, e) {
		a.faulty = append(a.faulty, e)
	}
}

// detour returns the room that a recovery of the missing files has.
func (a *attempt) detour() int64 {
	var size int64
	for _, f := range a.missing {
		size = min(size+f.size, maxNumber)
	}
	return freeDetour + detourFactor*size
}

func (s *supplier) supply(ctx context.Context, store *treeimage.Store, wanted []file) error {
	a := &attempt{supplier: s, store: store, missing: slices.Clone(wanted)}
	if err := a.run(ctx, s.first, math.MaxInt64); err != nil {
		return err
	}
	for try := 0; len(a.missing) > 0; try++ {
		packages, err := a.recoveryChain(ctx, try > 0)
		if err != nil {
			return err
		}
		if len(packages) == 0 || try == maxRecoveries {
			return cmp.Or(a.cause, s.explainMissing(a.missing[0]))
		}
		if err := a.run(ctx, packages, a.detour()); err != nil {
			return err
		}
	}
	if a.cause != nil {
		s.log.Warn("recovered files from other packages", "cause", a.cause)
	}
	return nil
}

// explainMissing says why no chain leads to a file, although no package has failed.
func (s *supplier) explainMissing(f file) error {
	for _, m := range slices.Backward(s.first) {
		if m.recipes[f.content] != nil {
			return fmt.Errorf("%s patches another old version of %q than is here, and that was %w in any package", s.client.URL(m.name()), f.path, fetch.ErrNotFound)
		}
	}
	return fmt.Errorf("%s: %q of version %s was %w in any package", s.client.URL(packagesFile), f.path, s.goal, fetch.ErrNotFound)
}

// run makes what a chain can make of the missing files.
func (a *attempt) run(ctx context.Context, packages []*metadata, room int64) error {
	for i, recipes := range newPlan(packages, a.store, a.missing, room).recipes {
		if err := a.apply(ctx, packages[i].edge, recipes); err != nil {
			return err
		}
	}
	a.missing = slices.DeleteFunc(a.missing, func(f file) bool { return a.store.Has(f.stored()) })
	return nil
}

// recoveryChain loads the cheapest chain from nothing that avoids the faulty
// packages. It is empty if there is none.
func (a *attempt) recoveryChain(ctx context.Context, refresh bool) ([]*metadata, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.packages == nil || refresh || len(a.faulty) > 0 {
		if err := a.listPackages(ctx); err != nil {
			return nil, err
		}
	}
	goal := a.goal
	if len(a.packages) > 0 && len(search(a.packages).To(goal)) == 0 {
		goal = a.packages[len(a.packages)-1].To // It is pruned, but the latest has the files that did not change.
	}
	for range maxRecoveries {
		c := chain(search(without(a.packages, a.faulty)).To(goal))
		packages, err := c.load(func(e edge) (*metadata, error) { return a.metadataOf(ctx, e) }, a.client.URL)
		if err == nil || isFatal(err) {
			return packages, err
		}
		a.blame(c[len(packages)], err)
	}
	return nil, nil
}

func (s *supplier) listPackages(ctx context.Context) error {
	_, err := s.client.Get(ctx, packagesFile, maxIndexSize, func(data []byte) error {
		file, err := parseIndexFile(data)
		if err == nil {
			s.packages = file.Packages
		}
		return err
	})
	if s.packages != nil && !isFatal(err) {
		return nil
	}
	return err
}

// metadataOf needs the lock.
func (s *supplier) metadataOf(ctx context.Context, e edge) (*metadata, error) {
	if i := slices.IndexFunc(s.first, func(m *metadata) bool { return m.edge == e }); i >= 0 {
		return s.first[i], nil
	}
	if s.loaded == nil {
		s.loaded = lru.New[edge](maxChainMemory, func(m *metadata) int { return int(m.footprint) })
	}
	return s.loaded.Get(e, func() (*metadata, error) { return fetchMetadata(ctx, s.client, e, nil, nil) })
}
