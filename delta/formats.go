package delta

import (
	"fmt"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo"
	"github.com/deltafs/deltafs/delta/internal/format/dsync"
	"github.com/deltafs/deltafs/delta/internal/format/git"
	"github.com/deltafs/deltafs/delta/internal/format/singleimage"
	"github.com/deltafs/deltafs/delta/internal/format/speedupdate"
	"github.com/deltafs/deltafs/delta/internal/format/squashdelta"
)

// Format names one of the ways in which a mirror publishes a tree.
type Format string

// The formats.
const (
	SquashDelta Format = "squashdelta"
	Slicesync   Format = "slicesync"
	Dsync       Format = "dsync"
	Speedupdate Format = "speedupdate"
	DeltaRepo   Format = "deltarepo"
	Deltapack   Format = "deltapack"
	// Checksums is a mirror of images with a list such as SHA256SUMS. It cannot be published.
	Checksums Format = "checksums"
	// Git is a branch or tag of a git repository. It cannot be published either.
	Git Format = "git"
)

// FormatNames returns those of all formats, in the order of detection.
func FormatNames() (names []string) {
	for _, known := range (formatOptions{}).all() {
		names = append(names, known.Describe().Name)
	}
	return names
}

// OnDemand reports whether the format fetches content when it is read, lazy or not.
func (f Format) OnDemand() bool {
	known, err := formatOptions{}.named(f)
	return err == nil && f != "" && known[0].Describe().OnDemand
}

// formatOptions are the options that only one format takes.
type formatOptions struct {
	list     ListOptions
	against  string
	repo     RepoOptions
	profiles []string
	ref      string
}

// all returns the formats in the order of detection. A new one needs a line here.
func (o formatOptions) all() []format.Format {
	return []format.Format{
		squashdelta.Format{},
		deltapack.Format{Profiles: o.profiles},
		singleimage.Slicesync{},
		dsync.Format{List: o.list, Against: o.against},
		speedupdate.Format{},
		deltarepo.Format{Options: o.repo},
		singleimage.Checksums{},
		git.Format{Ref: o.ref},
	}
}

// named returns the format of that name, or all of them for the empty name.
func (o formatOptions) named(name Format) ([]format.Format, error) {
	if name == "" {
		return o.all(), nil
	} else if i := slices.Index(FormatNames(), string(name)); i >= 0 {
		return o.all()[i : i+1], nil
	}
	return nil, fmt.Errorf("%w: unknown format %q; choose one of %s", ErrOptions, name, strings.Join(FormatNames(), ", "))
}

// indexFiles returns the files that people give in place of a mirror's directory.
func indexFiles() (names []string) {
	for _, known := range (formatOptions{}).all() {
		names = append(names, known.Describe().IndexFiles...)
	}
	return names
}
