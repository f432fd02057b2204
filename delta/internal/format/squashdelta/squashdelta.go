// Package squashdelta follows and publishes mirrors of SquashFS images: those of
// the SquashDelta specification, with deltas between versions, and those of Gentoo,
// with none. docs/formats/squashdelta.md describes both.
package squashdelta

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/draft"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage/rebuild"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// formatName is what the cache records for this format's generations.
const formatName = "squashdelta"

// Format is the squashdelta format.
type Format struct{}

var _ format.Format = Format{}

// Describe implements format.Format.
func (Format) Describe() format.Descriptor {
	return format.Descriptor{Name: formatName, IndexFiles: []string{sumfile.Name}, IDCoversImage: true}
}

// Open implements format.Format.
func (Format) Open(env *format.Env, gen cache.Generation) (format.Image, error) {
	return fileimage.Open(env, gen)
}

// ReadIndex implements format.Format. A source that names a file is of this format
// if the index beside it lists it as NAME-VERSION.sqfs.
func (Format) ReadIndex(ctx context.Context, src *format.Source) (format.Index, error) {
	named, suffix := parseFileName(src.File)
	if src.File != "" && (suffix != imageSuffix || (src.Mirror.IsLocal() && src.Keyring == nil)) {
		return nil, format.ErrAbsent
	}
	sums, err := src.Sums(ctx)
	if errors.Is(err, fetch.ErrNotFound) {
		return nil, format.ErrAbsent
	} else if err != nil {
		return nil, err
	}
	x, err := newIndex(src, sums, named)
	if errors.Is(err, format.ErrAbsent) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", src.Mirror.URL(sumfile.Name), err)
	}
	x.avoidMissingTwin(ctx, src.Mirror)
	return x, nil
}

// avoidMissingTwin lets a new cache take another twin from a mirror that lacks the best, as
// a replica may.
func (x *index) avoidMissingTwin(ctx context.Context, mirror *fetch.Client) {
	version := x.head.Version
	if len(x.variants) > 0 || len(x.images[version]) < 2 {
		return
	}
	if _, err := mirror.Size(ctx, x.twin(version).name); !errors.Is(err, fetch.ErrNotFound) {
		return
	}
	for _, image := range x.images[version] {
		if _, err := mirror.Size(ctx, image.name); err == nil {
			x.variants = []string{image.variant}
			x.head.Release = x.release(version)
			return
		}
	}
}

// index is one repository on one mirror.
type index struct {
	*repository
	sums *sumfile.Index
	head format.Head
	// variants are the twins to keep to, the most wanted first.
	variants []string
}

func newIndex(src *format.Source, sums *sumfile.Index, named file) (*index, error) {
	c, err := newCatalog(sums)
	if err != nil {
		return nil, err
	}
	x := &index{sums: sums}
	mounted, isMounted := src.State.Find(src.State.Current)
	if mounted.Format != formatName {
		mounted, isMounted = cache.Generation{}, false
	}
	if named.name != "" {
		x.variants = append(x.variants, named.variant)
		x.repository, err = c.repositoryOfFile(named)
	} else {
		x.repository, err = c.choose(src.Name, mounted.Name)
	}
	if err != nil {
		return nil, err
	}
	if isMounted {
		x.variants = append(x.variants, mounted.Variant)
	}
	version, hinted, err := x.currentVersion()
	if err != nil {
		return nil, err
	}
	x.head = format.Head{Release: x.release(version), Stamp: format.StampOf(sums), Hinted: hinted, Unversioned: version == aliasVersion}
	if hinted && src.Keyring != nil {
		err = x.checkHint(src)
	}
	return x, err
}

