package delta

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// offer is one mirror's index.
type offer struct {
	format.Index
	format knownFormat
	// client prefers that mirror.
	client *fetch.Client
	// file is set when the source names a file. It is known even if there is no index.
	file string
}

// detect reads a mirror's index in whatever format it has. A source that may be a
// directory or a file is read as both.
func (s *survey) detect(ctx context.Context, mirror *fetch.Client, keyring *pgp.Keyring, state cache.State) (offer, error) {
	current, cached := state.Find(state.Current)
	readings := []string{"", s.origin.file}
	switch {
	case s.origin.isFile || s.origin.file == "":
		readings = readings[1:]
	case current.File != "":
		slices.Reverse(readings)
	}
	failures := map[string]error{}
	for i, file := range readings {
		src := &format.Source{
			Mirror: s.origin.rebase(mirror, file), File: file, Name: s.opts.Name, Match: s.opts.Match,
			Chosen: s.opts.Format != "", Keyring: keyring, NoVerify: s.opts.NoVerify, State: state, Cache: s.cache, Log: s.opts.Log,
		}
		o, err := s.readIndex(ctx, src, Format(current.Format))
		if err == nil {
			o.client = s.origin.rebase(s.mirrors.Prefer(mirror), file)
			return o, nil
		}
		absent := errors.Is(err, format.ErrAbsent)
		if absent {
			err = s.absence(ctx, src)
		}
		// A server can answer anything at all for a path below a file.
		if isFinal(ctx, err) || errors.Is(err, fetch.ErrUnavailable) || len(readings) == 1 || i == 0 && !absent && !src.LacksSums() {
			return offer{file: file}, err
		}
		failures[file] = err
	}
	// The reading that suits what is there tells what is wrong with it.
	file := current.File
	if !cached || failures[file] == nil {
		file = ""
		if _, err := mirror.Sub("..").Size(ctx, s.origin.file); err == nil {
			file = s.origin.file
		}
	}
	return offer{file: file}, failures[file]
}

// readIndex asks the formats in turn. The one in use goes first, which saves a request
// for each of the others.
func (s *Syncer) readIndex(ctx context.Context, src *format.Source, inUse Format) (offer, error) {
	rank := func(known knownFormat) int {
		switch {
		case known.name == inUse:
			return 0
		case known.FirstForFiles && src.File != "", known.FirstFor != nil && known.FirstFor(src.Mirror.String()):
			return 1
		}
		return 2
	}
	for _, known := range slices.SortedStableFunc(slices.Values(s.formats), func(a, b knownFormat) int { return rank(a) - rank(b) }) {
		index, err := known.ReadIndex(ctx, src)
		if errors.Is(err, format.ErrAbsent) {
			continue
		}
		if err == nil && src.Keyring != nil && index.Head().Stamp.Signer == "" {
			err = fmt.Errorf("%s: no signature vouches for the index", src.Mirror)
		}
		return offer{Index: index, format: known, file: src.File}, err
	}
	return offer{}, format.ErrAbsent
}

// absence says why no format recognised a source.
func (s *Syncer) absence(ctx context.Context, src *format.Source) error {
	kind := "that deltafs reads"
	if s.opts.Format != "" {
		kind = "in the " + string(s.opts.Format) + " format"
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
