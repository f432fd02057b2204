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
	// UserID is the key's own claim of who holds it.
	UserID string
	Time   time.Time
}

// VerifyDetached checks a signature file, armored or binary, over data. Of
// several signatures one good one is enough. Keys must be valid now, not merely
// when they signed.
func (k *Keyring) VerifyDetached(data, signature []byte) (Signature, error) {
	if len(signature) == 0 {
		return Signature{}, ErrUnsigned
	}
	blocks, err := dearmor(signature)
	var signatures []*packet.Signature
	if err == nil {
		signatures, err = parseSignatures(bytes.Join(blocks, nil))
	}
	if err != nil {
		return Signature{}, fmt.Errorf("%w: %w", ErrBadSignature, err)
	}
	var failure error
	for _, candidate := range signatures {
		good, err := k.verify(data, candidate)
		if err == nil {
			return good, nil
		}
		if failure == nil || errors.Is(failure, ErrForeignKey) {
			failure = err
		}
	}
	return Signature{}, failure
}

func parseSignatures(packets []byte) ([]*packet.Signature, error) {
	var signatures []*packet.Signature
	for reader := packet.NewReader(bytes.NewReader(packets)); len(signatures) <= maxSignatures; {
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

// verify tries every copy of the signing key: a file may hold one that has
// expired beside one that was extended. A revoked copy overrules the others.
func (k *Keyring) verify(data []byte, signature *packet.Signature) (Signature, error) {
	copies := k.keys.KeysByIdUsage(*signature.IssuerKeyId, packet.KeyFlagSign)
	now := time.Now()
	switch {
	case len(copies) == 0:
		return Signature{}, fmt.Errorf("%w: %016X is no signing key of keyring %s", ErrForeignKey, *signature.IssuerKeyId, k.path)
	case !slices.Contains(strongHashes, signature.Hash):
		return Signature{}, fmt.Errorf("%w: it uses the weak hash %v", ErrBadSignature, signature.Hash)
	case signature.CreationTime.After(now.Add(maxClockSkew)):
		return Signature{}, fmt.Errorf("the signature is dated %s, in the future: check this machine's clock", day(signature.CreationTime))
	case signature.CreationTime.After(now):
		now = signature.CreationTime
	}
	var encoded bytes.Buffer
	if err := signature.Serialize(&encoded); err != nil {
		return Signature{}, fmt.Errorf("%w: %w", ErrBadSignature, err)
	}
	var good Signature
	var failure error
	for _, key := range copies {
		if isRevoked(key, now) {
			return Signature{}, k.explain(pgperrors.ErrKeyRevoked, key)
		}
		_, _, err := openpgp.VerifyDetachedSignature(openpgp.EntityList{key.Entity}, bytes.NewReader(data),
			bytes.NewReader(encoded.Bytes()), &packet.Config{Time: func() time.Time { return now }})
		if err != nil {
			failure = cmp.Or(failure, k.explain(err, key))
			continue
		}
		good = Signature{Signer: fingerprint(key.Entity), Time: signature.CreationTime}
		if identity := key.Entity.PrimaryIdentity(); identity != nil {
			good.UserID = identity.Name
		}
	}
	if good.Signer == "" {
		return good, failure
	}
	return good, nil
}

func isRevoked(key openpgp.Key, now time.Time) bool {
	return key.Entity.Revoked(now) || key.Revoked(now)
}

func (k *Keyring) explain(err error, key openpgp.Key) error {
	signer := fingerprint(key.Entity)
	remedy := "get the publisher's current key"
	if signer == gentooSnapshotKey {
		remedy = "update sec-keys/openpgp-keys-gentoo-release"
	}
	switch {
	case errors.Is(err, pgperrors.ErrKeyRevoked):
		return fmt.Errorf("signing key %s in keyring %s is %w: %s", signer, k.path, ErrRevoked, remedy)
	case errors.Is(err, pgperrors.ErrKeyExpired):
		return fmt.Errorf("signing key %s in keyring %s has %w: %s", signer, k.path, ErrExpired, remedy)
	case errors.Is(err, pgperrors.ErrSignatureExpired):
		return fmt.Errorf("the signature by key %s has %w: the mirror may be out of date", signer, ErrExpired)
	}
	return fmt.Errorf("%w: the content is not what key %s signed", ErrBadSignature, signer)
}

func fingerprint(key *openpgp.Entity) string { return fmt.Sprintf("%X", key.PrimaryKey.Fingerprint) }

func day(t time.Time) string { return t.UTC().Format(time.DateOnly) }
