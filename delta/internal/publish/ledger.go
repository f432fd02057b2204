package publish

import (
	"context"
	"maps"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const ledgerPrefix = ".deltafs-unlisted-"

// ReplicaMark is the file at the top of a mirror that replicate keeps.
const ReplicaMark = ".deltafs-replica"

// IsReserved reports whether a name at the top of a mirror is the pipeline's own.
func IsReserved(name string) bool {
	return name == sumfile.Name || name == pgp.KeyFileName || name == ReplicaMark || strings.HasPrefix(name, ledgerPrefix) || durable.IsTemp(name)
}

// ledger is a publisher's [Ledger]. It names only what the index does not list: files that
// are about to appear, and files that have left.
type ledger struct {
	*Ledger
	index *sumfile.Index
	// reaches reports whether a name may be removed without following a link that a tree has brought.
	reaches func(name string) bool
	// leaving has the unlisted files that this run has given up, and needed the owned ones that it has not.
	leaving map[string]fate
	needed  map[string]bool
}

func openLedger(ctx context.Context, job *Job) (l *ledger, err error) {
	l = &ledger{index: job.Index, reaches: func(string) bool { return true }, leaving: map[string]fate{}, needed: map[string]bool{}}
	name := ledgerPrefix
	if job.publisher.Traits().Shared {
		name += job.Name
	}
	if job.publisher.Traits().CopiesLinks {
		l.reaches = func(name string) bool { return isPlainDir(job.Directory(), path.Dir(path.Clean(name))) }
	}
	l.Ledger, err = ReadLedger(ctx, job.Mirror, name, job.Log)
	return l, err
}

func isPlainDir(root, dir string) bool {
	if dir == "." {
		return true
	}
	info, err := os.Lstat(filepath.Join(root, dir))
	return err == nil && info.IsDir() && isPlainDir(root, path.Dir(dir))
}

// Drop takes the format's own files out of the index, and removes them after the commit.
func (l *ledger) Drop(names ...string) { l.release(names, false) }

// Retire is like Drop, but the files stay until the next version is published. A client
// that read the old index a moment ago still needs them.
func (l *ledger) Retire(names ...string) { l.release(names, true) }

func (l *ledger) release(names []string, nextVersion bool) {
	for _, name := range names {
		if l.lists(name) {
			delete(l.index.Sums, name)
			l.owned[name] = fate{nextVersion: nextVersion}
		} else {
			l.leaving[name] = fate{commit: true, nextVersion: nextVersion}
		}
	}
}

// Need names unlisted files that the new index leads to. A format that has any names them
// all in each run, after any Drop or Retire of theirs.
func (l *ledger) Need(names ...string) {
	for _, name := range names {
		if delete(l.leaving, name); l.Owns(name) {
			l.Claim(name)
		}
	}
}

// Claim is Need for files that the commit is about to create.
func (l *ledger) Claim(names ...string) {
	for _, name := range names {
		delete(l.leaving, name)
		l.owned[name], l.needed[name] = fate{commit: true}, true
	}
}

// OwnsAny reports whether the ledger has a name, without which Need only undoes a Drop or a Retire.
func (l *ledger) OwnsAny() bool { return len(l.owned) > 0 }

func (l *ledger) lists(name string) bool {
	_, listed := l.index.Sums[name]
	return listed
}

// enter lists a file that is about to be put in place.
func (l *ledger) enter(name string, sum sumfile.Sum) {
	if delete(l.leaving, name); !l.lists(name) {
		l.owned[name] = fate{}
	}
	l.index.Sums[name] = sum
}

// prepare precedes the commit.
func (l *ledger) prepare(ctx context.Context) error {
	maps.Copy(l.owned, l.leaving)
	clear(l.leaving)
	return l.Save(ctx)
}

// prune follows the commit. With purge, no file waits for the next version.
func (l *ledger) prune(ctx context.Context, purge bool) {
	for name, f := range l.owned {
		if l.owned[name] = (fate{nextVersion: f.nextVersion && !purge}); l.needed[name] {
			delete(l.owned, name)
		}
	}
	l.sweep(ctx)
}

// sweep needs the index to be the one on the mirror.
func (l *ledger) sweep(ctx context.Context) {
	maps.DeleteFunc(l.owned, func(name string, _ fate) bool { return l.lists(name) || !l.reaches(name) })
	l.Sweep(ctx)
}
