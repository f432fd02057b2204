package publish

import (
	"context"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

const (
	maxLedgerSize = 1 << 30
	// The marks follow a name, and give its [fate].
	nextVersionMark, commitMark, contentMark = "\tretired", "\tpending", "\t="
	// memoMark starts a line that is no name.
	memoMark = "/"
)

// Ledger is a file in a mirror. It names the files that its writer may remove or replace, each
// before it is written. So a killed run leaves nothing for ever, and nobody else's file is touched.
//
// A name that ends in a slash is a directory, which is removed if it is empty.
type Ledger struct {
	// Memo is a line that is saved with the names.
	Memo string

	mirror Mirror
	name   string
	log    *slog.Logger
	owned  map[string]fate
	saved  string
}

// fate says what an owned file waits for. One that waits for nothing is swept.
type fate struct {
	// commit is for a file that the index on the mirror may lead to without listing it.
	commit bool
	// nextVersion is for one that a client in the middle of an update may need.
	nextVersion bool
	// content, if known, tells the file's bytes from others that may take its name.
	content string
}

// ReadLedger reads the ledger of that name, which need not exist.
func ReadLedger(ctx context.Context, mirror Mirror, name string, log *slog.Logger) (*Ledger, error) {
	data, err := readOptional(ctx, mirror, name, maxLedgerSize)
	if err != nil {
		return nil, err
	}
	l := &Ledger{mirror: mirror, name: name, log: log, owned: map[string]fate{}, saved: string(data)}
	for line := range strings.SplitSeq(l.saved, "\n") {
		var f fate
		name, content, _ := strings.Cut(line, contentMark)
		name, f.commit = strings.CutSuffix(name, commitMark)
		name, f.nextVersion = strings.CutSuffix(name, nextVersionMark)
		if unquoted, err := strconv.Unquote(name); err == nil && name[0] == '"' {
			name = unquoted
		}
		if f.content = content; filepath.IsLocal(name) {
			l.owned[name] = f
		} else if memo, ok := strings.CutPrefix(line, memoMark); ok {
			l.Memo = memo
		}
	}
	return l, nil
}

// Owns reports whether the ledger has a name.
func (l *Ledger) Owns(name string) bool {
	_, owned := l.owned[name]
	return owned
}

// Names returns all that the ledger has, in order.
func (l *Ledger) Names() []string { return slices.Sorted(maps.Keys(l.owned)) }

// Hold enters a file that stays until it is released, with what identifies its content, or "".
func (l *Ledger) Hold(name, content string) { l.owned[name] = fate{commit: true, content: content} }

// Retain is Hold for a file that no index may lead to yet. Unless it is held, it stays only until BeginVersion.
func (l *Ledger) Retain(name, content string) {
	held := l.owned[name].commit
	l.owned[name] = fate{commit: held, nextVersion: !held, content: content}
}

// ContentOf returns what was last given as a file's content.
func (l *Ledger) ContentOf(name string) string { return l.owned[name].content }

// Release gives up the chosen files. With nextVersion, those that were held stay until BeginVersion.
func (l *Ledger) Release(chosen func(name string) bool, nextVersion bool) {
	for name, f := range l.owned {
		if chosen(name) {
			l.owned[name] = fate{nextVersion: nextVersion && (f.commit || f.nextVersion), content: f.content}
		}
	}
}

// BeginVersion lets the next sweep remove the files that earlier runs retired.
func (l *Ledger) BeginVersion() {
	for name, f := range l.owned {
		f.nextVersion = false
		l.owned[name] = f
	}
}

// Sweep removes the files that wait for nothing, counts them, and saves the ledger. What it
// cannot do now, the next run does.
func (l *Ledger) Sweep(ctx context.Context) (removed int) {
	for _, name := range slices.Backward(l.Names()) { // A directory's content comes first.
		if f := l.owned[name]; f.commit || f.nextVersion {
			continue
		} else if err := l.mirror.Remove(ctx, name); err != nil {
			l.log.Warn(err.Error())
		} else if delete(l.owned, name); !strings.HasSuffix(name, "/") {
			removed++
		}
	}
	if err := l.Save(ctx); err != nil {
		l.log.Warn(err.Error())
	}
	return removed
}

// Save writes the ledger if it has changed, or removes an empty one.
func (l *Ledger) Save(ctx context.Context) (err error) {
	var text strings.Builder
	if l.Memo != "" {
		text.WriteString(memoMark + l.Memo + "\n")
	}
	for _, name := range l.Names() {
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
		if content := l.owned[name].content; content != "" {
			text.WriteString(contentMark + content)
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
