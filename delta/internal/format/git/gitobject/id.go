// Package gitobject names and parses git's objects: commits, tags and trees.
package gitobject

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"strconv"

	"github.com/pjbgf/sha1cd"
)

// ErrInvalid marks bytes that break git's rules, or the limits that deltafs sets.
var ErrInvalid = errors.New("invalid git data")

// Invalid returns an error that matches [ErrInvalid].
func Invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}

// Algorithm is the hash by which a repository names its objects.
type Algorithm uint8

// The algorithms. SHA1 detects collision attacks, as git's does.
const (
	SHA1 Algorithm = iota
	SHA256
)

// String returns the name that git's protocol uses.
func (a Algorithm) String() string { return [...]string{SHA1: "sha1", SHA256: "sha256"}[a] }

// Size is the length of a hash in bytes.
func (a Algorithm) Size() int { return [...]int{SHA1: sha1cd.Size, SHA256: sha256.Size}[a] }

// ID returns the name whose hash is at the start of raw.
func (a Algorithm) ID(raw []byte) ID {
	id := ID{Algorithm: a}
	copy(id.Sum[:], raw[:a.Size()])
	return id
}

// ID is the name of an object.
type ID struct {
	// Sum is padded with zeros.
	Sum       [sha256.Size]byte
	Algorithm Algorithm
}

func (id ID) String() string { return hex.EncodeToString(id.Sum[:id.Algorithm.Size()]) }

// ParseID reads a name that is written out in full, of either algorithm.
func ParseID(text string) (ID, error) {
	if raw, err := hex.DecodeString(text); err == nil {
		for _, a := range []Algorithm{SHA1, SHA256} {
			if len(raw) == a.Size() {
				return a.ID(raw), nil
			}
		}
	}
	return ID{}, Invalid("%.80q is not the name of an object", text)
}

// Type is the kind of an object, numbered as in a pack.
type Type uint8

// The types.
const (
	CommitType Type = 1 + iota
	TreeType
	BlobType
	TagType
)

func (t Type) String() string {
	return [...]string{CommitType: "commit", TreeType: "tree", BlobType: "blob", TagType: "tag"}[t]
}

// Hasher computes the names of objects, one after another.
type Hasher struct {
	algorithm Algorithm
	digest    hash.Hash
	buf       []byte
}

// NewHasher returns a hasher that is ready for [Hasher.Start].
func (a Algorithm) NewHasher() *Hasher {
	return &Hasher{algorithm: a, digest: [...]func() hash.Hash{SHA1: sha1cd.New, SHA256: sha256.New}[a]()}
}

// Start begins an object, whose content is to be written next.
func (h *Hasher) Start(kind Type, size int64) {
	h.digest.Reset()
	h.buf = append(strconv.AppendInt(append(append(h.buf[:0], kind.String()...), ' '), size, 10), 0)
	h.digest.Write(h.buf)
}

func (h *Hasher) Write(p []byte) (int, error) { return h.digest.Write(p) }

// ID returns the object's name. It fails for one that is part of a collision attack.
func (h *Hasher) ID() (ID, error) {
	var attack bool
	if hardened, ok := h.digest.(sha1cd.CollisionResistantHash); ok {
		h.buf, attack = hardened.CollisionResistantSum(h.buf[:0])
	} else {
		h.buf = h.digest.Sum(h.buf[:0])
	}
	if attack {
		return ID{}, Invalid("an object is part of a SHA-1 collision attack")
	}
	return h.algorithm.ID(h.buf), nil
}

// Object is an object in memory.
type Object struct {
	Type Type
	Data []byte
}

// ID returns the object's name.
func (o Object) ID(a Algorithm) (ID, error) {
	h := a.NewHasher()
	h.Start(o.Type, int64(len(o.Data)))
	h.digest.Write(o.Data)
	return h.ID()
}
