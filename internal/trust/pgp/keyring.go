// Package pgp checks and makes OpenPGP signatures, clearsigned and detached, and
// keeps a keyring's keys up to date.
package pgp

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"

	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

const maxKeyFile = 64 << 20

var (
	armorPattern  = regexp.MustCompile(`(?s)^[A-Z ]+-----.*?-----END PGP [A-Z ]+-----`)
	marginPattern = regexp.MustCompile(`(?m)^[ \t]+|[ \t]+$`)
	// gapPattern finds armor that has lost the empty line before its data.
	gapPattern = regexp.MustCompile(`^(.*-----\n(?:.*:.*\n)*)([^:\n]+\n)`)
)

// Keyring is the set of keys whose signatures are trusted. Checking signatures is
// safe for concurrent use.
type Keyring struct {
	path string
	keys openpgp.EntityList
	// clock is the time as of which signatures are checked, or zero for the present.
	clock time.Time
}

// KeyFile is the path of a keyring, and can be read again and again even if that is a
// pipe. It is not safe for concurrent use.
type KeyFile struct {
	Path string
	// piped is what a pipe gave the first time.
	piped []byte
}

// LoadKeyring reads exported keys, binary or in any number of armored blocks, or a
// GnuPG keybox.
func LoadKeyring(path string) (*Keyring, error) { return (&KeyFile{Path: path}).Load() }

// Load is [LoadKeyring]. Keys are extended and revoked in place, so load the file again
// for each update.
func (f *KeyFile) Load() (*Keyring, error) {
	keys, err := f.keys()
	if err != nil {
		return nil, fmt.Errorf("keyring %s %w", f.Path, err)
	}
	return &Keyring{path: f.Path, keys: keys}, nil
}

// Trusts reports why the key with that fingerprint cannot vouch for what it signed
// earlier: it is absent or revoked. Expiry does not count.
func (k *Keyring) Trusts(signer string) error {
	switch key := k.find(signer); {
	case key == nil:
		return fmt.Errorf("its signing key %s is not in keyring %s", signer, k.path)
	case len(key.Revocations) > 0:
		return fmt.Errorf("its signing key %s is %w", signer, ErrRevoked)
	}
	return nil
}

// CheckExpiry reports that the key with that fingerprint can sign no more.
func (k *Keyring) CheckExpiry(signer string) error {
	key := k.find(signer)
	if key == nil {
		return nil
	}
	// To the library a key is also expired before its date, as under a slow clock.
	now := time.Now()
	if signature, _ := key.PrimarySelfSignature(); signature == nil || signature.CreationTime.After(now) {
		return nil
	}
	if _, ok := key.SigningKey(now); ok {
		return nil
	}
	return k.unusable(signer, "has", ErrExpired)
}

func (k *Keyring) find(signer string) *openpgp.Entity {
	for _, key := range k.keys {
		if fingerprint(key) == signer {
			return key
		}
	}
	return nil
}

// keys returns errors that continue a sentence about the file.
func (f *KeyFile) keys() (openpgp.EntityList, error) {
	if f.piped != nil {
		return parseKeys(f.piped)
	}
	data, err := bounded.ReadFile(f.Path, maxKeyFile)
	if err != nil {
		return nil, fmt.Errorf("is unreadable: %w", cmp.Or(errors.Unwrap(err), err))
	}
	if info, err := os.Stat(f.Path); err == nil && info.Mode().Type() == os.ModeNamedPipe {
		f.piped = data
	}
	return parseKeys(data)
}

// parseKeys passes over whatever is damaged, as GnuPG does, unless that is all.
func parseKeys(data []byte) (openpgp.EntityList, error) {
	if len(bytes.TrimSpace(textfile.Decode(data))) == 0 {
		return nil, errors.New("is empty")
	}
	var m merger
	damage := m.readFile(data)
	keys := m.usable()
	switch {
	case len(keys) > 0:
		return keys, nil
	case m.unsupported:
		return nil, errors.New("holds a kind of key that is not supported, such as GnuPG's Ed448: use Ed25519, ECDSA or RSA")
	case damage != nil:
		return nil, fmt.Errorf("is damaged: %w", damage)
	}
	return nil, errors.New("holds no usable OpenPGP key")
}

// keyBlocks returns the runs of packets in a key file, and what damage it passed over.
func keyBlocks(data []byte) ([][]byte, error) {
	if len(data) > 12 && string(data[8:12]) == "KBXf" {
		return keyboxBlocks(data)
	}
	return dearmor(data)
}

// keyboxBlocks reads GnuPG's pubring.kbx: a series of records that start with their
// length and type. Those of OpenPGP keys go on to say where their packets lie.
func keyboxBlocks(data []byte) (blocks [][]byte, err error) {
	const openPGPRecord, headerSize = 2, 16
	number := func(at int) uint64 { return uint64(binary.BigEndian.Uint32(data[at:])) }
	for len(data) >= headerSize {
		size := number(0)
		if size < headerSize || size > uint64(len(data)) {
			return blocks, errors.New("the keybox is cut short")
		}
		if start, end := number(8), number(8)+number(12); data[4] == openPGPRecord && end <= size {
			blocks = append(blocks, data[start:end])
		}
		data = data[size:]
	}
	return blocks, nil
}

// dearmor returns the packets of each sound armored block, or data itself if it is
// binary, and an error if any block is not sound. The library alone would read only
// the first.
func dearmor(data []byte) (blocks [][]byte, damage error) {
	const begin = "-----BEGIN PGP "
	// A key copied from a web page may have no-break spaces.
	text := bytes.ReplaceAll(textfile.Decode(data), []byte("\u00a0"), []byte(" "))
	_, text, armored := bytes.Cut(text, []byte(begin))
	if !armored {
		return [][]byte{data}, nil
	}
	for part := range bytes.SplitSeq(text, []byte(begin)) {
		if part = armorPattern.Find(part); part == nil {
			damage = errors.New("an armored block is cut short")
			continue
		}
		part = gapPattern.ReplaceAll(marginPattern.ReplaceAll(part, nil), []byte("$1\n$2"))
		var packets []byte
		block, err := armor.Decode(bytes.NewReader(append([]byte(begin), part...)))
		if err == nil {
			packets, err = io.ReadAll(block.Body)
		}
		if err != nil {
			damage = errors.New("an armored block is malformed")
			continue
		}
		blocks = append(blocks, packets)
	}
	return blocks, damage
}
