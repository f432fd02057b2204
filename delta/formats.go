package delta

import (
	"fmt"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo"
	"github.com/deltafs/deltafs/delta/internal/format/dsync"
	"github.com/deltafs/deltafs/delta/internal/format/slicesync"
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
)

type knownFormat struct {
	name Format
	format.Format
	// onDemand marks a format whose content is fetched when read, lazy or not.
	onDemand bool
}

// formats is in the order of detection.
var formats = []knownFormat{
	{name: SquashDelta, Format: squashdelta.Format{}},
	{name: Slicesync, Format: slicesync.Format{}},
	{name: Dsync, Format: dsync.Format{}},
	{name: Speedupdate, Format: speedupdate.Format{}},
	{name: DeltaRepo, Format: deltarepo.Format{}, onDemand: true},
}

// formatsNamed returns the format of that name, or all of them for the empty name.
func formatsNamed(name Format) ([]knownFormat, error) {
	if name == "" {
		return formats, nil
	}
	var names []string
	for i, known := range formats {
		if known.name == name {
			return formats[i : i+1], nil
		}
		names = append(names, string(known.name))
	}
	return nil, fmt.Errorf("%w: unknown format %q; choose one of %s", ErrOptions, name, strings.Join(names, ", "))
}
