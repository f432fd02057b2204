package delta

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
)

// generations decides what stays in a cache. A generation stays while the state lists it,
// while it is open, while it is being built, and while it is a leftover that may be
// resumed. All else is removed. It knows no mirror and no key, and is safe for concurrent use.
type generations struct {
	cache  *cache.Cache
	log    *slog.Logger
	shared format.Shared
	// openImage opens a generation's directory. It reads a local image through localPath, if set.
	openImage func(gen cache.Generation, localPath string) (*generation, error)
	// keepAllOpen is set in a bounded cache, which can evict only from open generations.
	// Any other keeps just the current one open, so that it is warm when it is mounted.
	keepAllOpen bool

	// The locks are taken in this order. Opening or closing an image can wait for the
	// network, and nothing waits under mu.
	collecting, opening, mu sync.Mutex

	open map[cache.Key]*generation
	// building has a channel for each generation that is being built, closed at the end.
	building map[cache.Key]chan struct{}
	// leftovers are unlisted directories that an update or [Syncer.Resume] may still want.
	leftovers map[cache.Key]bool
	// garbage says that there may be something to remove, and updated that an update has succeeded.
	garbage, updated bool
	closed           bool
	background       sync.WaitGroup
}

// generation is an open one.
type generation struct {
	cache.Generation
	image format.Image
	// client counts what the image fetches by itself.
	client *fetch.Client
	// users is guarded by generations.mu.
	users int
}

var errClosed = errors.New("the syncer is closed")

// start takes the directories that an earlier process left unlisted for leftovers.
func (g *generations) start() error {
	g.open, g.building, g.leftovers = map[cache.Key]*generation{}, map[cache.Key]chan struct{}{}, map[cache.Key]bool{}
	g.shared.Incomplete = func(dir string) { g.setComplete(cache.Key(filepath.Base(dir)), false) }
	return g.cache.Sweep(func(key cache.Key) bool {
		g.leftovers[key] = true
		return true
	})
}

// all returns the generations that can be acquired: the current one, the other listed
// ones from the newest on, and then those that are only open.
func (g *generations) all() []cache.Generation { return g.allIn(g.cache.State()) }

func (g *generations) allIn(state cache.State) []cache.Generation {
	all := state.ByPreference()
	g.mu.Lock()
	defer g.mu.Unlock()
	for key, open := range g.open {
		if _, listed := state.Find(key); !listed && g.building[key] == nil {
			all = append(all, open.Generation)
		}
	}
	return all
}

// leased returns the generations that somebody uses, from the last fetched on.
func (g *generations) leased() (leased []cache.Generation) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, open := range g.open {
		if open.users > 0 {
			leased = append(leased, open.Generation)
		}
	}
	slices.SortFunc(leased, func(a, b cache.Generation) int { return b.Fetched.Compare(a.Fetched) })
	return leased
}

// standing is the ground on which a generation is acquired.
type standing int

const (
	// asListed is that of anybody: the generation must be listed or open, and finished.
	asListed standing = iota
	// asOwner is that of its builder, and of a process that resumes it.
	asOwner
)

// acquire opens a generation, or shares it, until release.
func (g *generations) acquire(gen cache.Generation, as standing, localPath string) (*generation, error) {
	if open, err := g.share(gen.Key, as); open != nil || err != nil {
		return open, err
	}
	g.opening.Lock()
	defer g.opening.Unlock()
	if open, err := g.share(gen.Key, as); open != nil || err != nil {
		return open, err
	}
	if _, listed := g.cache.State().Find(gen.Key); !listed && as != asOwner {
		return nil, ErrNoVersion
	}
	open, err := g.openImage(gen, localPath)
	if err != nil {
		return nil, err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	open.users, g.open[gen.Key] = 1, open
	delete(g.leftovers, gen.Key)
	return open, nil
}

// acquireAll acquires every generation that can be, in the order of all.
func (g *generations) acquireAll() (acquired []*generation) {
	for _, gen := range g.all() {
		if open, err := g.acquire(gen, asListed, ""); err == nil {
			acquired = append(acquired, open)
		}
	}
	return acquired
}

// share adds a user to a generation, and returns nil if that is not open.
func (g *generations) share(key cache.Key, as standing) (*generation, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.closed:
		return nil, errClosed
	case g.building[key] != nil && as != asOwner:
		return nil, ErrNoVersion
	case g.open[key] != nil:
		g.open[key].users++
	}
	return g.open[key], nil
}

