package singleimage

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// readMatches takes the images of a list that match the source's pattern.
func readMatches(ctx context.Context, src *format.Source) (format.Index, error) {
	p, err := parsePattern(src.Match)
	if err != nil {
		return nil, fmt.Errorf("--match: %w", err)
	}
	var other *sumList
	list, err := fetchList(ctx, src, append(slices.Clone(listNames), sumfile.Name), func(list *sumList) bool {
		other = cmp.Or(other, list)
		return len(p.images(list)) > 0
	})
	switch {
	case err == nil:
		return newListIndex(list, p), nil
	case !errors.Is(err, errNoList):
		return nil, err
	case other == nil:
		return nil, fmt.Errorf("%s has no checksum list, such as %s, in which to look for %q", src.Mirror, listNames[0], p)
	}
	return nil, fmt.Errorf("%s lists no file that matches %q%s", other.URL, p, advice(imagesIn(other)))
}

// readOnlyImage takes the only image of a list.
func readOnlyImage(ctx context.Context, src *format.Source) (format.Index, error) {
	list, err := fetchList(ctx, src, listNames, func(list *sumList) bool { return len(imagesIn(list)) > 0 })
	if errors.Is(err, errNoList) {
		return nil, format.ErrAbsent
	} else if err != nil {
		return nil, err
	}
	images := imagesIn(list)
	if len(images) > 1 {
		return nil, fmt.Errorf("%s lists several images%s", list.URL, advice(images))
	}
	return newListIndex(list, pattern{prefix: images[0]}), nil
}

// image is a file that matches the pattern.
type image struct {
	file string
	format.Release
}

// images returns the matching files of a list, oldest first.
func (p pattern) images(list *sumList) (images []image) {
	name := p.name()
	for file, sum := range list.Sums {
		if version, ok := p.match(file); ok {
			id := hex.EncodeToString(sum)
			images = append(images, image{file, format.Release{Name: name, Version: cmp.Or(version, id[:versionDigits]), ID: id}})
		}
	}
	slices.SortFunc(images, func(a, b image) int { return compareNames(a.Version, b.Version) })
	return images
}

// listIndex is the images of one pattern on one mirror.
type listIndex struct {
	list   *sumList
	images []image
	head   format.Head
}

func newListIndex(list *sumList, p pattern) *listIndex {
	images := p.images(list)
	head := format.Head{Release: images[len(images)-1].Release, Stamp: list.Stamp, Unversioned: !p.versioned}
	return &listIndex{list, images, head}
}

func (x *listIndex) Head() format.Head { return x.head }

func (x *listIndex) CompareVersions(a, b string) int { return compareNames(a, b) }

func (x *listIndex) Releases() []format.Release {
	releases := make([]format.Release, len(x.images))
	for i, image := range x.images {
		releases[i] = image.Release
	}
	return releases
}

func (x *listIndex) Routes(ctx context.Context, job *format.Job) ([]format.Route, error) {
	i := slices.IndexFunc(x.images, func(image image) bool { return image.Version == job.Release.Version })
	if i < 0 {
		return nil, nil
	}
	t := target{fixedName: x.head.Unversioned}
	t.File = x.images[i].file
	t.holdTo(x.list)
	return t.routes(ctx, job)
}
