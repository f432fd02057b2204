package pgp

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io"
	"regexp"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/deltafs/deltafs/internal/base/textfile"
)

// SecretOverlap is how far the pieces of a file that are given to [SecretFinder.In] must
// overlap, for a key not to be missed between them.
const SecretOverlap = 32 << 10

// sampleSize is how much of a key's numbers is sought.
const sampleSize = 48

// agentKey starts a file of gpg's private-keys-v1.d.
var agentKey = regexp.MustCompile(`\((\d+:)?(protected-)?private-key\s*\(`)

// SecretFinder recognizes the secret half of a signer's keys, subkeys included. It is safe
// for concurrent use.
//
// A secret that the signer has read is found by its own bytes, in whatever container. One
// that is behind a passphrase, or that only gpg knows, is found by its container: an OpenPGP
// packet or a file of gpg's agent that is marked secret and holds the public half.
type SecretFinder struct {
	samples *textFinder
	// bodies are the public keys, with which secret packets start.
	bodies [][]byte
}

// SecretFinder returns the finder of the signer's secrets.
func (s *Signer) SecretFinder() (*SecretFinder, error) {
	f := &SecretFinder{samples: newTextFinder()}
	for _, key := range s.allKeys() {
		body, err := packetBody(key.PublicKey.Serialize)
		var whole []byte
		if secret := key.PrivateKey; err == nil && secret != nil && !secret.Encrypted && !secret.Dummy() {
			whole, err = packetBody(secret.Serialize)
		}
		if err != nil {
			return nil, fmt.Errorf("signing key %X: %w", key.PublicKey.Fingerprint, err)
		}
		f.bodies = append(f.bodies, body)
		f.samples.seek(body[max(len(body)-sampleSize, 0):], publicHalf)
		const header = 3 // How the secret is protected, and the length of its first number.
		if start := len(body) + header; whole != nil {
			f.samples.seek(whole[start:min(len(whole), start+sampleSize)], secretHalf)
		}
	}
	return f, nil
}

func packetBody(serialize func(io.Writer) error) ([]byte, error) {
	var encoded bytes.Buffer
	if err := serialize(&encoded); err != nil {
		return nil, err
	}
	raw, err := packet.NewOpaqueReader(&encoded).Next()
	if err != nil {
		return nil, err
	}
	return raw.Contents, nil
}

// In reports whether data holds one of the secret keys.
func (f *SecretFinder) In(data []byte) bool {
	if found := f.samples.in(data); found != publicHalf {
		return found == secretHalf
	}
	unbroken := bytes.Join(bytes.Fields(textfile.Decode(data)), nil)
	fromBase64, _ := base64.StdEncoding.AppendDecode(nil, unbroken)
	fromHex, _ := hex.AppendDecode(nil, unbroken)
	unescaped := bytes.ReplaceAll(bytes.ReplaceAll(data, []byte(`\r`), nil), []byte(`\n`), []byte("\n"))
	return agentKey.Match(data) || slices.ContainsFunc([][]byte{data, fromBase64, fromHex, unescaped}, func(text []byte) bool {
		blocks, _ := dearmor(text)
		return f.hasSecretPacket(text) || slices.ContainsFunc(blocks, f.hasSecretPacket)
	})
}

// hasSecretPacket looks for a public key that is followed by the byte that says how its
// secret is protected. No packet, and so nothing else that follows a key, starts like that.
func (f *SecretFinder) hasSecretPacket(packets []byte) bool {
	return slices.ContainsFunc(f.bodies, func(body []byte) bool {
		return slices.ContainsFunc([]byte{0, 253, 254, 255}, func(protection byte) bool {
			return bytes.Contains(packets, append(slices.Clip(body), protection))
		})
	})
}
