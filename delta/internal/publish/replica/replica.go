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
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/base/pipeline"
	"github.com/deltafs/deltafs/internal/base/rawpath"
)

// parallelism bounds the transfers and the listings in flight.
const parallelism = 8

// retiredFor is how long the files that only the last index needed stay, if no other follows.
const retiredFor = time.Hour

// Replica is a locked copy.
type Replica struct {
	State
	// Closer unlocks it.
	io.Closer
	ledger *publish.Ledger
	mirror publish.Mirror
}

// State describes the index that was written last. It lies in the ledger, so that any machine
// can bring the copy up to date.
type State struct {
	Name    string    `json:"name,omitempty"`
	Version string    `json:"version,omitempty"`
	Since   time.Time `json:"since,omitzero"`
	cache.History
}

// Open locks the copy, which need not exist yet.
func Open(ctx context.Context, mirror publish.Mirror, log *slog.Logger) (r *Replica, err error) {
	r = &Replica{mirror: mirror}
	if r.Closer, err = mirror.Lock(ctx); err != nil {
		return nil, err
	}
	if r.ledger, err = publish.ReadLedger(ctx, mirror, publish.ReplicaMark, log); err == nil && r.ledger.Memo == "" {
		err = r.setState(State{})
	} else if err == nil && json.Unmarshal([]byte(r.ledger.Memo), rawpath.JSON(&r.State)) != nil {
		err = fmt.Errorf("%s is damaged, so replicate to an empty directory", publish.Locate(mirror, publish.ReplicaMark))
	}
	if err != nil {
		_ = r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Replica) setState(state State) error {
	text, err := json.Marshal(rawpath.JSON(state))
	r.State, r.ledger.Memo = state, string(text)
	return err
}

// Edition is one index of the source, with all that it leads to.
type Edition struct {
	format.Release
	// History is that of the copy once it has this index.
	History cache.History
	Client  *fetch.Client
	Files   []format.File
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
	transfer
	// wanted has the files that stay, and their directories.
	wanted map[string]bool
	// added files take their names at once. Replaced ones have a predecessor or are part of the
	// index, and displacing ones take the place of a directory or the reverse, so those wait.
	added, displacing, replaced []format.File
	report                      Report
}

// Update brings the copy to an edition. Until all of it has arrived, the copy serves what it did,
// unless more files change in place than the process may hold open.
func (r *Replica) Update(ctx context.Context, edition Edition) (Report, error) {
	if r.Name != "" && r.Name != edition.Name {
		return Report{}, fmt.Errorf("%s is a copy of %q, so give %q a directory of its own", r.mirror, r.Name, edition.Name)
	}
	edition.Files = distinct(edition.Files)
	u := &update{Replica: r, Edition: edition, wanted: map[string]bool{}}
	// Room is made first, since the writing may fail for want of it.
	if time.Since(u.Since) > retiredFor {
		u.ledger.BeginVersion()
	}
	if err := u.compare(ctx); err != nil {
		return Report{}, err
	}
	u.report.Removed = u.ledger.Sweep(ctx)
	u.from, u.to = watched(u.Client, "replicating", slices.Concat(u.added, u.displacing, u.replaced)), r.mirror
	if err := u.write(ctx); err != nil {
		return Report{}, err
	}
	// A client may have just read the last index, so what only that needs stays for a while.
	if u.report.Changed {
		u.ledger.BeginVersion()
	}
	u.ledger.Release(func(name string) bool { return !u.wanted[name] }, true)
	u.report.Removed += u.ledger.Sweep(ctx)
	u.report.Written, u.report.Bytes = int(u.files.Load()), u.bytes.Load()
	return u.report, r.ledger.Save(ctx)
}

// checkName refuses what would leave the copy, or pass for one of deltafs's own files.
func checkName(name string) error {
	if !rawpath.Valid(name) || name == "." || strings.HasPrefix(name, ".deltafs-") || durable.IsTemp(path.Base(name)) {
		return fmt.Errorf("%q cannot be a file of a replica", name)
	}
	return nil
}

// distinct leaves the last file of each name.
func distinct(files []format.File) (kept []format.File) {
	seen := map[string]bool{}
	for _, file := range slices.Backward(files) {
		if !seen[file.Name] {
			seen[file.Name], kept = true, append(kept, file)
		}
	}
	slices.Reverse(kept)
	return kept
}

func idOf(file format.File) string { return fmt.Sprintf("%.16x-%d", file.Sum, file.Size) }

// compare finds what is to be written, and writes nothing.
func (u *update) compare(ctx context.Context) error {
	sizes, err := u.list(ctx)
	if err != nil {
		return err
	}
	for _, file := range u.Files {
		size, present := sizes[file.Name]
		switch {
		case present && u.ledger.ContentOf(file.Name) == idOf(file) && (file.Size == 0 || size == file.Size):
			u.ledger.Retain(file.Name, idOf(file))
		case file.Role == format.Optional:
			continue
		case present && !u.ledger.Owns(file.Name):
			return fmt.Errorf("%s was not written by replicate, so it is not replaced: give an empty directory as MIRROR", publish.Locate(u.mirror, file.Name))
		case present || file.Role == format.IndexPart:
			u.replaced = append(u.replaced, file)
			u.report.Changed = u.report.Changed || file.Role == format.IndexPart
		case clashes(file.Name, u.ledger.Owns):
			u.displacing = append(u.displacing, file)
		default:
			u.added = append(u.added, file)
		}
		u.wanted[file.Name] = true
		for _, dir := range parents(file.Name) {
			u.wanted[dir+"/"] = true
		}
	}
	slices.SortStableFunc(u.replaced, func(a, b format.File) int { return cmp.Compare(a.Role, b.Role) })
	return nil
}

func parents(name string) (dirs []string) {
	for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
		dirs = append(dirs, dir)
	}
	return dirs
}

