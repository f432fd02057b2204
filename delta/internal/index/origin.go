package index

import (
	"cmp"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/fetch"
)

// Origin is a source and its mirrors. A URL does not say whether it names a
// directory or a file, so both readings are kept.
type Origin struct {
	// Label is the source without credentials.
	Label  string
	Client *fetch.Client
	// file is the source's last element, or empty when it must be a directory.
	file string
	// IsFile is set when the source cannot be a directory; Client then reads its parent.
	IsFile bool
}

var imageExtensions = []string{".sqfs", ".squashfs", ".sqsh", ".sfs", ".iso", ".img", ".raw", ".appimage", ".erofs", ".zsync"}

// splitQuery separates a location's path from the query and fragment of a URL.
func splitQuery(location string) (file, query string) {
	if i := strings.IndexAny(location, "?#"); i >= 0 && strings.Contains(location[:i], "://") {
		return location[:i], location[i:]
	}
	return location, ""
}

// Directory returns the mirror's directory when a location names one of its index files.
func Directory(location string, indexFiles []string) string {
	file, query := splitQuery(location)
	for _, index := range indexFiles {
		if dir, ok := strings.CutSuffix(file, index); ok && (dir == "" || strings.HasSuffix(dir, "/")) {
			return cmp.Or(dir, "./") + query
		}
	}
	return location
}

// NewOrigin takes the source and then its mirrors. With inDirectory, a file is chosen from the source.
func NewOrigin(locations, indexFiles []string, inDirectory bool, opts fetch.Options) (*Origin, error) {
	o := &Origin{Label: fetch.Redact(locations[0])}
	locations = slices.Clone(locations)
	for i := range locations {
		locations[i] = Directory(locations[i], indexFiles)
	}
	source, err := fetch.New(locations[:1], fetch.Options{})
	if err != nil {
		return nil, err
	}
	sourcePath, _ := splitQuery(locations[0])
	if _, name, err := fetch.Split(locations[0]); err == nil && name != "/" && !strings.HasSuffix(sourcePath, "/") {
		o.file = name
		o.IsFile = slices.Contains(imageExtensions, strings.ToLower(path.Ext(name)))
	}
	if info, err := os.Stat(strings.TrimSuffix(source.String(), "/")); source.IsLocal() && err == nil {
		if o.IsFile = !info.IsDir(); !o.IsFile {
			o.file = ""
		}
	}
	if inDirectory {
		if o.IsFile {
			return nil, fmt.Errorf("--match chooses among the files of a directory, but %s is a file", o.Label)
		}
		o.file = ""
	}
	for i, location := range locations {
		// A mirror of one image may be given as the image or as its directory.
		if dir, name, err := fetch.Split(location); o.IsFile && err == nil && name == o.file {
			locations[i] = dir
		}
	}
	o.Client, err = fetch.New(locations, opts)
	return o, err
}

// Rebase turns a client for the source into one for the directory of a generation's files.
func (o *Origin) Rebase(client *fetch.Client, file string) *fetch.Client {
	if file != "" && !o.IsFile {
		return client.Sub("..")
	}
	return client
}
