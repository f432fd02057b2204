package delta

import "github.com/deltafs/deltafs/delta/internal/format/dsync"

// ListedFiles returns the files that the list of a [Dsync] mirror names, relative to
// its directory. A server must offer these, whatever they are called.
func ListedFiles(list []byte) ([]string, error) { return dsync.FilePaths(list) }
