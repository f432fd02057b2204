package publish

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const (
	ledgerPrefix  = ".deltafs-unlisted-"
	maxLedgerSize = 64 << 20
	// graceMark follows the name of a file that stays until the next version.
	graceMark = "\tretired"
)

// IsReserved reports whether a name at the top of a mirror is the pipeline's own.
func IsReserved(name string) bool {
	return name == sumfile.Name || name == pgp.KeyFileName || strings.HasPrefix(name, ledgerPrefix) || durable.IsTemp(name)
}

// ledger is a file in the mirror. It names what the publisher may remove or replace
// while the index does not list it: files about to be listed, and files that were. So
// a killed run leaves nothing for ever, and nobody else's file is touched.
type ledger struct {
	mirror Mirror
	name   string
	index  *sumfile.Index
	log    *slog.Logger
	// owned says of each file whether it is in its time of grace.
	owned map[string]bool
	// pending are unlisted files, which the old index may lead to in some other way.
	// They are owned only once that is gone.
	pending map[string]bool
	saved   string
}

func openLedger(ctx context.Context, job *Job) (*ledger, error) {
	l := &ledger{mirror: job.Mirror, name: ledgerPrefix, index: job.Index, log: job.Log, owned: map[string]bool{}, pending: map[string]bool{}}
	if job.publisher.Traits().Shared {
		l.name += job.Name
	}
	data, err := ReadFile(ctx, l.mirror, l.name, maxLedgerSize)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	l.saved = string(data)
	for line := range strings.SplitSeq(l.saved, "\n") {
		if name, grace := strings.CutSuffix(line, graceMark); filepath.IsLocal(name) {
			l.owned[name] = grace
		}
	}
	return l, nil
}

// Drop takes the format's own files out of the index, and removes them after the commit.
func (l *ledger) Drop(names ...string) { l.release(names, false) }

// Retire is like Drop, but the files stay until the next version is published. A client
// that read the old index a moment ago still needs them.
func (l *ledger) Retire(names ...string) { l.release(names, true) }

func (l *ledger) release(names []string, grace bool) {
	for _, name := range names {
		if l.lists(name) {
			delete(l.index.Sums, name)
			l.owned[name] = grace
		} else {
			l.pending[name] = grace
		}
	}
}

// Spare takes back a Drop or Retire, of this run or an earlier one, for unlisted files
// that the new version needs.
func (l *ledger) Spare(names ...string) {
	for _, name := range names {
		delete(l.owned, name)
		delete(l.pending, name)
	}
}

func (l *ledger) lists(name string) bool {
	_, listed := l.index.Sums[name]
	return listed
}

func (l *ledger) owns(name string) bool {
	_, owned := l.owned[name]
	return owned
}

// enter lists a file that is about to be put in place.
func (l *ledger) enter(name string, sum sumfile.Sum) {
	if !l.lists(name) {
		l.owned[name] = false
	}
	l.index.Sums[name] = sum
}

// endGrace lets the next sweep remove the files that earlier runs retired.
func (l *ledger) endGrace() {
	for name := range l.owned {
		l.owned[name] = false
	}
}

// prune follows the commit.
func (l *ledger) prune(ctx context.Context) {
	maps.Copy(l.owned, l.pending)
	l.sweep(ctx)
}

// sweep needs the index to be the one on the mirror. What it cannot do now, the next run does.
func (l *ledger) sweep(ctx context.Context) {
	for name, grace := range l.owned {
		if l.lists(name) {
			delete(l.owned, name)
		} else if grace {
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
		text.WriteString(name)
		if l.owned[name] {
			text.WriteString(graceMark)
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