// clashes reports whether a name is that of a directory in a set, or lies at or below one of its files.
func clashes(name string, inSet func(string) bool) bool {
	return inSet(name+"/") || slices.ContainsFunc(parents(name), inSet)
}

// list checks the names of the files, and returns the sizes of those in their directories.
func (u *update) list(ctx context.Context) (map[string]int64, error) {
	dirs, sizes := map[string]bool{}, map[string]int64{}
	for _, file := range u.Files {
		if err := checkName(file.Name); err != nil {
			return nil, fmt.Errorf("%s: %w", u.Client, err)
		}
		dirs[path.Dir(file.Name)] = true
	}
	var mu sync.Mutex
	err := pipeline.Each(ctx, parallelism, slices.Collect(maps.Keys(dirs)), func(ctx context.Context, _ int, dir string) error {
		entries, err := u.mirror.List(ctx, dir)
		mu.Lock()
		defer mu.Unlock()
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

// add enters new files in the ledger, and then writes them.
func (u *update) add(ctx context.Context, files []format.File) error {
	for _, file := range files {
		u.ledger.Retain(file.Name, idOf(file))
	}
	return u.copyAll(ctx, files)
}

func (u *update) copyAll(ctx context.Context, files []format.File) error {
	if err := u.ledger.Save(ctx); err != nil {
		return err
	}
	return pipeline.Each(ctx, parallelism, files, func(ctx context.Context, _ int, file format.File) error { return u.copy(ctx, file) })
}

// replaceExcess puts the files in place at once whose drafts could not be held open beside the others.
func (u *update) replaceExcess(ctx context.Context) error {
	var open syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &open); err != nil || uint64(len(u.replaced)) <= open.Cur/2 {
		return err
	}
	excess := u.replaced[:len(u.replaced)-int(open.Cur/2)]
	for _, file := range excess {
		u.ledger.Hold(file.Name, "") // After a kill it may have either content.
	}
	u.replaced = u.replaced[len(excess):]
	return u.copyAll(ctx, excess)
}

func (u *update) write(ctx context.Context) error {
	for name := range u.wanted {
		if strings.HasSuffix(name, "/") {
			u.ledger.Hold(name, "")
		}
	}
	if err := u.add(ctx, u.added); err != nil {
		return err
	}
	if err := u.replaceExcess(ctx); err != nil {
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
	err := pipeline.Each(ctx, parallelism, u.replaced, func(ctx context.Context, i int, file format.File) (err error) {
		drafts[i], err = u.stage(ctx, file)
		return err
	})
	if err != nil {
		return err
	}
	for _, file := range u.Files {
		if u.wanted[file.Name] {
			u.ledger.Hold(file.Name, idOf(file))
		}
	}
	for _, file := range u.replaced {
		u.ledger.Hold(file.Name, "") // After a kill it may have either content.
	}
	state := State{Name: u.Edition.Name, Version: u.Edition.Version, Since: u.Since, History: u.History}
	if u.report.Changed {
		state.Since = time.Now()
	}
	if err := u.setState(state); err != nil {
		return err
	}
	if len(u.displacing) > 0 {
		u.ledger.Release(func(name string) bool { return clashes(name, func(name string) bool { return u.wanted[name] }) }, false)
		u.report.Removed += u.ledger.Sweep(ctx)
	}
	if err := u.add(ctx, u.displacing); err != nil {
		return err
	}
	ctx = publish.Uninterrupted(ctx, u.mirror)
	for i, file := range u.replaced {
		if err := drafts[i].Commit(ctx); err != nil {
			return err
		}
		u.ledger.Hold(file.Name, idOf(file))
	}
	return nil
}
