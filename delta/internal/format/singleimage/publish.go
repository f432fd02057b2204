package singleimage

import (
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
	"github.com/deltafs/deltafs/snapshot"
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

// Plan implements publish.Publisher.
func (Slicesync) Plan(_ context.Context, job *publish.Job) (publish.Plan, error) {
	return publish.Plan{
		Current: func(ctx context.Context) (publish.Listing, error) { return listPublished(ctx, job) },
		Write:   func(ctx context.Context) error { return writeImage(ctx, job) },
	}, job.CheckCompression()
}

func listPublished(ctx context.Context, job *publish.Job) (listing publish.Listing, err error) {
	name := job.Name + squashSuffix
	if !job.Index.ReplacesInPlace(name) {
		name = job.Name + isoSuffix
	}
	err = fileimage.WithImage(filepath.Join(job.Directory(), name), func(image io.Reader, tree snapshot.Snapshot) error {
		sum, err := sumfile.SumReader(image)
		if err == nil && sum != job.Index.Sums[name] {
			return fmt.Errorf("%s is out of step with %s", name, sumfile.Name)
		} else if err == nil {
			listing, err = publish.ListTree(ctx, tree)
		}
		return err
	})
	return listing, err
}

// writeImage replaces NAME.sqfs in place, or NAME.iso when the source is such an image,
// with its dump and its version.
func writeImage(ctx context.Context, job *publish.Job) error {
	name, fill := job.Name+squashSuffix, func(out *os.File) error { return job.WriteSquashFS(ctx, out, nil) }
	if job.IsWholeISO() && job.Compression == "" {
		name, fill = job.Name+isoSuffix, func(out *os.File) error { return job.CopyImage(ctx, out) }
	}
	image, err := job.Add(name, publish.Listed, fill)
	if err != nil {
		return err
	}
	if job.Again && job.Index.Sums[name] != image.Sum {
		return publish.ErrOtherContent
	}
	job.Report(image.Entry)
	if err := slicedump.Stage(job, image, publish.Listed); err != nil {
		return err
	}
	for _, suffix := range imageSuffixes {
		// Left listed, an image of the other kind would pass for a versioned one.
		if other := job.Name + suffix; other != name && job.Index.ReplacesInPlace(other) {
			job.Drop(other, other+sumfile.VersionSuffix, slicedump.DumpName(other))
		}
	}
	_, err = job.AddText(name+sumfile.VersionSuffix, publish.Listed, []byte(job.Version+"\n"))
	return err
}
