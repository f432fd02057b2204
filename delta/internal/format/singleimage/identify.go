package singleimage

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const (
	maxVersionSize = 256
	// probeSize holds a SquashFS superblock, with its time and table offsets.
	probeSize = 96
)

// fileIndex is one image that no checksum list names. It is known by the best that the mirror
// has: its line in sha512sum.txt, its dump, what the server says of it, or its zsync sidecar.
type fileIndex struct {
	head   format.Head
	target target
	// local is the path of an image that is read where it lies.
	local string
}

func newFileIndex(ctx context.Context, src *format.Source, t target) (format.Index, error) {
	x := &fileIndex{target: t}
	if t.isInSums() {
		x.head.Stamp, x.target.published = format.StampOf(t.Sums), t.Sums.ReplacesInPlace(t.File)
	}
	if err := x.identify(ctx, src); err != nil {
		return nil, err
	}
	x.head.Name = nameOf(t.File)
	return x, x.readVersion(ctx, src)
}

func (x *fileIndex) identify(ctx context.Context, src *format.Source) error {
	t := &x.target
	if t.SHA512 != nil {
		x.head.ID = hex.EncodeToString(t.SHA512)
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
		err = x.probe(ctx, src.Mirror.Fresh(), current(src).ID)
	}
	if errors.Is(err, format.ErrAbsent) {
		return x.identifyBySidecar(ctx, src)
	}
	return err
}

// identifyBySidecar identifies an image that lies elsewhere.
func (x *fileIndex) identifyBySidecar(ctx context.Context, src *format.Source) error {
	sidecar, err := x.target.findSidecar(ctx, src.Mirror, src.Log)
	if sidecar == nil {
		return cmp.Or(err, format.ErrAbsent)
	}
	x.head.ID = hex.EncodeToString(slices.Concat(sidecar.SHA256, sidecar.SHA1))
	return nil
}

func (x *fileIndex) identifyLocal(path string) error {
	info, err := os.Stat(path)
	if err != nil || info.IsDir() {
		return format.ErrAbsent
	}
	x.local, x.head.ID, x.head.Published = path, fileimage.LocalID(path, info), info.ModTime()
	return nil
}

// probe identifies an image that has no hashes. Where it may come from several places, its
// ID ends in the validator of the first, by which it is known again at another.
func (x *fileIndex) probe(ctx context.Context, mirror *fetch.Client, currentID string) error {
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

func (x *fileIndex) readVersion(ctx context.Context, src *format.Source) error {
	name := x.target.File + sumfile.VersionSuffix
	if !x.target.Lists(name) {
		x.head.Version, x.head.Unversioned = x.head.ID[:versionDigits], true
		return nil
	}
	text, err := src.Mirror.Get(ctx, name, maxVersionSize, func(text []byte) error { return x.target.Sums.Check(name, text) })
	if err != nil {
		return err
	}
	if x.head.Version = textfile.Printable(strings.TrimSpace(string(textfile.Decode(text)))); x.head.Version == "" {
		return fmt.Errorf("%s is empty", src.Mirror.URL(name))
	}
	return nil
}

func (x *fileIndex) Head() format.Head { return x.head }

func (x *fileIndex) Releases() []format.Release { return []format.Release{x.head.Release} }

func (x *fileIndex) Routes(ctx context.Context, job *format.Job) ([]format.Route, error) {
	if x.local != "" {
		link := func(context.Context) (int64, error) { return 0, fileimage.Link(job.Dir, x.local, x.head.ID) }
		return []format.Route{{Name: "local", Build: link}}, nil
	}
	return x.target.routes(ctx, job)
}
