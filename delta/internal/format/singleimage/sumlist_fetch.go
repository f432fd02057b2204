package singleimage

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
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const maxSignatureSize = 256 << 10

// listNames are those under which a list is looked for, in order.
var listNames = []string{"SHA256SUMS", "SHA512SUMS", "SHA256SUMS.asc", "SHA512SUMS.asc"}

var signatureSuffixes = []string{".gpg", ".sign", ".asc", ".sig"}

// errNoList means that the mirror has no list, or none that names what is wanted.
var errNoList = errors.New("no checksum list")

// fetchList returns the first list of the given names that is wanted and, under a keyring,
// has a good signature. It keeps to the hash of the current version where it can: a mirror's
// lists are signed at different moments, so moving between them would look like a replay.
func fetchList(ctx context.Context, src *format.Source, names []string, wanted func(*sumList) bool) (*sumList, error) {
	hashInUse := fmt.Sprint("SHA", 4*len(current(src).ID))
	for _, inUse := range []bool{true, false} {
		var failure error
		for _, name := range names {
			if strings.HasPrefix(name, hashInUse) != inUse {
				continue
			}
			switch list, err := fetchNamedList(ctx, src, name, wanted); {
			case err == nil || errors.Is(err, fetch.ErrUnavailable) || ctx.Err() != nil:
				return list, cmp.Or(err, ctx.Err())
			case !errors.Is(err, errNoList):
				failure = cmp.Or(failure, err)
			}
		}
		if failure != nil {
			return nil, failure
		}
	}
	return nil, errNoList
}

// listNaming returns the list that names a file.
func listNaming(ctx context.Context, src *format.Source, file string) (*sumList, error) {
	return fetchList(ctx, src, listNames, func(l *sumList) bool { return l.Sums[file] != nil })
}

// listBesideSums is listNaming for a file that sha512sum.txt does not vouch for. It returns
// nil if there is no such list, which a keyring does not allow.
func listBesideSums(ctx context.Context, src *format.Source, file string) (*sumList, error) {
	_, sumsErr := src.Sums(ctx)
	if errors.Is(sumsErr, fetch.ErrUnavailable) {
		return nil, fmt.Errorf("no signed index vouches for %s: %w", src.Mirror.URL(file), sumsErr)
	}
	switch list, err := listNaming(ctx, src, file); {
	case !errors.Is(err, errNoList):
		return list, err
	case src.Keyring == nil:
		return nil, nil
	case sumsErr == nil:
		return nil, fmt.Errorf("%s does not list %q, and no %s or %s does", src.Mirror.URL(sumfile.Name), file, listNames[0], listNames[1])
	}
	return nil, fmt.Errorf("no signed index vouches for %s: no %s or %s beside it lists it, and %w", src.Mirror.URL(file), listNames[0], listNames[1], sumsErr)
}

// getOptional returns nil for a file that the mirror lacks or withholds.
func getOptional(ctx context.Context, mirror *fetch.Client, name string, limit int64) ([]byte, error) {
	data, err := mirror.Get(ctx, name, limit, nil)
	if errors.Is(err, fetch.ErrUnavailable) || errors.Is(err, fetch.ErrCorrupt) || ctx.Err() != nil {
		return nil, cmp.Or(err, ctx.Err())
	}
	if err != nil || textfile.IsHTML(data) {
		return nil, nil
	}
	return append([]byte{}, data...), nil
}

func fetchNamedList(ctx context.Context, src *format.Source, name string, wanted func(*sumList) bool) (*sumList, error) {
	data, err := getOptional(ctx, src.Mirror, name, maxListSize)
	if data == nil {
		return nil, cmp.Or(err, errNoList)
	}
	url := src.Mirror.URL(name)
	text, err := pgp.ParseCleartext(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", url, err)
	}
	if strings.HasSuffix(name, ".asc") && !text.Signed() {
		return nil, errNoList // It is another list's detached signature.
	}
	list, err := parseList(text.Text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", url, err)
	}
	if list.URL = url; !wanted(list) {
		return nil, errNoList
	}
	list.files = []format.File{format.FileOf(name, format.IndexPart, data)}
	if src.Keyring == nil {
		return list, nil
	}
	var signature pgp.Signature
	if !text.Signed() {
		signature, err = list.verifyDetached(ctx, src, name, data)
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
func (l *sumList) verifyDetached(ctx context.Context, src *format.Source, name string, list []byte) (pgp.Signature, error) {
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
			l.files = append(l.files, format.FileOf(name+suffix, format.IndexPart, data))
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
