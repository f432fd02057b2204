package deltarepo

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

const (
	// repositoryName stands in for the name that RPM repositories lack.
	repositoryName   = "rpm"
	maxSignatureSize = 1 << 20
	maxVersionSize   = 100
	shortIDSize      = 12
)

// origin is a mirror's repomd.xml, as an index of one release.
type origin struct {
	repomd *repodata.Repomd
	// text and signature are served as they came. There may be no signature.
	text, signature []byte
	head            format.Head
	// list is nil unless the source is a mirror list or a metalink.
	list *listed
}

// ReadIndex implements [format.Format].
func (Format) ReadIndex(ctx context.Context, src *format.Source) (format.Index, error) {
	if src.File != "" {
		return nil, expand(ctx, src)
	}
	o, err := readOrigin(ctx, src, src.Mirror)
	if errors.Is(err, errNoRepomd) {
		err = fmt.Errorf("%w: %w", format.ErrAbsent, err)
	}
	if err != nil {
		return nil, err
	}
	return o, nil
}

var errNoRepomd = errors.New("no RPM repository is there")

func readOrigin(ctx context.Context, src *format.Source, mirror *fetch.Client) (*origin, error) {
	text, err := mirror.Get(ctx, repodata.RepomdPath, repodata.MaxRepomdSize, nil)
	if errors.Is(err, fetch.ErrNotFound) {
		return nil, fmt.Errorf("%w: %w", errNoRepomd, err)
	}
	if err != nil {
		return nil, err
	}
	o := &origin{text: text}
	signed, err := o.readSignature(ctx, mirror, src.Keyring)
	if err != nil {
		return nil, err
	}
	if err := o.parse(); err != nil {
		return nil, fmt.Errorf("%s: %w", mirror.URL(repodata.RepomdPath), err)
	}
	o.describe(src, signed)
	return o, nil
}

func (o *origin) parse() (err error) {
	if o.repomd, err = repodata.ParseRepomd(o.text); err != nil {
		return err
	}
	if _, ok := o.repomd.Record(repodata.Primary); ok {
		return nil
	}
	if len(o.repomd.Unusable) > 0 {
		return fmt.Errorf("it lists no usable primary file: %w", o.repomd.Unusable[0])
	}
	return errors.New("it lists no primary file")
}

// readSignature fetches repomd.xml.asc, and checks it if there is a keyring.
func (o *origin) readSignature(ctx context.Context, mirror *fetch.Client, keyring *pgp.Keyring) (signed pgp.Signature, err error) {
	o.signature, err = mirror.Get(ctx, repodata.SignaturePath, maxSignatureSize, nil)
	missing := errors.Is(err, fetch.ErrNotFound)
	switch {
	case err != nil && !missing:
		return signed, err
	case keyring == nil:
		return signed, nil
	case errors.Is(err, fetch.ErrRefused):
		return signed, fmt.Errorf("%w: %w", pgp.ErrUnsigned, err)
	case missing:
		err = pgp.ErrUnsigned
	default:
		signed, err = keyring.VerifyDetached(o.text, o.signature)
	}
	if errors.Is(err, pgp.ErrBadSignature) {
		// Servers behind one name may answer in turn, which asking for both files again would not mend.
		if again, againErr := mirror.Get(ctx, repodata.SignaturePath, maxSignatureSize, nil); againErr == nil {
			o.signature = again
			signed, err = keyring.VerifyDetached(o.text, again)
		}
	}
	if err != nil {
		return signed, fmt.Errorf("%s: %w", mirror.URL(repodata.SignaturePath), err)
	}
	return signed, nil
}

func (o *origin) describe(src *format.Source, signed pgp.Signature) {
	// A generation that came through a list fetches through it, so it is another one.
	sum := sha256.Sum256(slices.Concat(o.text, o.signature, []byte(src.File)))
	head := &o.head
	head.Release = format.Release{Name: cmp.Or(src.Name, repositoryName), Version: o.repomd.Revision, ID: hex.EncodeToString(sum[:])}
	if v := head.Version; v == "" || len(v) > maxVersionSize || textfile.Printable(v) != v {
		head.Version, head.Unversioned = head.ID[:shortIDSize], true
	}
	// The two fit a serial together: the records' time in 32 bits, and below it a
	// revision, if that is a number, in 31.
	timestamp := min(int64(o.repomd.Timestamp()), math.MaxUint32)
	revision, _ := strconv.ParseUint(o.repomd.Revision, 10, 31)
	if timestamp > 0 {
		head.Published = time.Unix(timestamp, 0)
	}
	head.Stamp = cache.Stamp{Time: head.Published, Serial: timestamp<<31 | int64(revision)}
	if signed.Signer != "" {
		head.Stamp.Signer, head.Stamp.Time, head.Stamp.Expires = signed.Signer, signed.Time, signed.Expires
	}
}

// Head implements [format.Index].
func (o *origin) Head() format.Head { return o.head }

// Releases implements [format.Index].
func (o *origin) Releases() []format.Release { return []format.Release{o.head.Release} }

// Routes implements [format.Index].
func (o *origin) Routes(ctx context.Context, job *format.Job) ([]format.Route, error) {
	u, err := newUpdate(ctx, job, o)
	if err != nil {
		return nil, err
	}
	missing := u.sizeOf(u.missing(u.needed))
	routes := []format.Route{{Name: "download", Cost: missing, Estimate: format.Estimated(missing), Build: u.finish}}
	if u.old.has(repodata.Primary) {
		// The cost is known only from the index of deltas, so the route looks first.
		routes = slices.Insert(routes, 0, format.Route{Name: "delta", Build: u.byDeltas})
	}
	return routes, nil
}
