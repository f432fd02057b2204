package pgp

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	pgperrors "github.com/ProtonMail/go-crypto/openpgp/errors"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// The tags of OpenPGP packets.
const (
	tagSignature    = 2
	tagSecretKey    = 5
	tagPublicKey    = 6
	tagSecretSubkey = 7
	tagCompressed   = 8
	tagLiteral      = 11
	tagUserID       = 13
	tagPublicSubkey = 14
)

// merger gathers keys from packets. The library drops a whole key for one bad
// packet, and takes two copies of a key for two keys. Here, as in GnuPG, a packet
// counts if the primary key signed it and is ignored otherwise, and copies add up.
// Nothing is ever taken away, so no copy can undo a revocation.
type merger struct {
	keys openpgp.EntityList
	// closed keeps further primary keys, and all secret keys, out.
	closed bool
	// changed has the keys that have learnt something.
	changed map[*openpgp.Entity]bool
	// unsupported is set by a primary key that the library does not know how to read.
	unsupported bool

	// key, and one of userID and subkey, are what the next signature is about.
	key    *openpgp.Entity
	userID *packet.UserId
	subkey *openpgp.Subkey
	// revocations wait for the end, since a certificate may stand apart from its key.
	revocations []*packet.Signature
}

// readFile takes in a key file, and returns what damage it passed over.
func (m *merger) readFile(data []byte) error {
	m.changed = map[*openpgp.Entity]bool{}
	blocks, damage := keyBlocks(data)
	for _, block := range blocks {
		m.key = nil
		packets := packet.NewOpaqueReader(bytes.NewReader(block))
		for raw, err := packets.Next(); err == nil; raw, err = packets.Next() {
			m.read(raw)
		}
	}
	for _, key := range m.keys {
		for _, revocation := range m.revocations {
			if revocation.CheckKeyIdOrFingerprint(key.PrimaryKey) && len(key.Revocations) == 0 &&
				key.PrimaryKey.VerifyRevocationSignature(revocation) == nil {
				key.Revocations, m.changed[key] = []*packet.Signature{revocation}, true
			}
		}
	}
	return damage
}

func (m *merger) read(raw *packet.OpaquePacket) {
	if m.closed && (raw.Tag == tagSecretKey || raw.Tag == tagSecretSubkey) {
		m.key = nil // Parsing one means arithmetic on numbers of a stranger's choosing.
		return
	}
	switch raw.Tag {
	case tagPublicKey, tagSecretKey:
		m.key, m.userID, m.subkey = m.primary(parseKey(raw)), nil, nil
		if m.key == nil && !m.closed {
			_, err := raw.Parse()
			m.unsupported = m.unsupported || errors.As(err, new(pgperrors.UnsupportedError))
		}
	case tagPublicSubkey, tagSecretSubkey:
		m.userID, m.subkey = nil, nil
		if public, secret := parseKey(raw); public != nil {
			m.subkey = &openpgp.Subkey{PublicKey: public, PrivateKey: secret}
		}
	case tagUserID:
		m.userID, m.subkey = parseAs[*packet.UserId](raw), nil
	case tagSignature:
		if signature := parseAs[*packet.Signature](raw); signature != nil {
			m.readSignature(signature)
		}
	}
}

// parseAs returns nil for a packet that is damaged, unsupported or of another type.
func parseAs[P packet.Packet](raw *packet.OpaquePacket) (parsed P) {
	if p, err := raw.Parse(); err == nil {
		parsed, _ = p.(P)
	}
	return parsed
}

func parseKey(raw *packet.OpaquePacket) (*packet.PublicKey, *packet.PrivateKey) {
	if secret := parseAs[*packet.PrivateKey](raw); secret != nil {
		return &secret.PublicKey, secret
	}
	return parseAs[*packet.PublicKey](raw), nil
}

// primary returns the key that the following packets belong to, or nil to ignore them.
func (m *merger) primary(public *packet.PublicKey, secret *packet.PrivateKey) *openpgp.Entity {
	if public == nil || !public.CanSign() {
		return nil
	}
	i := slices.IndexFunc(m.keys, func(key *openpgp.Entity) bool { return sameKey(key.PrimaryKey, public) })
	if i < 0 && m.closed {
		return nil
	}
	if i < 0 {
		i, m.keys = len(m.keys), append(m.keys, &openpgp.Entity{PrimaryKey: public, Identities: map[string]*openpgp.Identity{}})
	}
	if secret != nil {
		m.keys[i].PrivateKey = secret
	}
	return m.keys[i]
}

func sameKey(a, b *packet.PublicKey) bool { return bytes.Equal(a.Fingerprint, b.Fingerprint) }

