package sumlist

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

const maxSignatureSize = 256 << 10

// Names are those under which a list is looked for, in order.
var Names = []string{"SHA256SUMS", "SHA512SUMS", "SHA256SUMS.asc", "SHA512SUMS.asc"}

var signatureSuffixes = []string{".gpg", ".sign", ".asc", ".sig"}

// ErrNone means that the mirror has no list, or none that names what is wanted.
var ErrNone = errors.New("no checksum list")

// Fetch returns the first list of the given names that is wanted and, under a keyring,
// has a good signature.
func Fetch(ctx context.Context, src *format.Source, names []string, wanted func(*List) bool) (*List, error) {
	inUse, others := byHashInUse(src, names)
	list, err := firstOf(ctx, src, inUse, wanted)
	if errors.Is(err, ErrNone) {
		return firstOf(ctx, src, others, wanted)
	}
	return list, err
}

// byHashInUse sets apart the lists with the hash of the current version. A mirror's lists
// are signed at different moments, so moving between them would look like a replay.
func byHashInUse(src *format.Source, names []string) (inUse, others []string) {
	current, _ := src.State.Find(src.State.Current)
	for _, name := range names {
		if bits := 4 * len(current.ID); strings.HasPrefix(name, fmt.Sprint("SHA", bits)) {
			inUse = append(inUse, name)
		} else {
			others = append(others, name)
		}
	}
	return inUse, others
}

func firstOf(ctx context.Context, src *format.Source, names []string, wanted func(*List) bool) (*List, error) {
	var failure error
	for _, name := range names {
		list, err := fetchOne(ctx, src, name, wanted)
		switch {
		case err == nil || errors.Is(err, fetch.ErrUnavailable) || ctx.Err() != nil:
			return list, cmp.Or(err, ctx.Err())
		case !errors.Is(err, ErrNone):
			failure = cmp.Or(failure, err)
		}
	}
	return nil, cmp.Or(failure, ErrNone)
}

// Naming returns the list that names the source's file.
func Naming(ctx context.Context, src *format.Source, file string) (*List, error) {
	return Fetch(ctx, src, Names, func(l *List) bool { return l.Sums[file] != nil })
}

// getOptional returns nil for a file that the mirror lacks or withholds.
func getOptional(ctx context.Context, mirror *fetch.Client, name string, limit int64) ([]byte, error) {
	data, err := mirror.Get(ctx, name, limit)
	if errors.Is(err, fetch.ErrUnavailable) || errors.Is(err, fetch.ErrCorrupt) || ctx.Err() != nil {
		return nil, cmp.Or(err, ctx.Err())
	}
	if err != nil || textfile.IsHTML(data) {
		return nil, nil
	}
	return append([]byte{}, data...), nil
}

func fetchOne(ctx context.Context, src *format.Source, name string, wanted func(*List) bool) (*List, error) {
	data, err := getOptional(ctx, src.Mirror, name, maxSize)
	if data == nil {
		return nil, cmp.Or(err, ErrNone)
	}
	url := src.Mirror.URL(name)
	text, err := pgp.ParseCleartext(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", url, err)
	}
	if strings.HasSuffix(name, ".asc") && !text.Signed() {
		return nil, ErrNone // It is another list's detached signature.
	}
	list, err := parse(text.Text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", url, err)
	}
	if list.URL = url; !wanted(list) {
		return nil, ErrNone
	}
	if src.Keyring == nil {
		return list, nil
	}
	var signature pgp.Signature
	if !text.Signed() {
		signature, err = verifyDetached(ctx, src, name, data)
	} else if signature, err = src.Keyring.Verify(text); err != nil {
		err = fmt.Errorf("%s: %w", url, err)
	}
	if err != nil {
		return nil, err
	}
	expires := list.Stamp.Expires
	if list.Stamp = format.StampOfSignature(signature); list.Stamp.Expires.IsZero() || !expires.IsZero() && expires.Before(list.Stamp.Expires) {
		list.Stamp.Expires = expires
	}
	return list, nil
}

// verifyDetached tries each signature file, since they may be by different keys.
func verifyDetached(ctx context.Context, src *format.Source, name string, list []byte) (pgp.Signature, error) {
	var failure error
	for _, suffix := range signatureSuffixes {
		data, err := getOptional(ctx, src.Mirror, name+suffix, maxSignatureSize)
		if err != nil {
			return pgp.Signature{}, err
		} else if data == nil {
			continue
		}
		signature, err := src.Keyring.VerifyDetached(list, data)
		if err == nil {
			return signature, nil
		}
		if errors.Is(err, pgp.ErrBadSignature) {
			err = fmt.Errorf("%w; either %s was changed, or the two files are out of step", err, name)
		}
		if failure == nil || errors.Is(failure, pgp.ErrForeignKey) {
			failure = fmt.Errorf("%s: %w", src.Mirror.URL(name+suffix), err)
		}
	}
	return pgp.Signature{}, cmp.Or(failure, fmt.Errorf("%s: %w: the list is not clearsigned, and no file beside it ends in %s",
		src.Mirror.URL(name), pgp.ErrUnsigned, strings.Join(signatureSuffixes, ", ")))
}
