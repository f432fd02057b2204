package pgp

import (
	"bytes"
	"cmp"
	"crypto"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	pgperrors "github.com/ProtonMail/go-crypto/openpgp/errors"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

const (
	maxSignatures = 16
	// maxClockSkew is how far in the future a signature may be dated.
	maxClockSkew = 24 * time.Hour

	gentooSnapshotKey = "DCD05B71EAB94199527F44ACDB6B8C1F96D8BF6D"
)

// The reasons for which verification fails.
var (
	ErrUnsigned     = errors.New("the signature is missing")
	ErrBadSignature = errors.New("the signature is bad")
	ErrForeignKey   = errors.New("signed by an unknown key")
	ErrExpired      = errors.New("expired")
	ErrRevoked      = errors.New("revoked")
)

var strongHashes = []crypto.Hash{crypto.SHA224, crypto.SHA256, crypto.SHA384, crypto.SHA512, crypto.SHA3_256, crypto.SHA3_512}

// Signature describes a good signature.
type Signature struct {
	// Signer is the fingerprint of the primary key, in upper-case hex.
	Signer string
	Time   time.Time
	// Expires is zero unless the signer limited the signature's life.
	Expires time.Time
}

// VerifyDetached checks a signature file, armored or binary, over data. Of
// several signatures one good one is enough. Keys must be valid now, not merely
// when they signed.
func (k *Keyring) VerifyDetached(data, signature []byte) (Signature, error) {
	return k.verifyAny(document{data: data}, signature)
}

// document is what a signature covers. A detached one has no label.
type document struct {
	data  []byte
	label *packet.LiteralData
}

// verifyAny reports the failure of a key in the keyring before that of a foreign one.
func (k *Keyring) verifyAny(doc document, encoded []byte) (Signature, error) {
	if len(encoded) == 0 {
		return Signature{}, ErrUnsigned
	}
	signatures, err := parseSignatures(encoded)
	if err != nil {
		return Signature{}, fmt.Errorf("%w: %w", ErrBadSignature, err)
	}
	var failure error
	for _, signature := range signatures {
		for _, key := range k.keys.KeysById(*signature.IssuerKeyId) { // Two keys can have one ID.
			if err := k.verify(key, doc, signature); err == nil {
				return Signature{Signer: fingerprint(key.Entity), Time: signature.CreationTime, Expires: expiryOf(signature)}, nil
			} else if failure == nil || errors.Is(failure, ErrForeignKey) {
				failure = err
			}
		}
	}
	return Signature{}, cmp.Or(failure, k.foreign(signatures[len(signatures)-1]))
}

// parseSignatures returns at least one signature of a file that is armored or binary.
func parseSignatures(encoded []byte) (signatures []*packet.Signature, _ error) {
	blocks, err := dearmor(encoded)
	if err != nil {
		return nil, err
	}
	for reader := packet.NewReader(bytes.NewReader(slices.Concat(blocks...))); len(signatures) <= maxSignatures; {
		next, err := reader.Next()
		if errors.Is(err, io.EOF) && len(signatures) > 0 {
			return signatures, nil
		}
		signature, ok := next.(*packet.Signature)
		if err != nil || !ok || signature.IssuerKeyId == nil {
			return nil, errors.New("it is damaged, or of a kind that is not supported")
		}
		signatures = append(signatures, signature)
	}
	return nil, fmt.Errorf("there are more than %d signatures", maxSignatures)
}

func (k *Keyring) foreign(signature *packet.Signature) error {
	return fmt.Errorf("%w: %016X is no signing key of keyring %s", ErrForeignKey, *signature.IssuerKeyId, k.path)
}

func (k *Keyring) verify(key openpgp.Key, doc document, signature *packet.Signature) error {
	if isRevoked(key) {
		return k.unusable(fingerprint(key.Entity), "is", ErrRevoked)
	}
	now, err := k.timeOfCheck(key, signature)
	if err != nil {
		return err
	}
	if err := doc.check(key, signature, now); err != nil {
		return k.explain(err, key, signature)
	}
	return nil
}

// isRevoked also reports a key that has only revoked names left.
func isRevoked(key openpgp.Key) bool {
	primary, _ := key.Entity.PrimarySelfSignature()
	return primary == nil || len(key.Entity.Revocations)+len(key.Revocations) > 0
}

var errWeakHash = errors.New("it uses the weak hash")

// check returns errWeakHash, or one of the library's errors. Those of expiry mean that
// all else is sound.
func (d document) check(key openpgp.Key, signature *packet.Signature, now time.Time) error {
	if !slices.Contains(strongHashes, signature.Hash) {
		return errWeakHash
	}
	var encoded bytes.Buffer
	if err := signature.Serialize(&encoded); err != nil {
		return err
	}
	config := &packet.Config{Time: func() time.Time { return now }}
	_, _, err := openpgp.VerifyDetachedSignature(openpgp.EntityList{key.Entity}, bytes.NewReader(d.data), &encoded, config)
	if signature.Version == 5 && d.label != nil && errors.As(err, new(pgperrors.SignatureError)) {
		return d.checkLabelled(key.Entity, signature, config)
	}
	return err
}

// timeOfCheck returns the present, or the latest date on the key or the signature if
// that is a little ahead. The library would call anything from the future expired.
func (k *Keyring) timeOfCheck(key openpgp.Key, signature *packet.Signature) (time.Time, error) {
	now := cmp.Or(k.clock, time.Now())
	primary, _ := key.Entity.PrimarySelfSignature()
	keyDate := slices.MaxFunc([]time.Time{
		key.Entity.PrimaryKey.CreationTime, key.PublicKey.CreationTime, primary.CreationTime, key.SelfSignature.CreationTime,
	}, time.Time.Compare)
	const remedy = "check this machine's clock, and then the publisher's"
	switch limit := now.Add(maxClockSkew); {
	case keyDate.After(limit):
		return now, fmt.Errorf("signing key %s is dated %s, in the future: %s", fingerprint(key.Entity), day(keyDate), remedy)
	case signature.CreationTime.After(limit):
		return now, fmt.Errorf("the signature is dated %s, in the future: %s", day(signature.CreationTime), remedy)
	}
	return slices.MaxFunc([]time.Time{now, keyDate, signature.CreationTime}, time.Time.Compare), nil
}

func expiryOf(signature *packet.Signature) time.Time {
	if signature.SigLifetimeSecs == nil || *signature.SigLifetimeSecs == 0 {
		return time.Time{}
	}
	return signature.CreationTime.Add(time.Duration(*signature.SigLifetimeSecs) * time.Second)
}

func (k *Keyring) explain(err error, key openpgp.Key, signature *packet.Signature) error {
	signer := fingerprint(key.Entity)
	switch expires := expiryOf(signature); {
	case errors.Is(err, errWeakHash):
		return fmt.Errorf("%w: %w %v", ErrBadSignature, err, signature.Hash)
	case errors.Is(err, pgperrors.ErrUnknownIssuer):
		return k.foreign(signature)
	case errors.Is(err, pgperrors.ErrKeyRevoked):
		return k.unusable(signer, "is", ErrRevoked)
	case errors.Is(err, pgperrors.ErrSignatureExpired) && !expires.IsZero():
		return fmt.Errorf("the signature by key %s has %w, at %s: the mirror has stopped updating, or this machine's clock is wrong",
			signer, ErrExpired, expires.UTC().Format(time.RFC3339))
	case errors.Is(err, pgperrors.ErrKeyExpired), errors.Is(err, pgperrors.ErrSignatureExpired):
		return k.unusable(signer, "has", ErrExpired)
	}
	return fmt.Errorf("%w: the content is not what key %s signed", ErrBadSignature, signer)
}

func (k *Keyring) unusable(signer, verb string, reason error) error {
	remedy := "get the publisher's current key"
	if signer == gentooSnapshotKey {
		remedy = "let --key-refresh wkd refresh it, or update sec-keys/openpgp-keys-gentoo-release"
	}
	return fmt.Errorf("signing key %s in keyring %s %s %w: %s", signer, k.path, verb, reason, remedy)
}

func fingerprint(key *openpgp.Entity) string { return fmt.Sprintf("%X", key.PrimaryKey.Fingerprint) }

func day(t time.Time) string { return t.UTC().Format(time.DateOnly) }