// addUser takes another share of a generation that the caller has acquired.
func (g *generations) addUser(gen *generation) {
	g.mu.Lock()
	defer g.mu.Unlock()
	gen.users++
}

func (g *generations) release(gen *generation) {
	g.mu.Lock()
	gen.users--
	unused := gen.users == 0
	g.mu.Unlock()
	if unused && g.closeIf(g.isIdle) {
		g.later(g.collect)
	}
}

// isIdle is called under mu.
func (g *generations) isIdle(gen *generation, state cache.State) bool {
	_, listed := state.Find(gen.Key)
	staysOpen := listed && (g.keepAllOpen || gen.Key == state.Current) && g.building[gen.Key] == nil
	return gen.users == 0 && !staysOpen
}

// closeIf closes the open generations that match, and reports whether that left garbage.
func (g *generations) closeIf(matches func(*generation, cache.State) bool) (garbage bool) {
	g.opening.Lock()
	defer g.opening.Unlock()
	var closing []*generation
	state := g.cache.State()
	g.mu.Lock()
	for key, open := range g.open {
		if matches(open, state) {
			_, listed := state.Find(key)
			closing, garbage = append(closing, open), garbage || !listed
			delete(g.open, key)
		}
	}
	g.garbage = g.garbage || garbage
	g.mu.Unlock()
	for _, gen := range closing {
		if err := gen.image.Close(); err != nil {
			g.log.Warn(err.Error())
		}
	}
	return garbage
}

