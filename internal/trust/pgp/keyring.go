// Package pgp checks and makes OpenPGP signatures, clearsigned and detached.
package pgp

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/deltafs/deltafs/internal/base/textfile"
)

const maxKeyFile = 64 << 20

var (
	armorPattern  = regexp.MustCompile(`(?s)-----BEGIN PGP [A-Z ]+-----.*?-----END PGP [A-Z ]+-----`)
	marginPattern = regexp.MustCompile(`(?m)^[ \t]+|[ \t]+$`)
)

// Keyring is the set of keys whose signatures are trusted.
type Keyring struct {
	path string
	keys openpgp.EntityList
}

// LoadKeyring reads exported keys: binary, or any number of armored blocks. Keys
// are extended and revoked in place, so load the file again for each update.
func LoadKeyring(path string) (*Keyring, error) {
	keys, err := loadKeys(path)
	if err != nil {
		return nil, fmt.Errorf("keyring %s %w", path, err)
	}
	return &Keyring{path: path, keys: keys}, nil
}

// loadKeys returns errors that continue a sentence about the file.
func loadKeys(path string) (openpgp.EntityList, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("is unreadable: %w", errors.Unwrap(err))
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxKeyFile+1))
	if err != nil {
		return nil, fmt.Errorf("is unreadable: %w", errors.Unwrap(err))
	}
	if len(data) > maxKeyFile {
		return nil, fmt.Errorf("is larger than the limit of %d MiB", maxKeyFile>>20)
	}
	return parseKeys(data)
}

func parseKeys(data []byte) (openpgp.EntityList, error) {
	text := textfile.Decode(data)
	switch {
	case len(bytes.TrimSpace(text)) == 0:
		return nil, errors.New("is empty")
	case len(data) > 12 && string(data[8:12]) == "KBXf":
		return nil, errors.New("is a GnuPG keybox: write the keys to a file with gpg --export")
	}
	blocks, err := dearmor(data)
	if err != nil {
		return nil, fmt.Errorf("is damaged: %w", err)
	}
	var keys openpgp.EntityList
	var revocations []*packet.Signature
	for _, block := range blocks {
		if signatures, err := parseSignatures(block); err == nil {
			revocations = append(revocations, signatures...)
			continue
		}
		more, err := openpgp.ReadKeyRing(bytes.NewReader(block))
		if err != nil {
			return nil, fmt.Errorf("holds no usable OpenPGP key: %w", err)
		}
		keys = append(keys, more...)
	}
	if len(keys) == 0 {
		return nil, errors.New("holds no usable OpenPGP key")
	}
	revoke(keys, revocations)
	return keys, nil
}

// revoke applies revocation certificates that were appended to a key file.
func revoke(keys openpgp.EntityList, revocations []*packet.Signature) {
	for _, key := range keys {
		for _, revocation := range revocations {
			if revocation.SigType == packet.SigTypeKeyRevocation && revocation.CheckKeyIdOrFingerprint(key.PrimaryKey) &&
				key.PrimaryKey.VerifyRevocationSignature(revocation) == nil {
				key.Revocations = append(key.Revocations, revocation)
			}
		}
	}
}

// dearmor returns the packets of each armored block, or data itself if it is
// binary. The library alone would read only the first block.
func dearmor(data []byte) ([][]byte, error) {
	// A key copied from a web page may have no-break spaces.
	text := bytes.ReplaceAll(textfile.Decode(data), []byte("\u00a0"), []byte(" "))
	begun := bytes.Count(text, []byte("-----BEGIN PGP "))
	if begun == 0 {
		return [][]byte{data}, nil
	}
	var blocks [][]byte
	for _, armored := range armorPattern.FindAll(text, -1) {
		block, err := armor.Decode(bytes.NewReader(marginPattern.ReplaceAll(armored, nil)))
		if err != nil {
			return nil, errors.New("an armored block is malformed")
		}
		packets, err := io.ReadAll(block.Body)
		if err != nil {
			return nil, fmt.Errorf("an armored block is malformed: %w", err)
		}
		blocks = append(blocks, packets)
	}
	if len(blocks) != begun {
		return nil, errors.New("an armored block is cut short")
	}
	return blocks, nil
}
