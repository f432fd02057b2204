package repodata

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"hash"
	"io"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

// HashType names a hash function as createrepo_c does.
type HashType string

// SHA256 is the default of createrepo_c and of DeltaRepo.
const SHA256 HashType = "sha256"

var algorithms = map[HashType]treeimage.Algorithm{
	"md5": treeimage.MD5, "sha": treeimage.SHA1, "sha1": treeimage.SHA1, "sha224": treeimage.SHA224,
	"sha256": treeimage.SHA256, "sha384": treeimage.SHA384, "sha512": treeimage.SHA512,
}

// New starts a hash of this type.
func (t HashType) New() (*Hasher, error) {
	algorithm, ok := algorithms[t]
	if !ok {
		return nil, fmt.Errorf("unknown hash type %.32q: use md5, sha1, sha224, sha256, sha384 or sha512", t)
	}
	return &Hasher{hash: algorithm.New(), kind: t}, nil
}

// Hasher hashes and counts what is written to it.
type Hasher struct {
	Size int64
	hash hash.Hash
	kind HashType
}

func (h *Hasher) Write(p []byte) (int, error) {
	h.Size += int64(len(p))
	return h.hash.Write(p)
}

// Checksum returns the hash of what has been written.
func (h *Hasher) Checksum() Checksum {
	return Checksum{Type: h.kind, Hex: hex.EncodeToString(h.hash.Sum(nil))}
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
	if raw, err := hex.DecodeString(sum.Hex); err != nil || len(raw) != hasher.hash.Size() {
		return Checksum{}, fmt.Errorf("%.140q is no %s checksum", digits, sum.Type)
	}
	return sum, nil
}

// Hash returns a normalised checksum as the store knows it.
func (c Checksum) Hash() treeimage.Hash {
	hash, _ := treeimage.ParseHash(algorithms[c.Type], c.Hex) // ParseChecksum has checked both
	return hash
}

// Check returns [format.ErrMismatch] unless data has this checksum.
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
		err = fmt.Errorf("it %w: its %s is %s, not %s", format.ErrMismatch, c.Type, got.Hex, c.Hex)
	}
	return size, err
}

func (c Checksum) String() string { return string(c.Type) + ":" + c.Hex }

func (c *Checksum) normalise() (err error) {
	*c, err = ParseChecksum(c.Type, c.Hex)
	return err
}
