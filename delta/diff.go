package delta

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/deltafs/deltafs/snapshot"
)

// Difference is a path that differs between two versions.
type Difference struct {
	snapshot.Change
	// Patch is the result of [UnifiedDiff], if that was asked for.
	Patch string `json:"patch,omitempty"`
}

// DiffOptions adjusts a comparison.
type DiffOptions struct {
	// Paths are clean and relative to the root. If there are any, nothing else is compared.
	Paths []string `json:"paths,omitempty"`
	Patch bool     `json:"patch,omitempty"`
}

// ErrNoPath matches the error for one of [DiffOptions.Paths] that neither version has.
var ErrNoPath = errors.New("in neither version")

// Compare calls visit for each path that differs between two trees.
func Compare(old, next snapshot.Snapshot, opts DiffOptions, visit func(Difference) error) error {
	for _, path := range opts.Paths {
		_, errOld := snapshot.Resolve(old, path)
		if _, err := snapshot.Resolve(next, path); errors.Is(err, fs.ErrNotExist) && errors.Is(errOld, fs.ErrNotExist) {
			return fmt.Errorf("%q is %w", path, ErrNoPath)
		}
	}
	return snapshot.Diff(old, next, func(change snapshot.Change) (err error) {
		difference := Difference{Change: change}
		if opts.Patch {
			if difference.Patch, err = UnifiedDiff(old, next, change.Path); err != nil {
				return err
			}
		}
		return visit(difference)
	}, opts.Paths...)
}
