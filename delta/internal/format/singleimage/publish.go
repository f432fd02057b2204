package singleimage

import (
	"context"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const (
	squashSuffix = ".sqfs"
	isoSuffix    = ".iso"
)

var imageSuffixes = []string{squashSuffix, isoSuffix}

// Traits implements publish.Publisher.
func (Slicesync) Traits() publish.Traits { return publish.Traits{Shared: true} }

// Survey implements publish.Publisher.
func (Slicesync) Survey(ctx context.Context, job *publish.Job) (found []publish.Repository, err error) {
	for _, image := range slices.Sorted(maps.Keys(job.Index.Sums)) {
		if job.Index.ReplacesInPlace(image) {
			text, _ := publish.ReadFile(ctx, job.Mirror, image+sumfile.VersionSuffix, maxVersionSize)
			repository := publish.Repository{Name: nameOf(image)}
			if job.Index.Check(image+sumfile.VersionSuffix, text) == nil {
				repository.Versions = strings.Fields(string(text))
			}
			found = append(found, repository)
		}
	}
	return found, nil
}

// Write replaces NAME.sqfs in place, or NAME.iso when the source is such an image,
// with its dump and its version.
func (Slicesync) Write(ctx context.Context, job *publish.Job) (none publish.Edition, err error) {
	name, write := job.Name+squashSuffix, job.WriteSquashFS
	if fileimage.IsISO(job.Source) && job.Compression == "" {
		name, write = job.Name+isoSuffix, job.CopyImage
	}
	image, err := job.Add(name, publish.Listed, func(out *os.File) error { return write(ctx, out) })
	if err != nil {
		return none, err
	}
	if job.Again && job.Index.Sums[name] != image.Sum {
		return none, publish.ErrOtherContent
	}
	job.Report(image.Entry)
	if err := slicedump.Stage(job, image); err != nil {
		return none, err
	}
	for _, suffix := range imageSuffixes {
		// Left listed, an image of the other kind would pass for a versioned one.
		if other := job.Name + suffix; other != name && job.Index.ReplacesInPlace(other) {
			job.Drop(other, other+sumfile.VersionSuffix, slicedump.DumpName(other))
		}
	}
	_, err = job.AddText(name+sumfile.VersionSuffix, publish.Listed, []byte(job.Version+"\n"))
	return none, err
}
