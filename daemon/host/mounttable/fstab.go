package mounttable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// FstabPath is the system's table of filesystems.
const FstabPath = "/etc/fstab"

// Entry is a line of fstab with a deltafs type.
type Entry struct {
	Source, Dir, Options string
}

// ReadFstab returns the entries in the file at path, which need not exist.
func ReadFstab(path string) ([]Entry, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return parseFstab(string(textfile.Decode(data))), err
}

// FindInFstab returns the first entry in the file at path that mounts a deltafs on dir,
// or else the zero Entry.
func FindInFstab(path, dir string) (Entry, error) {
	entries, err := ReadFstab(path)
	return findEntry(entries, abspath.Canonical(dir)), err
}

func findEntry(entries []Entry, dir string) Entry {
	for _, entry := range entries {
		if abspath.Canonical(entry.Dir) == dir {
			return entry
		}
	}
	return Entry{}
}

func parseFstab(table string) (entries []Entry) {
	for line := range strings.Lines(table) {
		fields := append(strings.FieldsFunc(line, func(r rune) bool { return r == ' ' || r == '\t' || r == '\n' }), "")
		if len(fields) < 4 || strings.HasPrefix(fields[0], "#") {
			continue
		}
		if dir := unescape(fields[1]); (fields[2] == "deltafs" || fields[2] == fsType) && filepath.IsAbs(dir) {
			entries = append(entries, Entry{Source: unescape(fields[0]), Dir: dir, Options: unescape(fields[3])})
		}
	}
	return entries
}

var octalEscape = regexp.MustCompile(`\\[0-3][0-7]{2}`)

// unescape decodes a field, in which any byte may be written like \040.
func unescape(field string) string {
	return octalEscape.ReplaceAllStringFunc(field, func(escape string) string {
		b, _ := strconv.ParseUint(escape[1:], 8, 8)
		return string([]byte{byte(b)})
	})
}
