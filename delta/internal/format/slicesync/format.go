// Package slicesync follows and publishes one image that is replaced in place, with
// or without a dump. docs/formats/slicesync.md describes the format.
package slicesync

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/option"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const (
	maxVersionSize = 256
	// versionDigits of a hash stand in for a version.
	versionDigits = 12
	// probeSize holds a SquashFS superblock, with its time and table offsets.
	probeSize = 96
)

// Format follows one image that is replaced in place, with or without a dump.
type Format struct{}

var _ interface {
	format.Format
	publish.Publisher
	format.Inspector
} = Format{}

// Describe implements format.Format.
func (Format) Describe() format.Descriptor {
	return format.Descriptor{Name: "slicesync", IndexFiles: []string{sumfile.Name}}
}

// Open implements format.Format.
func (Format) Open(env *format.Env, gen cache.Generation) (format.Image, error) {
	return fileimage.Open(env, gen)
}

// index is one image.
type index struct {
	head   format.Head
	target slicedump.Target
	// local is the path of an image that is read where it lies.
	local string
}

// ReadIndex identifies the image by the best that the mirror has: its line in
// sha512sum.txt, its dump, or what the server says of it.
func (Format) ReadIndex(ctx context.Context, src *format.Source) (format.Index, error) {
	sums, err := src.Sums(ctx)
	if err != nil && src.File == "" {
		return nil, format.ErrAbsent // The next format meets the same error.
	}
	if err != nil && (src.Keyring != nil || errors.Is(err, fetch.ErrUnavailable)) {
		return nil, fmt.Errorf("no signed index vouches for %s: %w", src.Mirror.URL(src.File), err)
	}
	x := &index{target: slicedump.Target{Spec: fileimage.Spec{File: src.File}, Sums: sums}}
	if src.File == "" {
		if x.target.File, err = chooseImage(src, sums); err != nil {
			return nil, err
		}
	}
	if err := x.identify(ctx, src); err != nil {
		return nil, err
	}
	x.head.Name = nameOf(x.target.File)
	return x, x.readVersion(ctx, src)
}

func nameOf(image string) string {
	return textfile.Printable(strings.TrimSuffix(image, path.Ext(image)))
}

// chooseImage finds an image that Publish has left in a directory.
func chooseImage(src *format.Source, sums *sumfile.Index) (string, error) {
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
	return "", fmt.Errorf("%s holds several repositories; choose one of %.200q with %s", src.Mirror, names, option.Repository)
}

func (x *index) identify(ctx context.Context, src *format.Source) error {
	t := &x.target
	listed := t.Lists(t.File)
	if listed || t.Lists(slicedump.DumpName(t.File)) {
		x.head.Stamp = format.StampOf(t.Sums)
	} else if src.Keyring != nil {
		return fmt.Errorf("%s lists neither %q nor its dump", src.Mirror.URL(sumfile.Name), t.File)
	}
	if listed {
		sum := t.Sums.Sums[t.File]
		t.SHA512, x.head.ID = sum[:], hex.EncodeToString(sum[:])
		return nil
	}
	if err := t.FindDump(ctx, src.Mirror); err != nil {
		return err
	}
	if t.HasDump() {
		x.head.ID = hex.EncodeToString(t.SHA1)
		return nil
	}
	if src.Mirror.IsLocal() {
		return x.identifyLocal(src.Mirror.URL(t.File))
	}
	return x.probe(ctx, src.Mirror)
}

func (x *index) identifyLocal(path string) error {
	info, err := os.Stat(path)
	if err != nil || info.IsDir() {
		return format.ErrAbsent
	}
	x.local, x.head.ID, x.head.Published = path, fileimage.LocalID(path, info), info.ModTime()
	return nil
}

// probe identifies an image that has no hashes.
func (x *index) probe(ctx context.Context, mirror *fetch.Client) error {
	part, err := mirror.OpenPart(ctx, x.target.File, fetch.Range{Length: probeSize}, 0)
	if errors.Is(err, fetch.ErrNotFound) || errors.Is(err, fetch.ErrCorrupt) {
		return format.ErrAbsent
	} else if err != nil {
		return err
	}
	defer part.Close()
	start := make([]byte, probeSize)
	if _, err := io.ReadFull(part, start); err != nil {
		return fmt.Errorf("%s: %w", mirror.URL(x.target.File), err)
	}
	x.target.Size, x.target.Validator = max(part.Size, 0), part.Validator
	x.head.ID = fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(start, "%d %s", part.Size, part.Validator)))
	return nil
}

func (x *index) readVersion(ctx context.Context, src *format.Source) error {
	name := x.target.File + sumfile.VersionSuffix
	if !x.target.Lists(name) {
		x.head.Version, x.head.Unversioned = x.head.ID[:versionDigits], true
		return nil
	}
	text, err := src.Mirror.GetChecked(ctx, name, maxVersionSize, func(text []byte) error { return x.target.Sums.Check(name, text) })
	if err != nil {
		return err
	}
	if x.head.Version = textfile.Printable(strings.TrimSpace(string(textfile.Decode(text)))); x.head.Version == "" {
		return fmt.Errorf("%s is empty", src.Mirror.URL(name))
	}
	return nil
}

func (x *index) Head() format.Head { return x.head }

func (x *index) Releases() []format.Release { return []format.Release{x.head.Release} }

func (x *index) Routes(_ context.Context, job *format.Job) ([]format.Route, error) {
	if x.local != "" {
		link := func(context.Context) (int64, error) { return 0, fileimage.Link(job.Dir, x.local, x.head.ID) }
		return []format.Route{{Name: "local", Build: link}}, nil
	}
	routes := slicedump.Routes(job, x.target)
	if x.target.SHA512 == nil && x.target.HasDump() && len(routes) > 0 {
		// A download would be held to the same dump, and fail in the same way.
		return routes[:1], nil
	}
	return append(routes, format.Route{Name: "download", Cost: math.MaxInt64, Build: fileimage.For(job, x.target.Spec).Download}), nil
}