// reserve gives the caller a generation's directory to fill, until it calls finish. If
// another has built that generation meanwhile, it returns that one acquired instead.
func (g *generations) reserve(ctx context.Context, gen cache.Generation) (*generation, error) {
	for {
		if open, err := g.acquire(gen, asListed, ""); err == nil || errors.Is(err, errClosed) {
			return open, err
		}
		rival, reserved := g.tryReserve(gen.Key)
		if reserved {
			return nil, nil
		}
		if rival == nil {
			continue // It has just been opened.
		}
		select {
		case <-rival:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

func (g *generations) tryReserve(key cache.Key) (rival <-chan struct{}, reserved bool) {
	g.collecting.Lock() // The store cannot tell what a build adds from garbage.
	defer g.collecting.Unlock()
	g.opening.Lock()
	defer g.opening.Unlock()
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.building[key] != nil || g.open[key] != nil {
		return g.building[key], false
	}
	g.building[key] = make(chan struct{})
	return nil, true
}

// prepare makes a reserved directory. A listed generation is being built because it is
// damaged, so that starts from nothing. The state keeps it, and any pin on it.
func (g *generations) prepare(key cache.Key) error {
	g.mu.Lock()
	resumed := g.leftovers[key]
	g.mu.Unlock()
	if gen, damaged := g.cache.State().Find(key); damaged && !resumed {
		if err := g.cache.RemoveGeneration(gen); err != nil {
			return err
		}
	}
	return os.MkdirAll(g.cache.GenerationDir(key), 0o700)
}

// finish ends a reservation. With resumable, what it left stays for another try.
func (g *generations) finish(key cache.Key, resumable bool) {
	g.setLeftover(key, resumable)
	g.mu.Lock()
	defer g.mu.Unlock()
	close(g.building[key])
	delete(g.building, key)
	g.garbage = true
}

// setLeftover says whether a generation that was not committed stays for another try.
func (g *generations) setLeftover(key cache.Key, resumable bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if delete(g.leftovers, key); resumable {
		g.leftovers[key] = true
	}
}

// change is the commit of a state that may list other generations than before.
func (g *generations) change(change func(*cache.State)) error {
	dropped := false
	err := g.cache.Update(func(state *cache.State) {
		before := slices.Clone(state.Generations)
		change(state)
		dropped = slices.ContainsFunc(before, func(gen cache.Generation) bool {
			_, listed := state.Find(gen.Key)
			return !listed
		})
	})
	g.closeIf(g.isIdle)
	g.mu.Lock()
	defer g.mu.Unlock()
	g.garbage = g.garbage || dropped
	return err
}

// setComplete records whether a listed generation has all its content.
func (g *generations) setComplete(key cache.Key, complete bool) {
	if gen, ok := g.cache.State().Find(key); !ok || gen.Complete && complete {
		return
	}
	err := g.cache.Update(func(state *cache.State) {
		if gen, ok := state.Find(key); ok {
			gen.Complete = complete
			state.Put(gen)
		}
	})
	if err != nil {
		g.log.Warn(err.Error())
	}
}

// dropLeftovers gives up what interrupted work has left, but for the spared generation's.
// The first call also has the store searched for what an earlier process left there.
func (g *generations) dropLeftovers(spared cache.Key) {
	g.mu.Lock()
	defer g.mu.Unlock()
	before := len(g.leftovers)
	maps.DeleteFunc(g.leftovers, func(key cache.Key, _ bool) bool { return key != spared })
	g.garbage, g.updated = g.garbage || !g.updated || len(g.leftovers) < before, true
}

// collect removes the garbage. While a generation is unfinished, that in the store has to wait.
func (g *generations) collect() {
	g.collecting.Lock()
	defer g.collecting.Unlock()
	live, finished, due := g.live()
	if !due {
		return
	}
	err := g.cache.Sweep(func(key cache.Key) bool { return live[key] })
	if store := g.shared.Store(); store != nil && finished {
		var dirs []string
		for key := range live {
			dirs = append(dirs, g.cache.GenerationDir(key))
		}
		err = errors.Join(err, store.Collect(dirs))
	}
	if err != nil {
		g.log.Warn(fmt.Sprintf("removing old generations: %v", err))
	}
}

// live returns the generations that stay, and whether they are all finished. No other
// can be acquired afterwards.
func (g *generations) live() (keys map[cache.Key]bool, finished, due bool) {
	g.opening.Lock() // One that is being closed still writes to its directory.
	defer g.opening.Unlock()
	state := g.cache.State()
	g.mu.Lock()
	defer g.mu.Unlock()
	keys = maps.Clone(g.leftovers)
	for _, gen := range state.Generations {
		keys[gen.Key] = true
	}
	for key := range g.open {
		keys[key] = true
	}
	for key := range g.building {
		keys[key] = true
	}
	finished = len(g.building)+len(g.leftovers) == 0
	due, g.garbage = g.garbage, g.garbage && !finished
	return keys, finished, due
}

// enter makes close wait for leave.
func (g *generations) enter() (leave func(), err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return nil, errClosed
	}
	g.background.Add(1)
	return g.background.Done, nil
}

// later runs work in the background, unless the cache is closed.
func (g *generations) later(work func()) {
	if leave, err := g.enter(); err == nil {
		go func() {
			defer leave()
			work()
		}()
	}
}

// close waits for work that is under way, closes every generation and unlocks the cache.
func (g *generations) close() error {
	g.mu.Lock()
	again := g.closed
	g.closed = true
	g.mu.Unlock()
	if again {
		return nil
	}
	g.background.Wait()
	g.closeIf(func(*generation, cache.State) bool { return true })
	g.collect()
	var err error
	if store := g.shared.Store(); store != nil {
		err = store.Close()
	}
	return errors.Join(err, g.cache.Close())
}
