package delta

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/option"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// origin is a source and its mirrors. A URL does not say whether it names a
// directory or a file, so both readings are kept.
type origin struct {
	// label is the source without credentials.
	label string
	dir   *fetch.Client
	// file is the source's last element, or empty when it must be a directory.
	file string
	// isFile is set when the source cannot be a directory; dir is then its parent.
	isFile bool
}

var imageExtensions = []string{".sqfs", ".squashfs", ".sqsh", ".sfs", ".iso", ".img"}

func newOrigin(opts Options) (*origin, error) {
	locations := append([]string{opts.Source}, opts.Mirrors...)
	for i := range locations {
		for _, index := range indexFiles() {
			if dir, ok := strings.CutSuffix(locations[i], "/"+index); ok {
				locations[i] = dir + "/"
			}
		}
	}
	source, err := fetch.New(locations[:1], fetch.Options{})
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrOptions, err)
	}
	o := &origin{label: fetch.Redact(opts.Source)}
	if _, name, err := fetch.Split(locations[0]); err == nil && !strings.HasSuffix(locations[0], "/") {
		o.file = name
		o.isFile = slices.Contains(imageExtensions, strings.ToLower(path.Ext(name)))
	}
	if info, err := os.Stat(strings.TrimSuffix(source.String(), "/")); source.IsLocal() && err == nil {
		if o.isFile = !info.IsDir(); !o.isFile {
			o.file = ""
		}
	}
	for i, location := range locations {
		// A mirror of one image may be given as the image or as its directory.
		if dir, name, err := fetch.Split(location); o.isFile && err == nil && name == o.file {
			locations[i] = dir
		}
	}
	if o.dir, err = fetch.New(locations, opts.Fetch); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrOptions, err)
	}
	if opts.Keyring == "" {
		err = checkUnsigned(o.dir, opts.Source, opts.NoVerify)
	}
	return o, err
}

// checkUnsigned refuses to do without a keyring unless the source is local or that is asked for.
func checkUnsigned(client *fetch.Client, source string, noVerify bool) error {
	if client.IsLocal() || noVerify {
		return nil
	}
	return fmt.Errorf("%w: %s is remote, so give %s to check its signature, or %s", ErrOptions, fetch.Redact(source), option.Keyring, option.NoVerify)
}

// rebase turns a client for the source into one for the directory of a generation's files.
func (o *origin) rebase(client *fetch.Client, file string) *fetch.Client {
	if file != "" && !o.isFile {
		return client.Sub("..")
	}
	return client
}

// offer is one mirror's index.
type offer struct {
	format.Index
	format knownFormat
	// client prefers that mirror.
	client *fetch.Client
	file   string
}

// keyring is read for each update, since keys are extended and revoked in place.
func (s *Syncer) keyring() (*pgp.Keyring, error) {
	if s.opts.Keyring == "" {
		return nil, nil
	}
	return pgp.LoadKeyring(s.opts.Keyring)
}

// eachOffer passes each mirror's index to use, until that succeeds.
func (s *Syncer) eachOffer(ctx context.Context, use func(offer) error) error {
	keyring, err := s.keyring()
	if err != nil {
		return err
	}
	var failures errorList
	for _, mirror := range s.origin.dir.Mirrors() {
		o, err := s.readOffer(ctx, mirror, keyring)
		if err == nil {
			err = use(o)
		}
		if err == nil || isFinal(ctx, err) {
			return err
		}
		failures = append(failures, err)
	}
	return failures
}

func (s *Syncer) readOffer(ctx context.Context, mirror *fetch.Client, keyring *pgp.Keyring) (offer, error) {
	state := s.cache.State()
	current, _ := state.Find(state.Current)
	readings := []string{"", s.origin.file}
	switch {
	case s.origin.isFile || s.origin.file == "":
		readings = readings[1:]
	case current.File != "":
		slices.Reverse(readings)
	}
	// The format in use is asked first, which saves a request for each of the others.
	candidates := slices.Clone(s.formats)
	if i := slices.IndexFunc(candidates, func(f knownFormat) bool { return string(f.name) == current.Format }); i > 0 {
		candidates = slices.Insert(slices.Delete(candidates, i, i+1), 0, s.formats[i])
	}
	var absent error
	for _, file := range readings {
		src := &format.Source{
			Mirror: s.origin.rebase(mirror, file), File: file, Name: s.opts.Name, Keyring: keyring, State: state, Log: s.opts.Log,
		}
		for _, known := range candidates {
			index, err := known.ReadIndex(ctx, src)
			if errors.Is(err, format.ErrAbsent) {
				continue
			}
			if err == nil && keyring != nil && index.Head().Stamp.Signer == "" {
				err = fmt.Errorf("%s: no signature vouches for the index", src.Mirror)
			}
			return offer{index, known, s.origin.rebase(s.origin.dir.Prefer(mirror), file), file}, err
		}
		if absent == nil {
			absent = s.absence(ctx, src)
		}
	}
	return offer{}, absent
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
	if _, err := src.Sums(ctx); err != nil {
		return fmt.Errorf("%s holds no mirror %s: %w", src.Mirror, kind, err)
	}
	return fmt.Errorf("%s lists no repository %s", src.Mirror.URL(sumfile.Name), kind)
}

// errorList is the failures of several mirrors or routes, on one line.
type errorList []error

func (l errorList) Unwrap() []error { return l }

func (l errorList) Error() string {
	var messages []string
	for _, err := range l {
		if message := err.Error(); !slices.Contains(messages, message) {
			messages = append(messages, message)
		}
	}
	return strings.Join(messages, "; ")
}