// choose returns the repository that is asked for, or else the one that is being
// followed, or else the only one.
func (c *catalog) choose(asked, followed string) (*repository, error) {
	if len(c.images) == 0 {
		return nil, format.ErrAbsent
	}
	names := c.names()
	if r := c.repository(cmp.Or(asked, followed)); len(r.images) > 0 {
		return r, nil
	}
	offered := textfile.Printable(strings.Join(names[:min(len(names), 20)], ", "))
	switch {
	case asked != "":
		return nil, fmt.Errorf("it lists no repository %q, only %s", asked, offered)
	case followed != "" && !strings.HasPrefix(followed, names[0]+"-"): // Unless a guess had made the name too long.
		return nil, fmt.Errorf("it does not list %q, which the cache holds, so choose a repository with --name: %s", followed, offered)
	case len(names) > 1:
		return nil, fmt.Errorf("it lists several repositories, so %w: %s", format.ErrNeedsName, offered)
	}
	return c.repository(names[0]), nil
}

// repositoryOfFile returns a repository whose current version is the given image.
// An alias stands for whichever dated image is current, since the alias itself is
// often newer than the index.
func (c *catalog) repositoryOfFile(image file) (*repository, error) {
	name, isAlias := strings.CutSuffix(image.stem, "-"+aliasVersion)
	if !isAlias {
		if _, listed := c.sums.Sums[image.name]; !listed {
			return nil, format.ErrAbsent
		}
		name, _ = c.owner(image.stem)
	}
	r := c.repository(name)
	if len(r.images) == 0 {
		return nil, format.ErrAbsent
	}
	if !isAlias {
		r.current = []string{strings.TrimPrefix(image.stem, name+"-")}
	}
	return r, nil
}

// checkHint keeps an edited comment from leading to an older version, even one
// that this cache has never held.
func (x *index) checkHint(src *format.Source) error {
	hint := x.head.Version
	if n := len(src.State.Followed); n > 0 {
		latest := src.State.Followed[n-1]
		if order := x.order(hint, latest); order < 0 || (order == 0 && hint != latest && x.superseded()[hint]) {
			return fmt.Errorf("its unsigned comment names version %s, which is older than %s: the comment was edited, %w", hint, latest, format.ErrBehind)
		}
	}
	if newest, ok := x.newest(); ok && newest != hint {
		src.Log.Warn(fmt.Sprintf("%s lists version %s, but its unsigned comment calls %s current", src.Mirror.URL(sumfile.Name), newest, hint))
	}
	// Versions with no order cannot be told apart later, so those listed now count as left.
	for _, version := range x.versions() {
		if version != hint && x.order(version, hint) == 0 {
			x.head.Unordered = append(x.head.Unordered, version)
		}
	}
	return nil
}

func (x *index) release(version string) format.Release {
	image := x.twin(version, x.variants...)
	release := format.Release{Name: x.name, Version: version, ID: hex.EncodeToString(image.sum[:]), Variant: image.variant}
	if version == aliasVersion {
		release.Version = release.ID[:12]
	}
	return release
}

func (x *index) Head() format.Head { return x.head }

func (x *index) Releases() []format.Release {
	var releases []format.Release
	for _, version := range x.versions() {
		releases = append(releases, x.release(version))
	}
	return releases
}

func (x *index) Routes(ctx context.Context, job *format.Job) ([]format.Route, error) {
	version := job.Release.Version
	if x.images[version] == nil {
		version = aliasVersion
	}
	image := x.twin(version, job.Release.Variant)
	builder := fileimage.For(job, fileimage.Spec{File: image.name, SHA512: image.sum[:]})

	routes := x.deltaRoutes(ctx, job, builder)
	routes = append(routes, slicedump.Routes(job, slicedump.Target{Spec: builder.Spec, Sums: x.sums})...)
	update := &draft.Update{Builder: builder, Scratch: job.ScratchDir, Log: job.Log}
	return append(routes, rebuild.Routes(job, update, downloadCost(job, routes))...), nil
}

// downloadCost guesses the image's size from the one here, which saves a request.
// Deltas are offered only when they are cheaper, so it is never below their cost.
func downloadCost(job *format.Job, deltaRoutes []format.Route) int64 {
	cost := int64(math.MaxInt32)
	if len(job.Bases) > 0 {
		_, cost = job.Bases[0].Image.Progress()
	}
	for _, route := range deltaRoutes {
		cost = max(cost, route.Cost)
	}
	return cost
}
