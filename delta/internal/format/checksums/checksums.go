// Package checksums follows the images that distributions publish beside a checksum
// list such as SHA256SUMS: one under a fixed name, or the newest of those that match a
// pattern. docs/formats/checksum-lists.md describes such mirrors.
package checksums

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/plainfile"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/delta/internal/sumlist"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const formatName = "checksums"

// Format is the checksums format.
type Format struct{}

var _ interface {
	format.Format
	format.Matcher
} = Format{}

// Describe implements format.Format.
func (Format) Describe() format.Descriptor {
	return format.Descriptor{Name: formatName, IndexFiles: sumlist.Names, IDCoversImage: true}
}

// Open implements format.Format.
func (Format) Open(env *format.Env, gen cache.Generation) (format.Image, error) {
	return fileimage.Open(env, gen)
}

// CheckMatch implements format.Matcher.
func (Format) CheckMatch(text string) error {
	_, err := parsePattern(text)
	return err
}

// ReadIndex implements format.Format.
func (Format) ReadIndex(ctx context.Context, src *format.Source) (format.Index, error) {
	read := readDirectory
	if src.File != "" {
		read = readFile
	} else if src.Match != "" {
		read = readMatches
	}
	list, p, err := read(ctx, src)
	if errors.Is(err, sumlist.ErrNone) {
		return nil, format.ErrAbsent
	} else if err != nil {
		return nil, err
	}
	return newIndex(list, p), nil
}

func readFile(ctx context.Context, src *format.Source) (*sumlist.List, pattern, error) {
	file := plainfile.Named(src.File)
	list, err := sumlist.Naming(ctx, src, file)
	if errors.Is(err, sumlist.ErrNone) && wouldGoUnchecked(ctx, src) {
		err = fmt.Errorf("no checksum list names %s any more: the mirror may be in mid-update; if not, --format slicesync follows the image unchecked",
			src.Mirror.URL(file))
	}
	return list, pattern{prefix: file}, err
}

// wouldGoUnchecked reports whether an image that was followed by its list would now be
// taken for one that has no hash.
func wouldGoUnchecked(ctx context.Context, src *format.Source) bool {
	current, _ := src.State.Find(src.State.Current)
	if src.Keyring != nil || current.Format != formatName || current.File != src.File {
		return false
	}
	_, err := src.Sums(ctx)
	return err != nil
}

func readMatches(ctx context.Context, src *format.Source) (*sumlist.List, pattern, error) {
	p, err := parsePattern(src.Match)
	if err != nil {
		return nil, p, fmt.Errorf("--match: %w", err)
	}
	var other *sumlist.List
	list, err := sumlist.Fetch(ctx, src, append(slices.Clone(sumlist.Names), sumfile.Name), func(list *sumlist.List) bool {
		other = cmp.Or(other, list)
		return len(p.images(list)) > 0
	})
	switch {
	case !errors.Is(err, sumlist.ErrNone):
		return list, p, err
	case other == nil:
		return nil, p, fmt.Errorf("%s has no checksum list, such as %s, in which to look for %q", src.Mirror, sumlist.Names[0], p)
	}
	return nil, p, fmt.Errorf("%s lists no file that matches %q%s", other.URL, p, advice(imagesIn(other)))
}

// readDirectory takes the only image of a list.
func readDirectory(ctx context.Context, src *format.Source) (*sumlist.List, pattern, error) {
	list, err := sumlist.Fetch(ctx, src, sumlist.Names, func(list *sumlist.List) bool { return len(imagesIn(list)) > 0 })
	if err != nil {
		return nil, pattern{}, err
	}
	images := imagesIn(list)
	if len(images) > 1 {
		return nil, pattern{}, fmt.Errorf("%s lists several images%s", list.URL, advice(images))
	}
	return list, pattern{prefix: images[0]}, nil
}

// image is a file that matches the pattern.
type image struct {
	file string
	format.Release
}

// images returns the matching files of a list, oldest first.
func (p pattern) images(list *sumlist.List) (images []image) {
	name := p.name()
	for file, sum := range list.Sums {
		if version, ok := p.match(file); ok {
			id := hex.EncodeToString(sum)
			images = append(images, image{file, format.Release{Name: name, Version: cmp.Or(version, id[:plainfile.VersionDigits]), ID: id}})
		}
	}
	slices.SortFunc(images, func(a, b image) int { return compareNames(a.Version, b.Version) })
	return images
}

// index is the images of one pattern on one mirror.
type index struct {
	list   *sumlist.List
	images []image
	head   format.Head
}

func newIndex(list *sumlist.List, p pattern) *index {
	images := p.images(list)
	head := format.Head{Release: images[len(images)-1].Release, Stamp: list.Stamp, Unversioned: !p.versioned}
	return &index{list, images, head}
}

func (x *index) Head() format.Head { return x.head }

func (x *index) CompareVersions(a, b string) int { return compareNames(a, b) }

func (x *index) Releases() []format.Release {
	releases := make([]format.Release, len(x.images))
	for i, image := range x.images {
		releases[i] = image.Release
	}
	return releases
}

func (x *index) Routes(ctx context.Context, job *format.Job) ([]format.Route, error) {
	i := slices.IndexFunc(x.images, func(image image) bool { return image.Version == job.Release.Version })
	if i < 0 {
		return nil, nil
	}
	target := plainfile.Target{FixedName: x.head.Unversioned}
	target.File = x.images[i].file
	target.HoldTo(x.list)
	return plainfile.Routes(ctx, job, target)
}
