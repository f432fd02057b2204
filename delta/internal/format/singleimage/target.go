package singleimage

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/sidecar/zsync"
	"github.com/deltafs/deltafs/delta/internal/store/draft"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// target is a file on a mirror, and what is known of it so far.
type target struct {
	slicedump.Target
	// published marks an image of deltafs's own, which can be mounted and has no zsync sidecar.
	published bool
	// fixedName marks a file that the next version replaces.
	fixedName bool

	// sidecar is final once sidecarKnown is set, and then nil if there is none.
	sidecar      *zsync.Sidecar
	sidecarKnown bool
	sidecarURL   string
	// heldToSidecar is set when the file's only hash is the sidecar's.
	heldToSidecar bool
}

// describedBy returns the file that a source's last element stands for: itself, or the one
// whose zsync sidecar it is.
func describedBy(name string) string {
	if file, ok := strings.CutSuffix(name, zsync.Suffix); ok && file != "" {
		return file
	}
	return name
}

// unknownSize is what package fetch gives when a server does not say.
const unknownSize = -1

// versionDigits of a hash stand in for the version of a file that has none.
const versionDigits = 12

// nameOf returns what the repository that is one image is called.
func nameOf(image string) string {
	return textfile.Printable(strings.TrimSuffix(image, path.Ext(image)))
}

// targetIn returns a file of the source, with its hash if sha512sum.txt has that.
func targetIn(ctx context.Context, src *format.Source, file string) (t target) {
	t.File = file
	if t.Sums, _ = src.Sums(ctx); t.Lists(file) {
		sum := t.Sums.Sums[file]
		t.SHA512 = sum[:]
	}
	return t
}

// isInSums reports whether sha512sum.txt lists the file or its dump.
func (t *target) isInSums() bool { return t.SHA512 != nil || t.Lists(slicedump.DumpName(t.File)) }

// holdTo gives the target the hash that a list has for it.
func (t *target) holdTo(list *sumList) {
	t.Signed = list.Stamp.Signer != ""
	if sum := list.Sums[t.File]; sum.IsSHA256() {
		t.SHA256 = sum
	} else {
		t.SHA512 = sum
	}
}

// findSidecar looks once, and returns nil if there is none. A damaged one is only
// worth a warning.
func (t *target) findSidecar(ctx context.Context, client *fetch.Client, log *slog.Logger) (*zsync.Sidecar, error) {
	if t.sidecarKnown || t.published {
		return t.sidecar, nil
	}
	sidecar, err := zsync.Fetch(ctx, client, t.File)
	if errors.Is(err, fetch.ErrCorrupt) {
		log.Warn(fmt.Sprintf("a zsync sidecar is not used: %v", err))
	} else if err != nil {
		return nil, err
	}
	t.sidecar, t.sidecarKnown, t.sidecarURL = sidecar, true, client.URL(t.File+zsync.Suffix)
	return sidecar, nil
}

// relocate follows the sidecar of a file that the mirror lacks, and returns the
// client for its new name. Without a sidecar the result is the error missing.
func (t *target) relocate(ctx context.Context, client *fetch.Client, log *slog.Logger, missing error) (*fetch.Client, error) {
	sidecar, err := t.findSidecar(ctx, client, log)
	if err != nil {
		return nil, err
	} else if sidecar == nil {
		return nil, missing
	}
	// Whatever lies there, and however long it is, must have a hash from here.
	if err := t.holdToSidecar(ctx, client, log, unknownSize); err != nil {
		return nil, err
	}
	t.fixedName = true
	client, t.File, err = sidecar.Locate(client, t.File)
	return client, err
}

// fits drops, with a warning, a sidecar that is for a file of another size.
func (t *target) fits(size int64, log *slog.Logger) bool {
	if t.sidecar != nil && size != unknownSize && t.sidecar.Length != size {
		log.Warn(fmt.Sprintf("%s is out of date or wrong, so it is not used: it describes %d bytes, and the file has %d",
			t.sidecarURL, t.sidecar.Length, size))
		t.sidecar = nil
	}
	return t.sidecar != nil
}

// holdToSidecar gives a target without a hash that of its sidecar, if it has one.
func (t *target) holdToSidecar(ctx context.Context, client *fetch.Client, log *slog.Logger, size int64) error {
	if t.HasHash() {
		return nil
	}
	_, err := t.findSidecar(ctx, client, log)
	if err == nil && t.fits(size, log) {
		t.SHA1, t.SHA256, t.heldToSidecar = t.sidecar.SHA1, t.sidecar.SHA256, true
	}
	return err
}

// explain names the sidecar when a file has failed against its hash.
func (t *target) explain(err error) error {
	if t.heldToSidecar && slicedump.IsMismatch(err) {
		return fmt.Errorf("%w (the hash is that of %s, which may be out of date)", err, t.sidecarURL)
	}
	return err
}

// secondGuessDivisor: a second method is tried while more than this part is lacking.
const secondGuessDivisor = 20

// zsync stages the file with its sidecar's help. Where that leaves much to fetch, the
// guesses of second follow, if it has any.
func (t *target) zsync(ctx context.Context, update *draft.Update, oldSize int64, second draft.Method) (int64, error) {
	if err := update.Ready(false); err != nil {
		return 0, err
	}
	builder := update.Builder
	sidecar, err := t.findSidecar(ctx, builder.Client, update.Log)
	if err != nil {
		return 0, err
	} else if sidecar == nil {
		return 0, draft.Declined("%s has no zsync sidecar", builder.Client.URL(t.File))
	}
	guess := func(ctx context.Context, d *draft.Draft) error {
		if !t.fits(d.Size(), update.Log) {
			return draft.Declined("the sidecar is for another file")
		}
		if err := sidecar.Guess(ctx, d, builder.Olds); err != nil || second.Guess == nil || d.Lacking() <= d.Size()/secondGuessDivisor {
			return err
		}
		if err := second.Guess(ctx, d); !errors.Is(err, format.ErrDeclined) {
			return err
		}
		return nil
	}
	reused, err := update.Try(ctx, draft.Method{OldSize: oldSize, Guess: guess})
	if err != nil || t.heldToSidecar {
		return reused, err
	}
	if described, err := sidecar.Describes(builder.Path()); err == nil && !described {
		update.Log.Warn(fmt.Sprintf("%s is out of date or wrong: it does not describe the file that has the listed hash, so it saved less than it should", t.sidecarURL))
	}
	return reused, nil
}
