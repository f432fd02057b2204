package index

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// detect reads a mirror's index in whatever format it has. A source that may be a
// directory or a file is read as both.
func (v *survey) detect(ctx context.Context, mirror *fetch.Client) (Offer, error) {
	current, cached := v.State.Find(v.State.Current)
	readings := []string{"", v.Origin.file}
	switch {
	case v.Origin.IsFile || v.Origin.file == "":
		readings = readings[1:]
	case current.File != "":
		slices.Reverse(readings)
	}
	failures := map[string]error{}
	for i, file := range readings {
		src := v.Source
		src.Mirror, src.File, src.Keyring, src.State = v.Origin.Rebase(mirror, file), file, v.keyring, v.State
		o, err := v.readIndex(ctx, &src, current.Format)
		if _, isList := errors.AsType[*format.MirrorList](err); err == nil || isList {
			o.Client = v.Origin.Rebase(v.Client.Prefer(mirror), file)
			return o, err
		}
		absent := errors.Is(err, format.ErrAbsent)
		if absent {
			err = v.absence(ctx, &src)
		}
		// A server can answer anything at all for a path below a file.
		if format.IsFinal(ctx, err) || errors.Is(err, fetch.ErrUnavailable) || len(readings) == 1 || i == 0 && !absent && !src.LacksSums() {
			return Offer{File: file}, err
		}
		failures[file] = err
	}
	// The reading that suits what is there tells what is wrong with it.
	file := current.File
	if !cached || failures[file] == nil {
		file = ""
		if _, err := mirror.Sub("..").Size(ctx, v.Origin.file); err == nil {
			file = v.Origin.file
		}
	}
	return Offer{File: file}, failures[file]
}

// readIndex asks the formats in turn. The one in use goes first, which saves a request
// for each of the others.
func (v *survey) readIndex(ctx context.Context, src *format.Source, inUse string) (Offer, error) {
	rank := func(f format.Format) int {
		switch known := f.Describe(); {
		case known.Name == inUse:
			return 0
		case known.FirstForFiles && src.File != "", known.FirstFor != nil && known.FirstFor(src.Mirror.String()):
			return 1
		}
		return 2
	}
	for _, f := range slices.SortedStableFunc(slices.Values(v.Formats), func(a, b format.Format) int { return rank(a) - rank(b) }) {
		index, err := f.ReadIndex(ctx, src)
		if errors.Is(err, format.ErrAbsent) {
			continue
		}
		o := Offer{Index: index, Format: f.Describe(), File: src.File}
		if err == nil {
			o.Keep, _ = strconv.Atoi(src.Note(o.Head().Name, "keep"))
			o.KeepFor, _ = time.ParseDuration(src.Note(o.Head().Name, "keep-for"))
		}
		return o, err
	}
	return Offer{}, format.ErrAbsent
}

// absence says why no format recognised a source.
func (v *survey) absence(ctx context.Context, src *format.Source) error {
	kind := "that deltafs reads"
	if src.Chosen {
		kind = "in the " + v.Formats[0].Describe().Name + " format"
	}
	if src.File != "" {
		if _, err := src.Mirror.Size(ctx, src.File); err != nil {
			return err
		}
		return fmt.Errorf("%s is no image %s", src.Mirror.URL(src.File), kind)
	}
	switch _, err := src.Sums(ctx); {
	case errors.Is(err, fetch.ErrRefused) && errors.Is(err, fetch.ErrNotFound):
		return fmt.Errorf("%w; either the credentials are wrong, or %s holds no mirror %s", err, src.Mirror, kind)
	case errors.Is(err, fetch.ErrNotFound):
		return fmt.Errorf("%s holds no mirror %s: %w", src.Mirror, kind, err)
	case err != nil:
		return err
	}
	return fmt.Errorf("%s lists no repository %s", src.Mirror.URL(sumfile.Name), kind)
}
