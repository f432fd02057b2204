package sumfile

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
)

const (
	notePrefix = "Note:"
	// wholeMirror stands for the empty repository in a line. Escaping gives no such word.
	wholeMirror = "*"
)

// Notes are what a publisher remembers under its signature. Each value is a line
// "Note: REPOSITORY KEY VALUE", with its words escaped as in a URL's query.
type Notes map[NoteKey][]string

// NoteKey names a list of values. Without a repository they hold for the whole mirror.
type NoteKey struct{ Repository, Key string }

// ParseNotes reads the notes in a text, and ignores its other lines.
func ParseNotes(text []byte) Notes {
	notes := Notes{}
	for line := range strings.Lines(string(text)) {
		notes.parseLine(line)
	}
	return notes
}

// parseLine reports whether the line was a note.
func (n Notes) parseLine(line string) bool {
	rest, found := strings.CutPrefix(line, notePrefix)
	if !found {
		return false
	}
	var words [3]string
	for i, word := range strings.SplitN(strings.TrimSpace(rest), " ", len(words)) {
		if word != wholeMirror {
			words[i], _ = url.QueryUnescape(word)
		}
	}
	key := NoteKey{words[0], words[1]}
	n[key] = append(n[key], words[2])
	return true
}

// Text returns the notes' lines.
func (n Notes) Text() (text []byte) {
	byName := func(a, b NoteKey) int {
		return cmp.Or(cmp.Compare(a.Repository, b.Repository), cmp.Compare(a.Key, b.Key))
	}
	for _, key := range slices.SortedFunc(maps.Keys(n), byName) {
		for _, value := range n[key] {
			text = fmt.Appendln(text, notePrefix, cmp.Or(url.QueryEscape(key.Repository), wholeMirror), url.QueryEscape(key.Key), url.QueryEscape(value))
		}
	}
	return text
}

// Note returns the first value under a key, for the repository or else for the whole mirror.
func (x *Index) Note(repository, key string) string {
	for _, owner := range []string{repository, ""} {
		if values := x.Notes[NoteKey{owner, key}]; len(values) > 0 {
			return values[0]
		}
	}
	return ""
}
