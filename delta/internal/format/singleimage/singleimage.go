// Package singleimage follows one image on a mirror that has no deltas for it, and gets any
// other file in the same way. It joins all that such a mirror may offer: a checksum list, a
// slicesync dump, a zsync sidecar, and the tables of a SquashFS.
//
// Its two formats share their routes, and differ in what vouches for the image.
// docs/formats/slicesync.md and checksum-lists.md describe them.
package singleimage

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const (
	slicesyncName = "slicesync"
	checksumsName = "checksums"
)

// Slicesync is an image that is replaced in place, with sha512sum.txt, a dump or nothing beside it.
type Slicesync struct{ opener }

// Checksums is an image that a list such as SHA256SUMS names: one under a fixed name, or the
// newest of those that match a pattern.
type Checksums struct{ opener }

var (
	_ publish.Publisher = Slicesync{}

	_, _ format.Inspector = Slicesync{}, Checksums{}
)

type opener struct{}

// Open implements format.Format.
func (opener) Open(env *format.Env, gen cache.Generation) (format.Image, error) {
	return fileimage.Open(env, gen)
}

// Describe implements format.Format.
func (Slicesync) Describe() format.Descriptor {
	return format.Descriptor{Name: slicesyncName, IndexFiles: []string{sumfile.Name}}
}

// Describe implements format.Format.
func (Checksums) Describe() format.Descriptor {
	return format.Descriptor{Name: checksumsName, IndexFiles: listNames, IDCoversImage: true}
}

// CheckMatch says what is wrong with a value of format.Source.Match.
func (Checksums) CheckMatch(text string) error {
	_, err := parsePattern(text)
	return err
}

// ReadIndex implements format.Format. It takes an image that a checksum list names only
// if the user or the cache has chosen this format.
func (Slicesync) ReadIndex(ctx context.Context, src *format.Source) (_ format.Index, err error) {
	file := describedBy(src.File)
	if file == "" {
		if file, err = publishedImage(ctx, src); err != nil {
			return nil, err
		}
	}
	t := targetIn(ctx, src, file)
	if t.isInSums() || isReadInPlace(src, file) {
		return newFileIndex(ctx, src, t)
	}
	switch list, err := listBesideSums(ctx, src, file); {
	case err != nil:
		return nil, err
	case list == nil:
		return newFileIndex(ctx, src, t)
	case src.Chosen || current(src).Format == slicesyncName:
		return newListIndex(list, pattern{prefix: file}), nil
	}
	return nil, format.ErrAbsent
}

// ReadIndex implements format.Format.
func (Checksums) ReadIndex(ctx context.Context, src *format.Source) (format.Index, error) {
	if src.File == "" && src.Match != "" {
		return readMatches(ctx, src)
	} else if src.File == "" {
		return readOnlyImage(ctx, src)
	}
	file := describedBy(src.File)
	list, err := listNaming(ctx, src, file)
	if err == nil {
		return newListIndex(list, pattern{prefix: file}), nil
	} else if !errors.Is(err, errNoList) {
		return nil, err
	}
	// An image that was followed by its list must not pass for one that has no hash.
	if gen := current(src); src.Keyring == nil && gen.Format == checksumsName && gen.File == src.File {
		if _, err := src.Sums(ctx); err != nil {
			return nil, fmt.Errorf("no checksum list names %s any more: the mirror may be in mid-update; if not, --format slicesync follows the image unchecked",
				src.Mirror.URL(file))
		}
	}
	return nil, format.ErrAbsent
}

func current(src *format.Source) cache.Generation {
	gen, _ := src.State.Find(src.State.Current)
	return gen
}

// isReadInPlace reports whether an image is local, and needs no signature.
func isReadInPlace(src *format.Source, file string) bool {
	if !src.Mirror.IsLocal() || src.Keyring != nil {
		return false
	}
	_, err := os.Stat(src.Mirror.URL(file))
	return err == nil
}

// publishedImage finds the image that a publisher has left in a directory.
func publishedImage(ctx context.Context, src *format.Source) (string, error) {
	sums, err := src.Sums(ctx)
	if err != nil {
		return "", format.ErrAbsent // The next format meets the same error.
	}
	var images, names []string
	for _, image := range slices.Sorted(maps.Keys(sums.Sums)) {
		if sums.ReplacesInPlace(image) && (src.Name == "" || src.Name == nameOf(image)) {
			images, names = append(images, image), append(names, nameOf(image))
		}
	}
	switch len(images) {
	case 0:
		return "", format.ErrAbsent
	case 1:
		return images[0], nil
	}
	return "", fmt.Errorf("%s holds several repositories; choose one of %.200q with --name", src.Mirror, names)
}
