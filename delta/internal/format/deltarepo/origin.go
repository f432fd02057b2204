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
}

// ReadIndex implements [format.Format].
func (Format) ReadIndex(ctx context.Context, src *format.Source) (format.Index, error) {
	if src.File != "" {
		return nil, format.ErrAbsent
	}
	o, err := readOrigin(ctx, src)
	if errors.Is(err, pgp.ErrBadSignature) {
		// The mirror may have been updated between the two requests.
		o, err = readOrigin(ctx, src)
	}
	if err != nil {
		return nil, err
	}
	return o, nil
}

func readOrigin(ctx context.Context, src *format.Source) (*origin, error) {
	text, err := src.Mirror.Get(ctx, repodata.RepomdPath, repodata.MaxRepomdSize)
	if errors.Is(err, fetch.ErrNotFound) {
		return nil, fmt.Errorf("%w: %w", format.ErrAbsent, err)
	}
	if err != nil {
		return nil, err
	}
	o := &origin{text: text}
	signed, err := o.readSignature(ctx, src)
	if err != nil {
		return nil, err
	}
	if o.repomd, err = repodata.ParseRepomd(text); err == nil {
		if _, ok := o.repomd.Record(repodata.Primary); !ok {
			err = errors.New("it lists no primary file")
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", src.Mirror.URL(repodata.RepomdPath), err)
	}
	o.describe(cmp.Or(src.Name, repositoryName), signed)
	return o, nil
}

// readSignature fetches repomd.xml.asc, and checks it if there is a keyring.
func (o *origin) readSignature(ctx context.Context, src *format.Source) (signed pgp.Signature, err error) {
	o.signature, err = src.Mirror.Get(ctx, repodata.SignaturePath, maxSignatureSize)
	missing := errors.Is(err, fetch.ErrNotFound)
	switch {
	case err != nil && !missing:
		return signed, err
	case src.Keyring == nil:
		return signed, nil
	case missing:
		err = pgp.ErrUnsigned
	default:
		signed, err = src.Keyring.VerifyDetached(o.text, o.signature)
	}
	if err != nil {
		return signed, fmt.Errorf("%s: %w", src.Mirror.URL(repodata.SignaturePath), err)
	}
	return signed, nil
}

func (o *origin) describe(name string, signed pgp.Signature) {
	sum := sha256.Sum256(slices.Concat(o.text, o.signature))
	head := &o.head
	head.Release = format.Release{Name: name, Version: o.repomd.Revision, ID: hex.EncodeToString(sum[:])}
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
		head.Stamp.Signer, head.Stamp.Time = signed.Signer, signed.Time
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
	routes := []format.Route{{Name: "download", Cost: u.missingBytes(u.needed), Build: u.finish}}
	if base, ok := findBase(job, u.store); ok {
		// The cost is known only from the index of deltas, so the route looks first.
		delta := format.Route{Name: "delta", Build: func(ctx context.Context) (int64, error) { return u.byDeltas(ctx, base) }}
		routes = slices.Insert(routes, 0, delta)
	}
	return routes, nil
}
