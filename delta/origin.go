package delta

import (
	"cmp"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/fetch"
)

// origin is a source and its mirrors. A URL does not say whether it names a
// directory or a file, so both readings are kept.
type origin struct {
	// label is the source without credentials.
	label string
	dir   *fetch.Client
	// file is the source's last element, or empty when it must be a directory.
	file string
	// isFile is set when the source cannot be a directory; dir is then its parent.
	isFile bool
}

var imageExtensions = []string{".sqfs", ".squashfs", ".sqsh", ".sfs", ".iso", ".img", ".raw", ".appimage", ".erofs", ".zsync"}

// splitQuery separates a location's path from the query and fragment of a URL.
func splitQuery(location string) (file, query string) {
	if i := strings.IndexAny(location, "?#"); i >= 0 && strings.Contains(location[:i], "://") {
		return location[:i], location[i:]
	}
	return location, ""
}

// withoutIndexName returns the mirror's directory when a location names its index.
func withoutIndexName(location string) string {
	file, query := splitQuery(location)
	for _, index := range indexFiles() {
		if dir, ok := strings.CutSuffix(file, index); ok && (dir == "" || strings.HasSuffix(dir, "/")) {
			return cmp.Or(dir, "./") + query
		}
	}
	return location
}

func newOrigin(opts Options) (*origin, error) {
	locations := append([]string{opts.Source}, opts.Mirrors...)
	for i := range locations {
		locations[i] = withoutIndexName(locations[i])
	}
	source, err := fetch.New(locations[:1], fetch.Options{})
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrOptions, err)
	}
	o := &origin{label: fetch.Redact(opts.Source)}
	sourcePath, _ := splitQuery(locations[0])
	if _, name, err := fetch.Split(locations[0]); err == nil && name != "/" && !strings.HasSuffix(sourcePath, "/") {
		o.file = name
		o.isFile = slices.Contains(imageExtensions, strings.ToLower(path.Ext(name)))
	}
	if info, err := os.Stat(strings.TrimSuffix(source.String(), "/")); source.IsLocal() && err == nil {
		if o.isFile = !info.IsDir(); !o.isFile {
			o.file = ""
		}
	}
	if opts.Match != "" {
		if o.isFile {
			return nil, fmt.Errorf("%w: --match chooses among the files of a directory, but %s is a file", ErrOptions, o.label)
		}
		o.file = ""
	}
	for i, location := range locations {
		// A mirror of one image may be given as the image or as its directory.
		if dir, name, err := fetch.Split(location); o.isFile && err == nil && name == o.file {
			locations[i] = dir
		}
	}
	if o.dir, err = fetch.New(locations, opts.Fetch); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrOptions, err)
	}
	if opts.Keyring == "" {
		err = checkUnsigned(o.dir, opts.Source, opts.NoVerify)
	}
	return o, err
}

// checkUnsigned refuses to do without a keyring unless the source is local or that is asked for.
func checkUnsigned(client *fetch.Client, source string, noVerify bool) error {
	if client.IsLocal() || noVerify {
		return nil
	}
	return fmt.Errorf("%w: %s is remote, so give --keyring to check its signature, or --no-verify", ErrOptions, fetch.Redact(source))
}

// rebase turns a client for the source into one for the directory of a generation's files.
func (o *origin) rebase(client *fetch.Client, file string) *fetch.Client {
	if file != "" && !o.isFile {
		return client.Sub("..")
	}
	return client
}
