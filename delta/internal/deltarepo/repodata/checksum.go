package repodata

import (
	"bytes"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"strings"
)

// ErrMismatch reports bytes that are not the ones a checksum names.
var ErrMismatch = errors.New("checksum mismatch")

// HashType names a hash function as createrepo_c does.
type HashType string

// SHA256 is the default of createrepo_c and of DeltaRepo.
const SHA256 HashType = "sha256"

var hashes = map[HashType]func() hash.Hash{
	"md5":    md5.New,
	"sha":    sha1.New,
	"sha1":   sha1.New,
	"sha224": sha256.New224,
	"sha256": sha256.New,
	"sha384": sha512.New384,
	"sha512": sha512.New,
}

// New starts a hash of this type.
func (t HashType) New() (Hasher, error) {
	start, ok := hashes[t]
	if !ok {
		return Hasher{}, fmt.Errorf("unknown hash type %.32q: use md5, sha1, sha224, sha256, sha384 or sha512", t)
	}
	return Hasher{start(), t}, nil
}

// Hasher is a running hash that knows its type.
type Hasher struct {
	hash.Hash
	kind HashType
}

// Checksum returns the hash of what has been written.
func (h Hasher) Checksum() Checksum {
	return Checksum{Type: h.kind, Hex: hex.EncodeToString(h.Sum(nil))}
}

// Checksum is a hash and its type. Normalised checksums compare with ==.
type Checksum struct {
	Type HashType `xml:"type,attr"`
	Hex  string   `xml:",chardata"`
}

// ParseChecksum checks and normalises a type and hexadecimal digits.
func ParseChecksum(kind HashType, digits string) (Checksum, error) {
	sum := Checksum{HashType(strings.ToLower(string(kind))), strings.ToLower(strings.TrimSpace(digits))}
	hasher, err := sum.Type.New()
	if err != nil {
		return Checksum{}, err
	}
	if raw, err := hex.DecodeString(sum.Hex); err != nil || len(raw) != hasher.Size() {
		return Checksum{}, fmt.Errorf("%.140q is no %s checksum", digits, sum.Type)
	}
	return sum, nil
}

// Check returns [ErrMismatch] unless data has this checksum.
func (c Checksum) Check(data []byte) error {
	_, err := c.Verify(bytes.NewReader(data))
	return err
}

// Verify is [Checksum.Check] for all that r holds. It returns the size.
func (c Checksum) Verify(r io.Reader) (int64, error) {
	hasher, err := c.Type.New()
	if err != nil {
		return 0, err
	}
	size, err := io.Copy(hasher, r)
	if got := hasher.Checksum(); err == nil && got != c {
		err = fmt.Errorf("%w: its %s is %s, not %s", ErrMismatch, c.Type, got.Hex, c.Hex)
	}
	return size, err
}

func (c Checksum) String() string { return string(c.Type) + ":" + c.Hex }

func (c *Checksum) normalise() (err error) {
	*c, err = ParseChecksum(c.Type, c.Hex)
	return err
}
