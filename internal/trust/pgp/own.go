package pgp

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	pgperrors "github.com/ProtonMail/go-crypto/openpgp/errors"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// HasSigned is [Signer.HasSignedDetached] for a clearsigned text.
func (s *Signer) HasSigned(c *Cleartext) bool {
	return s.hasSigned(c.covered, c.signature)
}

// HasSignedDetached reports whether one of the signer's keys made a signature over data.
// Expiry does not count, since a publisher renews what has expired.
func (s *Signer) HasSignedDetached(data, signature []byte) bool {
	return s.hasSigned(document{data: data}, signature)
}

func (s *Signer) hasSigned(doc document, encoded []byte) bool {
	signatures, _ := parseSignatures(encoded)
	return slices.ContainsFunc(signatures, func(signature *packet.Signature) bool {
		return slices.ContainsFunc(s.entities().KeysById(*signature.IssuerKeyId), func(key openpgp.Key) bool {
			err := doc.check(key, signature, time.Now())
			return !isRevoked(key) && (err == nil || errors.Is(err, pgperrors.ErrKeyExpired) || errors.Is(err, pgperrors.ErrSignatureExpired))
		})
	})
}

// Lacks returns the IDs of the keys that have signed a clearsigned text or made a
// detached signature, and are none of the signer's.
func (s *Signer) Lacks(signed []byte) (ids []string) {
	signatures, _ := parseSignatures(signed[max(bytes.LastIndex(signed, []byte(beginSignature)), 0):])
	for _, signature := range signatures {
		if len(s.entities().KeysById(*signature.IssuerKeyId)) == 0 {
			ids = append(ids, fmt.Sprintf("%016X", *signature.IssuerKeyId))
		}
	}
	return ids
}

func (s *Signer) entities() (all openpgp.EntityList) {
	for _, key := range s.keys {
		all = append(all, key.entity)
	}
	return all
}

// allKeys returns the signer's primary keys, each followed by its subkeys.
func (s *Signer) allKeys() (all []openpgp.Subkey) {
	for _, key := range s.entities() {
		all = append(append(all, openpgp.Subkey{PublicKey: key.PrimaryKey, PrivateKey: key.PrivateKey}), key.Subkeys...)
	}
	return all
}

// Fingerprints names the signer's keys and their subkeys.
func (s *Signer) Fingerprints() (all [][]byte) {
	for _, key := range s.allKeys() {
		all = append(all, key.PublicKey.Fingerprint)
	}
	return all
}