func (m *merger) readSignature(signature *packet.Signature) {
	if signature.SigType == packet.SigTypeKeyRevocation {
		m.revocations = append(m.revocations, signature)
		return
	}
	if m.key == nil || !signature.CheckKeyIdOrFingerprint(m.key.PrimaryKey) {
		return
	}
	var changed bool
	switch signature.SigType {
	case packet.SigTypeDirectSignature:
		changed = addDirect(m.key, signature)
	case packet.SigTypeSubkeyBinding, packet.SigTypeSubkeyRevocation:
		changed = m.subkey != nil && addToSubkey(m.key, *m.subkey, signature)
	case packet.SigTypeGenericCert, packet.SigTypePersonaCert, packet.SigTypeCasualCert, packet.SigTypePositiveCert,
		packet.SigTypeCertificationRevocation:
		changed = m.userID != nil && addToIdentity(m.key, m.userID, signature)
	}
	if changed {
		m.changed[m.key] = true
	}
}

// supersedes reports whether a self-signature replaces another, which may be nil. The
// later one does, except that one from a wrong clock yields to one with a sound date.
func supersedes(signature, other *packet.Signature) bool {
	if other == nil {
		return true
	}
	limit := time.Now().Add(maxClockSkew)
	if misdated := other.CreationTime.After(limit); misdated != signature.CreationTime.After(limit) {
		return misdated
	}
	return signature.CreationTime.After(other.CreationTime)
}

func addDirect(key *openpgp.Entity, signature *packet.Signature) bool {
	if !supersedes(signature, key.SelfSignature) || key.PrimaryKey.VerifyDirectKeySignature(signature) != nil {
		return false
	}
	key.SelfSignature, key.Signatures = signature, []*packet.Signature{signature}
	return true
}

func addToIdentity(key *openpgp.Entity, userID *packet.UserId, signature *packet.Signature) bool {
	var latest *packet.Signature
	identity := &openpgp.Identity{Name: userID.Id, UserId: userID, Signatures: []*packet.Signature{signature}}
	if known := key.Identities[userID.Id]; known != nil {
		latest, identity.SelfSignature = known.Signatures[0], known.SelfSignature
	}
	revokes := signature.SigType == packet.SigTypeCertificationRevocation
	tied := revokes && latest != nil && latest.SigType != signature.SigType && latest.CreationTime.Equal(signature.CreationTime)
	if !supersedes(signature, latest) && !tied || key.PrimaryKey.VerifyUserIdSignature(userID.Id, key.PrimaryKey, signature) != nil {
		return false
	}
	if revokes {
		identity.Revocations = identity.Signatures
	} else {
		identity.SelfSignature = signature
		// The latest self-signature then gives the key's expiry, whichever name it is on.
		signature.IsPrimaryId = nil
		if !signature.FlagsValid { // A key from before there were flags may do anything.
			signature.FlagsValid, signature.FlagSign, signature.FlagCertify = true, true, true
		}
	}
	key.Identities[userID.Id] = identity
	return true
}

func addToSubkey(key *openpgp.Entity, subkey openpgp.Subkey, signature *packet.Signature) bool {
	binds := signature.SigType == packet.SigTypeSubkeyBinding
	if binds && !signature.FlagsValid && signature.EmbeddedSignature != nil {
		signature.FlagsValid, signature.FlagSign = true, true
	}
	if key.PrimaryKey.VerifyKeySignature(subkey.PublicKey, signature) != nil {
		return false
	}
	i := slices.IndexFunc(key.Subkeys, func(known openpgp.Subkey) bool { return sameKey(known.PublicKey, subkey.PublicKey) })
	if i < 0 {
		// Until a binding comes, a revocation stands in for it.
		subkey.Sig = signature
		key.Subkeys = append(key.Subkeys, subkey)
		if !binds {
			key.Subkeys[len(key.Subkeys)-1].Revocations = []*packet.Signature{signature}
		}
		return true
	}
	known := &key.Subkeys[i]
	if subkey.PrivateKey != nil {
		known.PrivateKey = subkey.PrivateKey
	}
	switch {
	case !binds && len(known.Revocations) == 0:
		known.Revocations = []*packet.Signature{signature}
	case binds && (known.Sig.SigType != signature.SigType || supersedes(signature, known.Sig)):
		known.Sig = signature
	default:
		return false
	}
	return true
}

// usable returns the keys that vouch for themselves.
func (m *merger) usable() openpgp.EntityList {
	return slices.DeleteFunc(m.keys, func(key *openpgp.Entity) bool {
		signature, _ := key.PrimarySelfSignature()
		return signature == nil
	})
}
