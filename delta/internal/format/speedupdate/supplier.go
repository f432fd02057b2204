package speedupdate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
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
	applier
	log  *slog.Logger
	goal string
	// first is the chain that brought the version, if it is still known.
	first []*metadata

	mu       sync.Mutex
	packages []edge // as the mirror listed them last
	// loaded keeps the metadata of recoveries.
	loaded *lru.Cache[edge, *metadata]
}

// Fetch implements [treeimage.Fetcher].
func (s *supplier) Fetch(ctx context.Context, store *treeimage.Store, f treeimage.File) error {
	return s.supplyTo(ctx, store, []file{fileOf(f)})
}

// attempt is the state of one call of supply.
type attempt struct {
	applier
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

func (s *supplier) supply(ctx context.Context, wanted []file) error {
	return s.supplyTo(ctx, s.store, wanted)
}

func (s *supplier) supplyTo(ctx context.Context, store *treeimage.Store, wanted []file) error {
	a := &attempt{applier: applier{s.client, store, s.spoolDir}, missing: slices.Clone(wanted)}
	if err := s.run(ctx, a, s.first, math.MaxInt64); err != nil {
		return err
	}
	for try := 0; len(a.missing) > 0; try++ {
		packages, err := s.recoveryChain(ctx, a, try > 0)
		if err != nil {
			return err
		}
		if len(packages) == 0 || try == maxRecoveries {
			return cmp.Or(a.cause, s.explainMissing(a.missing[0]))
		}
		if err := s.run(ctx, a, packages, a.detour()); err != nil {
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
func (s *supplier) run(ctx context.Context, a *attempt, packages []*metadata, room int64) error {
	for i, recipes := range newPlan(packages, a.store, a.missing, room).recipes {
		failures, err := a.apply(ctx, packages[i].edge, recipes)
		if err != nil {
			return err
		}
		for _, f := range failures {
			if !errors.Is(f.err, treeimage.ErrMissing) { // Rot here is no fault of the package.
				a.blame(packages[i].edge, f.err)
			}
		}
	}
	a.missing = slices.DeleteFunc(a.missing, func(f file) bool { return a.store.Has(f.stored()) })
	return nil
}

// recoveryChain loads the cheapest chain from nothing that avoids the faulty
// packages. It is empty if there is none.
func (s *supplier) recoveryChain(ctx context.Context, a *attempt, refresh bool) ([]*metadata, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.packages == nil || refresh || len(a.faulty) > 0 {
		if err := s.listPackages(ctx); err != nil {
			return nil, err
		}
	}
	for range maxRecoveries {
		packages, err := s.load(ctx, a, s.chooseChain(a.faulty))
		if err == nil || isFatal(err) {
			return packages, err
		}
	}
	return nil, nil
}

// chooseChain aims at the goal or, once that is pruned, at the latest version,
// which still has the files that did not change.
func (s *supplier) chooseChain(faulty []edge) chain {
	goal := s.goal
	if len(s.packages) > 0 && len(search(s.packages).To(goal)) == 0 {
		goal = s.packages[len(s.packages)-1].To
	}
	return search(without(s.packages, faulty)).To(goal)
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

// load fetches the metadata of a chain, blaming the package whose metadata is bad.
func (s *supplier) load(ctx context.Context, a *attempt, c chain) ([]*metadata, error) {
	packages, err := c.load(func(e edge) (*metadata, error) { return s.metadataOf(ctx, e) }, s.client.URL)
	if err != nil {
		a.blame(c[len(packages)], err)
		return nil, err
	}
	return packages, nil
}

// metadataOf needs the lock.
func (s *supplier) metadataOf(ctx context.Context, e edge) (*metadata, error) {
	if i := slices.IndexFunc(s.first, func(m *metadata) bool { return m.edge == e }); i >= 0 {
		return s.first[i], nil
	}
	if s.loaded == nil {
		s.loaded = lru.New[edge](maxChainMemory, func(m *metadata) int { return int(m.footprint) })
	}
	return s.loaded.Get(e, func() (*metadata, error) { return fetchMetadata(ctx, s.client, e, nil) })
}

// fetchMetadata parses a metadata file as it arrives, unauthenticated.
func fetchMetadata(ctx context.Context, client *fetch.Client, e edge, t *tree) (m *metadata, err error) {
	err = client.UntilGood(ctx, func(from *fetch.Client) error {
		body, err := from.Open(ctx, e.metadataName(), 0, -1)
		if err != nil {
			return err
		}
		defer body.Close()
		m, err = parseFetched(body, from, e, t)
		return err
	})
	return m, err
}

// parseFetched is [parseMetadata] for a mirror's copy. After an error t is unchanged,
// so that another copy can be tried.
func parseFetched(r io.Reader, from *fetch.Client, e edge, t *tree) (*metadata, error) {
	var trial *tree
	if t != nil {
		trial = &tree{dirs: maps.Clone(t.dirs)}
	}
	m, err := parseMetadata(r, e, trial)
	if err != nil {
		if err = fmt.Errorf("%s: %w", from.URL(e.metadataName()), err); isFatal(err) {
			return nil, err
		}
		return nil, fetch.BadCopy(err)
	}
	if t != nil {
		*t = *trial
	}
	return m, nil
}
