// Package slicesync follows and publishes one image that is replaced in place, with
// or without a dump. docs/formats/slicesync.md describes the format.
package slicesync

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/plainfile"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/delta/internal/sumlist"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const (
	formatName     = "slicesync"
	maxVersionSize = 256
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
	return format.Descriptor{Name: formatName, IndexFiles: []string{sumfile.Name}}
}

// Open implements format.Format.
func (Format) Open(env *format.Env, gen cache.Generation) (format.Image, error) {
	return fileimage.Open(env, gen)
}

// index is one image.
type index struct {
	head   format.Head
	target plainfile.Target
	// local is the path of an image that is read where it lies.
	local string
}

// ReadIndex identifies the image by the best that the mirror has: its line in a
// checksum list, its dump, what the server says of it, or its zsync sidecar.
func (Format) ReadIndex(ctx context.Context, src *format.Source) (format.Index, error) {
	sums, sumsErr := src.Sums(ctx)
	if sumsErr != nil && src.File == "" {
		return nil, format.ErrAbsent // The next format meets the same error.
	}
	if errors.Is(sumsErr, fetch.ErrUnavailable) {
		return nil, fmt.Errorf("no signed index vouches for %s: %w", src.Mirror.URL(src.File), sumsErr)
	}
	x := &index{}
	t := &x.target
	t.File, t.Sums = plainfile.Named(src.File), sums
	var err error
	if src.File == "" {
		if t.File, err = chooseImage(src, sums); err != nil {
			return nil, err
		}
	}
	if t.Lists(t.File) || t.Lists(slicedump.DumpName(t.File)) {
		x.head.Stamp, t.Published = format.StampOf(sums), sums.ReplacesInPlace(t.File)
	} else if err := x.consultLists(ctx, src); errors.Is(err, sumlist.ErrNone) && src.Keyring != nil {
		return nil, plainfile.Unvouched(src, t.File, sumsErr)
	} else if err != nil && !errors.Is(err, sumlist.ErrNone) {
		return nil, err
	}
	if err := x.identify(ctx, src); err != nil {
		return nil, err
	}
	x.head.Name = plainfile.NameOf(t.File)
	return x, x.readVersion(ctx, src)
}

// consultLists looks for the image in SHA256SUMS and its like. One that is there is
// left to the format for such lists, unless the user or the cache has chosen this one.
func (x *index) consultLists(ctx context.Context, src *format.Source) error {
	if _, err := os.Stat(src.Mirror.URL(x.target.File)); err == nil && src.Mirror.IsLocal() && src.Keyring == nil {
		return sumlist.ErrNone // A local image is read where it lies.
	}
	list, err := sumlist.Naming(ctx, src, x.target.File)
	if err != nil {
		return err
	}
	if current, _ := src.State.Find(src.State.Current); !src.Chosen && current.Format != formatName {
		return format.ErrAbsent
	}
	x.target.HoldTo(list)
	x.target.FixedName = true
	x.head.Stamp, x.head.ID = list.Stamp, hex.EncodeToString(list.Sums[x.target.File])
	return nil
}

// chooseImage finds an image that Publish has left in a directory.
func chooseImage(src *format.Source, sums *sumfile.Index) (string, error) {
	var images, names []string
	for _, image := range slices.Sorted(maps.Keys(sums.Sums)) {
		if sums.ReplacesInPlace(image) && (src.Name == "" || src.Name == plainfile.NameOf(image)) {
			images, names = append(images, image), append(names, plainfile.NameOf(image))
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

func (x *index) identify(ctx context.Context, src *format.Source) error {
	t := &x.target
	if t.Lists(t.File) {
		sum := t.Sums.Sums[t.File]
		t.SHA512, x.head.ID = sum[:], hex.EncodeToString(sum[:])
	}
	if x.head.ID != "" {
		return nil
	}
	if err := t.FindDump(ctx, src.Mirror); err != nil || t.HasDump() {
		x.head.ID = hex.EncodeToString(t.SHA1)
		return err
	}
	var err error
	if src.Mirror.IsLocal() {
		err = x.identifyLocal(src.Mirror.URL(t.File))
	} else {
		current, _ := src.State.Find(src.State.Current)
		err = x.probe(ctx, src.Mirror.Fresh(), current.ID)
	}
	if errors.Is(err, format.ErrAbsent) {
		return x.identifyBySidecar(ctx, src)
	}
	return err
}

// identifyBySidecar identifies an image that lies elsewhere.
func (x *index) identifyBySidecar(ctx context.Context, src *format.Source) error {
	sidecar, err := x.target.FindSidecar(ctx, src.Mirror, src.Log)
	if sidecar == nil {
		return cmp.Or(err, format.ErrAbsent)
	}
	x.head.ID = hex.EncodeToString(slices.Concat(sidecar.SHA256, sidecar.SHA1))
	return nil
}

func (x *index) identifyLocal(path string) error {
	info, err := os.Stat(path)
	if err != nil || info.IsDir() {
		return format.ErrAbsent
	}
	x.local, x.head.ID, x.head.Published = path, fileimage.LocalID(path, info), info.ModTime()
	return nil
}

// probe identifies an image that has no hashes. Where it may come from several places, its
// ID ends in the validator of the first, by which it is known again at another.
func (x *index) probe(ctx context.Context, mirror *fetch.Client, currentID string) error {
	part, err := mirror.OpenPart(ctx, x.target.File, byterange.Range{Length: probeSize}, 0)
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
	_, validator, sampled := strings.Cut(currentID, ".")
	if !sampled || !part.Matches(validator) {
		validator, sampled = part.Validator()
	}
	x.target.Size, x.target.Validator = max(part.Size, 0), validator
	if x.head.ID = fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(start, "%d %s", part.Size, validator))); sampled {
		x.head.ID += "." + validator
	}
	return nil
}

func (x *index) readVersion(ctx context.Context, src *format.Source) error {
	name := x.target.File + sumfile.VersionSuffix
	if !x.target.Lists(name) {
		x.head.Version, x.head.Unversioned = x.head.ID[:plainfile.VersionDigits], true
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

func (x *index) Routes(ctx context.Context, job *format.Job) ([]format.Route, error) {
	if x.local != "" {
		link := func(context.Context) (int64, error) { return 0, fileimage.Link(job.Dir, x.local, x.head.ID) }
		return []format.Route{{Name: "local", Build: link}}, nil
	}
	return plainfile.Routes(ctx, job, x.target)
}
