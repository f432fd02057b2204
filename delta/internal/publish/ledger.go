package publish

import (
	"context"
	"log/slog"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const (
	ledgerPrefix  = ".deltafs-unlisted-"
	maxLedgerSize = 1 << 30
	// The marks follow a name, and give its [fate].
	nextVersionMark, commitMark = "\tretired", "\tpending"
)

// ReplicaMark is the file at the top of a mirror that replicate keeps.
const ReplicaMark = ".deltafs-replica"

// IsReserved reports whether a name at the top of a mirror is the pipeline's own.
func IsReserved(name string) bool {
	return name == sumfile.Name || name == pgp.KeyFileName || name == ReplicaMark || strings.HasPrefix(name, ledgerPrefix) || durable.IsTemp(name)
}

// ledger is a file in the mirror. It names what the publisher may remove or replace while
// the index does not list it: files that are about to appear, and files that have left. So a
// killed run leaves nothing for ever, and nobody else's file is touched.
//
// A name that ends in a slash is a directory, which is removed if it is empty.
type ledger struct {
	mirror Mirror
	name   string
	index  *sumfile.Index
	log    *slog.Logger
	// reaches reports whether a name may be removed without following a link that a tree has brought.
	reaches func(name string) bool
	owned   map[string]fate
	// leaving has the unlisted files that this run has given up, and needed the owned ones that it has not.
	leaving map[string]fate
	needed  map[string]bool
	saved   string
}

// fate says what an owned file waits for. The zero value is removed at once.
type fate struct {
	// commit is for a file that the index on the mirror may lead to without listing it.
	commit bool
	// nextVersion is for one that a client in the middle of an update may need.
	nextVersion bool
}

func openLedger(ctx context.Context, job *Job) (*ledger, error) {
	l := &ledger{
		mirror: job.Mirror, name: ledgerPrefix, index: job.Index, log: job.Log, reaches: func(string) bool { return true },
		owned: map[string]fate{}, leaving: map[string]fate{}, needed: map[string]bool{},
	}
	if job.publisher.Traits().Shared {
		l.name += job.Name
	}
	if job.publisher.Traits().CopiesLinks {
		l.reaches = func(name string) bool { return isPlainDir(job.Directory(), path.Dir(path.Clean(name))) }
	}
	data, err := job.readOptional(ctx, l.name, maxLedgerSize)
	l.saved = string(data)
	for name := range strings.SplitSeq(l.saved, "\n") {
		var f fate
		name, f.commit = strings.CutSuffix(name, commitMark)
		name, f.nextVersion = strings.CutSuffix(name, nextVersionMark)
		if unquoted, err := strconv.Unquote(name); err == nil && name[0] == '"' {
			name = unquoted
		}
		if filepath.IsLocal(name) {
			l.owned[name] = f
		}
	}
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

// Owns reports whether the ledger has a name.
func (l *ledger) Owns(name string) bool {
	_, owned := l.owned[name]
	return owned
}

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

// beginVersion lets the next sweep remove the files that earlier runs retired.
func (l *ledger) beginVersion() {
	for name, f := range l.owned {
		l.owned[name] = fate{commit: f.commit}
	}
}

// prepare precedes the commit.
func (l *ledger) prepare(ctx context.Context) error {
	maps.Copy(l.owned, l.leaving)
	clear(l.leaving)
	return l.save(ctx)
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

// sweep needs the index to be the one on the mirror. What it cannot do now, the next run does.
func (l *ledger) sweep(ctx context.Context) {
	for _, name := range slices.Backward(slices.Sorted(maps.Keys(l.owned))) { // A directory's content comes first.
		if l.lists(name) || !l.reaches(name) {
			delete(l.owned, name)
		} else if l.owned[name] != (fate{}) {
			continue
		} else if err := l.mirror.Remove(ctx, name); err == nil {
			delete(l.owned, name)
		} else {
			l.log.Warn(err.Error())
		}
	}
	if err := l.save(ctx); err != nil {
		l.log.Warn(err.Error())
	}
}

func (l *ledger) save(ctx context.Context) (err error) {
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(l.owned)) {
		if strings.ContainsAny(name, "\"\t\n") {
			text.WriteString(strconv.Quote(name))
		} else {
			text.WriteString(name)
		}
		if l.owned[name].nextVersion {
			text.WriteString(nextVersionMark)
		}
		if l.owned[name].commit {
			text.WriteString(commitMark)
		}
		text.WriteByte('\n')
	}
	switch text.String() {
	case l.saved:
	case "":
		err = l.mirror.Remove(ctx, l.name)
	default:
		err = WriteFile(ctx, l.mirror, l.name, []byte(text.String()))
	}
	if err == nil {
		l.saved = text.String()
	}
	return err
}
