package gitobject

import (
	"slices"
	"strconv"
	"strings"
)

// The limits of one tree.
const (
	MaxTreeSize = 64 << 20
	maxName     = 255
)

// Mode is the kind of a tree's entry.
type Mode uint32

// The modes that [ParseTree] gives.
const (
	Directory  Mode = 0o040000
	File       Mode = 0o100644
	Executable Mode = 0o100755
	Symlink    Mode = 0o120000
	Submodule  Mode = 0o160000
)

// Entry is one name in a tree.
type Entry struct {
	Name string
	Mode Mode
	ID   ID
}

// ParseTree returns a tree's entries in bytewise order of name, which is not git's order.
// It refuses the names that git refuses to check out.
func ParseTree(a Algorithm, data []byte) ([]Entry, error) {
	const usualEntrySize = 40
	entries := make([]Entry, 0, len(data)/usualEntrySize+1)
	for rest := string(data); rest != ""; {
		header, after, _ := strings.Cut(rest, "\x00")
		digits, name, _ := strings.Cut(header, " ")
		mode, known := parseMode(digits)
		if !known || len(after) < a.Size() {
			return nil, Invalid("a tree has the malformed entry %.80q", header)
		}
		if !isAllowed(name) {
			return nil, Invalid("a tree has the name %.80q, which is not allowed", name)
		}
		entries, rest = append(entries, Entry{name, mode, a.ID(data[len(data)-len(after):])}), after[a.Size():]
	}
	slices.SortFunc(entries, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
	for i := 1; i < len(entries); i++ {
		if entries[i].Name == entries[i-1].Name {
			return nil, Invalid("a tree has the name %.80q twice", entries[i].Name)
		}
	}
	return entries, nil
}

// parseMode drops the permissions that early versions of git recorded.
func parseMode(digits string) (Mode, bool) {
	const typeBits, ownerExecutes = 0o170000, 0o100
	bits, err := strconv.ParseUint(digits, 8, 16)
	switch kind := Mode(bits) & typeBits; {
	case err != nil:
		return 0, false
	case kind != File&typeBits:
		return kind, kind == Directory || kind == Symlink || kind == Submodule
	case bits&ownerExecutes != 0:
		return Executable, true
	}
	return File, true
}

// isAllowed also refuses what Windows would take for .git, in a copy of the tree or over a share.
func isAllowed(name string) bool {
	if name == "" || name == "." || name == ".." || len(name) > maxName || strings.Contains(name, "/") {
		return false
	}
	if end := strings.IndexAny(name, `:\`); end >= 0 {
		name = name[:end]
	}
	name = strings.TrimRight(name, ". ")
	return !strings.EqualFold(name, ".git") && !strings.EqualFold(name, "git~1")
}
