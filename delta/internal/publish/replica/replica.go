// Package replica keeps a copy of a mirror's files, under their publisher's own index. It also
// checks and repairs the files of any mirror.
//
//	lock → compare → write new names → replace what changes in place → index → prune
//
// Every file is checked before it gets its name. A ledger on the replica names them all, so
// that a killed run is resumed, and nobody else's file is touched.
package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/base/rawpath"
)

// parallelism bounds the transfers and the listings in flight.
const parallelism = 8

// Replica is a locked copy.
type Replica struct {
	ledger
	mirror publish.Mirror
	lock   io.Closer
	// saved is the ledger as it is on the mirror.
	saved []byte
	// made is the directory that Open has made, if it has.
	made string
}

// Open locks the copy, which need not exist yet.
func Open(ctx context.Context, mirror publish.Mirror) (r *Replica, err error) {
	r = &Replica{mirror: mirror}
	if _, err := os.Lstat(mirror.String()); r.isDirectory() && err != nil {
		r.made = mirror.String()
	}
	if r.lock, err = mirror.Lock(ctx); err != nil {
		return nil, err
	}
	if err := r.load(ctx); err != nil {
		_ = r.Close()
		return nil, err
	}
	return r, nil
}

// Close unlocks the copy.
func (r *Replica) Close() error {
	if r.made != "" {
		_ = os.Remove(r.made) // It is empty only after a failure.
	}
	return r.lock.Close()
}

func (r *Replica) isDirectory() bool {
	_, is := r.mirror.(*publish.Directory)
	return is
}

// Edition is one index of the source, with all that it leads to.
type Edition struct {
	format.Release
	// History is that of the copy once it has this index.
	History cache.History
	Client  *fetch.Client
	// Files may name one twice, and the later then counts.
	Files []format.File
}

// Report counts what an update did to the copy's files.
type Report struct {
	// Changed means that the copy has a new index.
	Changed bool  `json:"changed"`
	Written int   `json:"files_written"`
	Bytes   int64 `json:"bytes_written"`
	Removed int   `json:"files_removed"`
}

// update is one call of Update.
type update struct {
	*Replica
	Edition
	wanted map[string]format.File
	// added files take their names at once. The others replace one, or are part of the
	// index, so they wait until all are here.
	added, replaced []format.File

	mu     sync.Mutex
	report Report
}

// Update brings the copy to an edition. Until all of it has arrived, the copy serves what it did.
func (r *Replica) Update(ctx context.Context, edition Edition) (Report, error) {
	if r.Name != "" && r.Name != edition.Name {
		return Report{}, fmt.Errorf("%s is a copy of %q, so give %q a directory of its own", r.mirror, r.Name, edition.Name)
	}
	u := &update{Replica: r, Edition: edition, wanted: map[string]format.File{}}
	if err := u.compare(ctx); err != nil {
		return Report{}, err
	}
	if err := u.write(ctx); err != nil {
		return Report{}, err
	}
	err := u.prune(ctx)
	return u.report, cmp.Or(r.save(ctx), err)
}

// checkName refuses what would leave the copy, or pass for one of deltafs's own files.
func checkName(name string) error {
	if !rawpath.Valid(name) || name == "." || strings.HasPrefix(name, ".deltafs-") || durable.IsTemp(path.Base(name)) {
		return fmt.Errorf("%q cannot be a file of a replica", name)
	}
	return nil
}

func idOf(file format.File) string { return fmt.Sprintf("%.16x-%d", file.Sum, file.Size) }

// compare finds what is to be written, and changes nothing.
func (u *update) compare(ctx context.Context) error {
	last := map[string]int{}
	for i, file := range u.Files {
		if err := checkName(file.Name); err != nil {
			return fmt.Errorf("%s: %w", u.Client, err)
		}
		u.wanted[file.Name], last[file.Name] = file, i
	}
	sizes, err := u.list(ctx)
	if err != nil {
		return err
	}
	for i, file := range u.Files {
		id, owned := u.ledger.Files[file.Name]
		size, present := sizes[file.Name]
		switch {
		case last[file.Name] != i, present && id == idOf(file) && (file.Size == 0 || size == file.Size):
		case file.Role == format.Optional:
			delete(u.wanted, file.Name)
		case present && !owned:
			return fmt.Errorf("%s was not written by replicate, so it is not replaced: give an empty directory as MIRROR", publish.Locate(u.mirror, file.Name))
		case present || file.Role == format.IndexPart:
			u.replaced = append(u.replaced, file)
			u.report.Changed = u.report.Changed || file.Role == format.IndexPart
		default:
			u.added = append(u.added, file)
		}
	}
	slices.SortStableFunc(u.replaced, func(a, b format.File) int { return cmp.Compare(a.Role, b.Role) })
	return nil
}

// list returns the sizes of the files in the directories that are wanted.
func (u *update) list(ctx context.Context) (map[string]int64, error) {
	dirs, sizes := map[string]bool{}, map[string]int64{}
	for name := range u.wanted {
		dirs[path.Dir(name)] = true
	}
	err := inParallel(ctx, slices.Collect(maps.Keys(dirs)), func(ctx context.Context, _ int, dir string) error {
		entries, err := u.mirror.List(ctx, dir)
		u.mu.Lock()
		defer u.mu.Unlock()
		for _, entry := range entries {
			sizes[entry.Name] = entry.Size
		}
		if errors.Is(err, syscall.ENOTDIR) {
			return nil
		}
		return err
	})
	return sizes, err
}

func inParallel[T any](ctx context.Context, items []T, work func(context.Context, int, T) error) error {
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(parallelism)
	for i := 0; i < len(items) && running.Err() == nil; i++ {
		group.Go(func() error { return work(running, i, items[i]) })
	}
	return cmp.Or(group.Wait(), ctx.Err())
}

func (u *update) write(ctx context.Context) error {
	displacing := u.takeDisplacing()
	for _, file := range u.added {
		u.ledger.Files[file.Name] = idOf(file)
	}
	if err := u.save(ctx); err != nil {
		return err
	}
	if err := inParallel(ctx, u.added, u.add); err != nil {
		return err
	}
	drafts := make([]publish.Draft, len(u.replaced))
	defer func() {
		for _, draft := range drafts {
			if draft != nil {
				draft.Discard()
			}
		}
	}()
	err := inParallel(ctx, u.replaced, func(ctx context.Context, i int, file format.File) (err error) {
		drafts[i], err = u.stage(ctx, file)
		return err
	})
	if err != nil {
		return err
	}
	for _, file := range slices.Concat(displacing, u.replaced) {
		u.ledger.Files[file.Name] = ""
	}
	u.ledger.Name, u.ledger.Version, u.ledger.History = u.Edition.Name, u.Edition.Version, u.History
	if err := u.save(ctx); err != nil {
		return err
	}
	if err := u.displace(ctx, displacing); err != nil {
		return err
	}
	if u.isDirectory() { // An interrupt must not leave the files out of step.
		ctx = context.WithoutCancel(ctx)
	}
	for i, file := range u.replaced {
		if err := drafts[i].Commit(ctx); err != nil {
			return err
		}
		u.ledger.Files[file.Name] = idOf(file)
	}
	return nil
}
