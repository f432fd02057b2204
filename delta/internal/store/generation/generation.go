package generation

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
	"github.com/deltafs/deltafs/internal/base/durable"
)

// settleDelay is the quiet time after which a lazy generation looks whether it is complete.
const settleDelay = time.Second

// Config describes a generation, and gives what only the encoding of its tree knows.
type Config struct {
	Env   *format.Env
	Store *packs.Store
	Dir   string
	// Bytes is the size of all files, and Complete what the manifest says.
	Bytes    int64
	Complete bool
	// ManifestName is a file in Dir, and Manifest gives its content.
	ManifestName string
	Manifest     func(complete bool) []byte

	// Count returns the bytes that are here, and whether that is all. HasAll gives only the
	// second answer, and stops at the first missing object. Neither fetches.
	Count  func(ctx context.Context) (bytes int64, all bool)
	HasAll func(ctx context.Context) bool
	// Fetch pins and fetches all that lies at or below the paths; with none, everything.
	Fetch func(ctx context.Context, paths []string) error
	// Check compares each stored object with its hash.
	Check func(ctx context.Context, v *Verification) error
	// Spare is that of [packs.User].
	Spare func(pinned bool, visit func(packs.Key))
	// Settle, if set, tidies up once readers have stopped fetching.
	Settle func()
}

// Generation is one in the pack store. It gives an image most of [format.Image], and is
// safe for concurrent use.
type Generation struct {
	// Cycle's mu guards the manifest's file and what follows. An eviction waits for it, so its
	// holder must not write to the store.
	*Cycle
	config Config
	detach func()
	// saved is what the manifest says. A reader's miss clears only complete.
	saved bool
	// present and all are the last count, which was made when the store had changed countedAt-1 times.
	present   int64
	all       bool
	countedAt uint64
}

// Open starts the life cycle. The functions of config may be called before it returns.
func Open(config Config) *Generation {
	g := &Generation{config: config, saved: config.Complete}
	g.Cycle = Start(config.Env, config.Complete, g.saveIfComplete, config.Settle)
	g.detach = config.Store.Attach(&packs.User{Dir: config.Dir, Spare: config.Spare, Evicted: g.noteIfIncomplete})
	if config.Store.HasLost() {
		g.noteIfIncomplete()
	}
	return g
}

// Close implements [format.Image].
func (g *Generation) Close() error {
	g.Stop(g.detach)
	return nil
}

// Miss runs fetch for a reader that lacks something, and reports its failure.
func (g *Generation) Miss(fetch func() error) error {
	g.complete.Store(false)
	if err := fetch(); err != nil {
		g.config.Env.Report(err)
		return err
	}
	g.FinishAfter(settleDelay)
	return nil
}

// Count is that of the config, unless the store is as it was at the last one.
func (g *Generation) Count() (bytes int64, all bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if at := g.config.Store.Changes() + 1; at != g.countedAt && g.ctx.Err() == nil {
		g.present, g.all = g.config.Count(g.ctx)
		g.countedAt = at
	}
	return g.present, g.all
}

// Progress implements [format.Image]. It counts the bytes of files as they are read.
func (g *Generation) Progress() (have, total int64) {
	if !g.Complete() {
		if have, all := g.Count(); !all || g.Finish(g.ctx) != nil || !g.Complete() {
			total = max(g.config.Bytes, 1)
			return min(have, total-1), total
		}
	}
	return g.config.Bytes, g.config.Bytes
}

// Prefetch implements [format.Image].
func (g *Generation) Prefetch(ctx context.Context, paths []string) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(g.ctx, cancel)()
	if err := g.config.Store.Fill(func() error { return g.config.Fetch(ctx, paths) }); err != nil {
		if format.IsStale(err) {
			g.config.Env.Report(err)
		}
		return err
	}
	return errors.Join(g.config.Store.Flush(), g.Finish(g.ctx))
}

// Save writes the manifest, after all that it stands on.
func (g *Generation) Save(complete bool) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.save(complete)
}

func (g *Generation) save(complete bool) error {
	err := g.config.Store.Flush()
	if err == nil {
		err = durable.WriteFile(g.manifestPath(), g.config.Manifest(complete), 0o600)
	}
	g.saved = complete && (err == nil || g.saved)
	g.complete.Store(g.saved)
	return err
}

func (g *Generation) manifestPath() string { return filepath.Join(g.config.Dir, g.config.ManifestName) }

func (g *Generation) saveIfComplete(context.Context) (bool, error) {
	if !g.config.HasAll(g.ctx) {
		return false, nil
	}
	return true, g.save(true)
}

// noteIfIncomplete records and announces that the store has lost some of a complete generation.
func (g *Generation) noteIfIncomplete() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.saved || g.ctx.Err() != nil || g.config.HasAll(g.ctx) || g.ctx.Err() != nil {
		return
	}
	_ = g.save(false) // Else the next process checks again.
	g.config.Store.NoteIncomplete(g.config.Dir)
}

// Verification is a check under way.
type Verification struct {
	format.Verification
	// Repair asks for what is damaged to be fetched again.
	Repair bool
	// ExpectAll makes a missing object count as damaged. What a lazy generation has yet to
	// fetch, or has lost to eviction, is no damage.
	ExpectAll bool
	repairErr error
}

// NoteRepair counts a repair, or keeps the first failure, which does not end the check.
func (v *Verification) NoteRepair(bytes int64, err error) {
	if err == nil {
		v.Repaired += bytes
	} else if v.repairErr == nil {
		v.repairErr = err
	}
}

// Verify implements [format.Image].
func (g *Generation) Verify(ctx context.Context, repair bool) (format.Verification, error) {
	if err := g.config.Store.Heal(); err != nil {
		return format.Verification{}, err
	}
	v := &Verification{Repair: repair}
	saved, _ := os.ReadFile(g.manifestPath())
	if complete := g.config.Manifest(true); bytes.Equal(saved, complete) {
		v.ExpectAll = !g.config.Env.Quota.Evicts()
	} else if !bytes.Equal(saved, g.config.Manifest(false)) {
		if v.Damaged = int64(len(complete)); repair {
			v.NoteRepair(v.Damaged, g.Save(g.Complete()))
		}
	}
	err := g.config.Check(ctx, v)
	if v.Damaged > v.Repaired && g.Complete() && !g.config.HasAll(g.ctx) {
		g.complete.Store(false)
	}
	if err == nil && v.Repaired > 0 {
		err = errors.Join(g.config.Store.Flush(), g.Finish(g.ctx))
	}
	return v.Verification, errors.Join(err, v.repairErr)
}
