package pgp

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	pgperrors "github.com/ProtonMail/go-crypto/openpgp/errors"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// A signature of version 5 also covers its document's type, name and date. The library
// takes these for zeros, which is right only for a detached signature.

// This does what the library's build tag v5 does, in every build.
func init() { packet.V5Disabled = false }

// cleartextLabel is the type, name and date of a clearsigned text.
var cleartextLabel = &packet.LiteralData{Format: 't'}

// checkLabelled checks a signature over a document with a label. The library can do so only
// for a signed message, so this makes one.
func (d document) checkLabelled(key *openpgp.Entity, signature *packet.Signature, config *packet.Config) error {
	start := packet.OnePassSignature{
		Version: 3, SigType: signature.SigType, Hash: signature.Hash, PubKeyAlgo: signature.PubKeyAlgo, KeyId: *signature.IssuerKeyId, IsLast: true,
	}
	head := binary.BigEndian.AppendUint32(append([]byte{d.label.Format, byte(len(d.label.FileName))}, d.label.FileName...), d.label.Time)
	literal := packet.OpaquePacket{Tag: tagLiteral, Contents: slices.Concat(head, d.data)}
	var packets bytes.Buffer
	if err := errors.Join(start.Serialize(&packets), literal.Serialize(&packets), signature.Serialize(&packets)); err != nil {
		return err
	}
	message, err := openpgp.ReadMessage(&packets, openpgp.EntityList{key}, nil, config)
	if err != nil {
		return err
	}
	if _, err = io.Copy(io.Discard, message.UnverifiedBody); err == nil && message.Signature == nil {
		err = pgperrors.ErrUnknownIssuer
	}
	return cmp.Or(err, message.SignatureError)
}

// signCleartext5 returns the packet of a signature of version 5 over canonical text.
func signCleartext5(key *packet.PrivateKey, canonical []byte) ([]byte, error) {
	signature := packet.Signature{
		Version: key.Version, SigType: packet.SigTypeText, PubKeyAlgo: key.PubKeyAlgo, Hash: signingConfig.Hash(),
		CreationTime: time.Now(), IssuerKeyId: &key.KeyId, Metadata: cleartextLabel,
	}
	hash := signature.Hash.New()
	hash.Write(canonical)
	if err := signature.Sign(hash, key, signingConfig); err != nil {
		return nil, err
	}
	var encoded bytes.Buffer
	err := signature.Serialize(&encoded)
	return encoded.Bytes(), err
}
