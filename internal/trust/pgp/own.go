package pgp

import (
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// HasSigned is [Signer.HasSignedDetached] for a clearsigned text.
func (s *Signer) HasSigned(c *Cleartext) bool { return s.HasSignedDetached(c.canonical, c.signature) }

// HasSignedDetached reports whether one of the signer's keys made a signature over data.
// Expiry does not count, since a publisher renews what has expired.
func (s *Signer) HasSignedDetached(data, signature []byte) bool {
	blocks, _ := dearmor(signature)
	signatures, _ := parseSignatures(slices.Concat(blocks...))
	var keys openpgp.EntityList
	for _, key := range s.keys {
		keys = append(keys, key.entity)
	}
	return slices.ContainsFunc(signatures, func(signature *packet.Signature) bool {
		return slices.ContainsFunc(keys.KeysById(*signature.IssuerKeyId), func(key openpgp.Key) bool { return madeBy(key, data, signature) })
	})
}

func madeBy(key openpgp.Key, data []byte, signature *packet.Signature) bool {
	hash, err := signature.PrepareVerify()
	if err != nil || len(key.Revocations) > 0 || !slices.Contains(strongHashes, signature.Hash) {
		return false
	}
	switch signature.SigType {
	case packet.SigTypeBinary:
		hash.Write(data)
	case packet.SigTypeText:
		openpgp.NewCanonicalTextHash(hash).Write(data)
	default:
		return false
	}
	return key.PublicKey.VerifySignature(hash, signature) == nil
}

// Fingerprints names the signer's keys and their subkeys.
func (s *Signer) Fingerprints() (all [][]byte) {
	for _, key := range s.keys {
		all = append(all, key.entity.PrimaryKey.Fingerprint)
		for _, subkey := range key.entity.Subkeys {
			all = append(all, subkey.PublicKey.Fingerprint)
		}
	}
	return all
}
