package speedupdate

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/deltafs/deltafs/internal/base/textfile"
)

// The index files of a repository.
const (
	currentFile  = "current"
	versionsFile = "versions"
	packagesFile = "packages"

	metadataSuffix = ".metadata"
	// layoutVersion is what every JSON file of every layout says.
	layoutVersion = "1"
)

const (
	maxIndexSize = 16 << 20
	// maxListed bounds the versions, and the packages, of an index file.
	maxListed       = 100_000
	maxRevisionSize = 110 // two of them make a file name
	// maxNumber keeps sums of sizes and offsets from overflowing.
	maxNumber = 1 << 44
)

// number is a size or an offset. It is written as a decimal string, and read from
// a JSON number too.
type number int64

func (n number) MarshalJSON() ([]byte, error) { return fmt.Appendf(nil, `"%d"`, n), nil }

func (n *number) UnmarshalJSON(data []byte) error {
	value, err := strconv.ParseUint(strings.Trim(string(data), `"`), 10, 63)
	if err != nil || value > maxNumber {
		return fmt.Errorf("%.40q is not a size or offset of at most %d", data, int64(maxNumber))
	}
	*n = number(value)
	return nil
}

// version is a node of the graph.
type version struct {
	Revision    string `json:"revision"`
	Description string `json:"description"`
}

// edge is a package, as the index lists it. A standalone one has no From.
type edge struct {
	From string `json:"from"`
	To   string `json:"to"`
	Size number `json:"size"`
}

// name returns the name of the package's data file.
func (e edge) name() string {
	if e.From == "" {
		return "complete_" + e.To
	}
	return "patch" + e.From + "_" + e.To
}

func (e edge) metadataName() string { return e.name() + metadataSuffix }

// list is counted while it is read, as an element can be far larger than its text.
type list[T any] []T

var errLongList = fmt.Errorf("it lists more than the limit of %d versions or packages", maxListed)

func (l *list[T]) UnmarshalJSON(data []byte) error {
	if string(data) == "null" {
		return nil
	}
	*l = list[T]{}
	return decodeEach(json.NewDecoder(bytes.NewReader(data)), maxListed, errLongList, func(element *T) error {
		*l = append(*l, *element)
		return nil
	})
}

// indexFile is any of the three index files; each has one of the last three fields.
type indexFile struct {
	Version  string        `json:"version"`
	Current  *version      `json:"current,omitempty"`
	Versions list[version] `json:"versions,omitzero"`
	Packages list[edge]    `json:"packages,omitzero"`
}

func parseIndexFile(data []byte) (file indexFile, err error) {
	if err := json.Unmarshal(textfile.Decode(data), &file); errors.Is(err, errLongList) {
		return file, err
	} else if err != nil {
		return file, fmt.Errorf("malformed JSON: %w", err)
	}
	err = checkLayout(file.Version)
	if file.Current != nil {
		err = cmp.Or(err, checkRevision(file.Current.Revision))
	}
	for _, v := range file.Versions {
		err = cmp.Or(err, checkRevision(v.Revision))
	}
	for _, e := range file.Packages {
		err = cmp.Or(err, checkRevision(e.To), checkRevision(cmp.Or(e.From, e.To)))
	}
	return file, err
}

func (f indexFile) marshal() ([]byte, error) {
	f.Version = layoutVersion
	return json.MarshalIndent(f, "", "  ")
}

func checkLayout(version string) error {
	if version != layoutVersion {
		return fmt.Errorf("it has the layout version %.20q, and only %q is known", version, layoutVersion)
	}
	return nil
}

// checkRevision admits whatever is safe in a file name, as the 2018 tools set no rule.
func checkRevision(revision string) error {
	if revision == "" || len(revision) > maxRevisionSize || strings.ContainsAny(revision, `/\`) || textfile.Printable(revision) != revision {
		return fmt.Errorf("%.140q cannot be the name of a version", revision)
	}
	return nil
}

// catalog is the three index files together.
type catalog struct {
	current  version
	versions []version // oldest first
	packages []edge
}

// errNoRepository reports that there is no `current` of this format.
var errNoRepository = errors.New("no speedupdate repository")

// readCatalog reads the index files through read, which returns nil for a missing
// one. locate gives their names for errors.
func readCatalog(read func(name string) ([]byte, error), locate func(name string) string) (catalog, error) {
	files := map[string]indexFile{}
	for _, name := range []string{currentFile, packagesFile, versionsFile} {
		data, err := read(name)
		switch {
		case err != nil:
			return catalog{}, err
		case data == nil && name == currentFile:
			return catalog{}, errNoRepository
		case data == nil && name == packagesFile:
			return catalog{}, fmt.Errorf("%s is missing", locate(name))
		case data == nil:
			continue // the changelog is not needed
		}
		files[name], err = parseIndexFile(data)
		if err == nil && name == currentFile && files[name].Current == nil {
			err = errors.New("it names no current version")
		}
		if err != nil {
			return catalog{}, fmt.Errorf("%s: %w", locate(name), err)
		}
	}
	return catalog{*files[currentFile].Current, files[versionsFile].Versions, files[packagesFile].Packages}, nil
}

// copyName is the name of the unchanging copy of an index file. Four files cannot
// be replaced in one step, so a reader whose sha512sum.txt does not match the
// plain file turns to the copy.
func copyName(name string, sum []byte) string { return fmt.Sprintf("%s.%x", name, sum[:8]) }

// changelog returns the versions, oldest first, with those that only the packages or
// `current` name: the file `versions` is optional.
func (c catalog) changelog() []version {
	known := map[string]bool{"": true}
	for _, v := range c.versions {
		known[v.Revision] = true
	}
	enter := func(list []version, v version) []version {
		if known[v.Revision] {
			return list
		}
		known[v.Revision] = true
		return append(list, v)
	}
	current := enter(nil, c.current)
	var packaged, pruned []version
	for _, e := range c.packages {
		packaged = enter(packaged, version{Revision: e.To})
	}
	for _, e := range c.packages {
		pruned = enter(pruned, version{Revision: e.From})
	}
	return slices.Concat(pruned, packaged, c.versions, current)
}
