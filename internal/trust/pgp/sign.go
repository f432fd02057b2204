package pgp

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
)

// KeyFileName is the file on a mirror that has its publisher's public keys.
const KeyFileName = "deltafs-keys.asc"

// Signer signs with each of its keys, so that a client needs only one of them.
type Signer struct {
	keys     []*signingKey
	lifetime time.Duration
}

// LoadSigner takes one or more keys. Each is the path of a secret key without a
// passphrase, or else whatever names one to gpg: a fingerprint, key ID or user ID.
func LoadSigner(ctx context.Context, names ...string) (*Signer, error) {
	if len(names) > maxSignatures {
		return nil, fmt.Errorf("clients read at most %d signatures", maxSignatures)
	}
	s := &Signer{}
	for _, name := range names {
		key, err := loadSigningKey(ctx, name)
		if err != nil {
			return nil, err
		}
		s.keys = append(s.keys, key)
	}
	return s, nil
}

// WithLifetime returns a signer whose detached signatures expire. Zero means never.
func (s *Signer) WithLifetime(lifetime time.Duration) *Signer {
	return &Signer{keys: s.keys, lifetime: lifetime}
}

// DetachSign returns an armored signature over data.
func (s *Signer) DetachSign(ctx context.Context, data []byte) ([]byte, error) {
	var packets []byte
	for _, key := range s.keys {
		signature, err := key.detachSign(ctx, data, s.lifetime)
		if err != nil {
			return nil, err
		}
		packets = append(packets, signature...)
	}
	return enarmor(openpgp.SignatureType, "", packets)
}

// ClearSign returns text with a signature around it. A comment, of one line, goes
// into the signature's armor, where it is not signed.
func (s *Signer) ClearSign(ctx context.Context, text []byte, comment string) ([]byte, error) {
	var message, packets []byte
	for _, key := range s.keys {
		signed, err := key.clearSign(ctx, text)
		if err != nil {
			return nil, err
		}
		parsed, err := ParseCleartext(signed)
		if err != nil || !parsed.Signed() {
			return nil, fmt.Errorf("sign with %s: the result is no clearsigned text", key.name)
		}
		if secret, ok := key.entity.SigningKey(time.Now()); ok && !key.viaGPG && secret.PublicKey.Version == 5 {
			if parsed.signature, err = signCleartext5(secret.PrivateKey, parsed.covered.data); err != nil {
				return nil, fmt.Errorf("sign with %s: %w", key.name, err)
			}
		}
		// Only version 6 leaves out the Hash header, which readers of the others need.
		if text := signed[:bytes.LastIndex(signed, []byte(beginSignature))]; len(text) > len(message) {
			message = text
		}
		packets = append(packets, parsed.signature...)
	}
	signature, err := enarmor(openpgp.SignatureType, comment, packets)
	return append(message, signature...), err
}

// KeyFile returns the signer's public keys, armored. The revoked keys of an earlier
// key file stay in it, so that every client comes to learn of them.
func (s *Signer) KeyFile(earlier []byte) ([]byte, error) {
	keys, _ := parseKeys(earlier)
	keys = slices.DeleteFunc(keys, func(key *openpgp.Entity) bool { return len(key.Revocations) == 0 })
	var packets bytes.Buffer
	for _, key := range append(keys, s.entities()...) {
		if err := key.Serialize(&packets); err != nil {
			return nil, fmt.Errorf("key %X: %w", key.PrimaryKey.Fingerprint, err)
		}
	}
	return enarmor(openpgp.PublicKeyType, "", packets.Bytes())
}
