package treeimage

import (
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash"
	"io"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
)

// Algorithm is a kind of content hash. Its values are stored on disk.
type Algorithm uint8

// The algorithms. None marks content whose publisher gives no hash: see [Unhashed].
const (
	None Algorithm = iota
	MD5
	SHA1
	SHA224
	SHA256
	SHA384
	SHA512
)

var algorithms = [...]struct {
	name string
	size int
	new  func() hash.Hash
}{
	None:   {"identity", sha256.Size, nil},
	MD5:    {"MD5", md5.Size, md5.New},
	SHA1:   {"SHA-1", sha1.Size, sha1.New},
	SHA224: {"SHA-224", sha256.Size224, sha256.New224},
	SHA256: {"SHA-256", sha256.Size, sha256.New},
	SHA384: {"SHA-384", sha512.Size384, sha512.New384},
	SHA512: {"SHA-512", sha512.Size, sha512.New},
}

func (a Algorithm) String() string { return algorithms[a].name }

// New starts a digest. It must not be called on None.
func (a Algorithm) New() hash.Hash { return algorithms[a].new() }

// Hash is a digest with its algorithm. Hashes compare with ==.
type Hash struct {
	algorithm Algorithm
	sum       [sha512.Size]byte
}

// NewHash wraps a digest, which must have the algorithm's length.
func NewHash(algorithm Algorithm, sum []byte) (Hash, error) {
	h := Hash{algorithm: algorithm}
	if size := algorithms[algorithm].size; len(sum) != size {
		return Hash{}, fmt.Errorf("a %s hash has %d bytes, not %d", algorithm, size, len(sum))
	}
	copy(h.sum[:], sum)
	return h, nil
}

// ParseHash reads a hexadecimal digest in either case.
func ParseHash(algorithm Algorithm, text string) (Hash, error) {
	sum, err := hex.DecodeString(text)
	if err != nil {
		return Hash{}, fmt.Errorf("%.140q is not a hexadecimal %s hash", text, algorithm)
	}
	return NewHash(algorithm, sum)
}

// Unhashed names content that has no published hash, by whatever the format
// takes to mean "the same file", such as path and mtime. Only its size is checked.
func Unhashed(identity []byte) Hash {
	h := Hash{algorithm: None}
	sum := sha256.Sum256(identity)
	copy(h.sum[:], sum[:])
	return h
}

// Algorithm returns the kind of h.
func (h Hash) Algorithm() Algorithm { return h.algorithm }

// Sum returns the digest.
func (h Hash) Sum() []byte { return h.sum[:algorithms[h.algorithm].size] }

// String returns the digest in hexadecimal.
func (h Hash) String() string { return hex.EncodeToString(h.Sum()) }

// Content names the bytes of a file.
type Content struct {
	Hash Hash
	Size int64
}

// ContentOf names data by its hash under an algorithm other than None.
func ContentOf(algorithm Algorithm, data []byte) Content {
	c := Content{Hash: Hash{algorithm: algorithm}, Size: int64(len(data))}
	digest := algorithm.New()
	digest.Write(data)
	digest.Sum(c.Hash.sum[:0])
	return c
}

// key is what the store files content under, whatever its algorithm.
func (c Content) key() packs.Key {
	var buf [1 + 8 + sha512.Size]byte
	buf[0] = byte(c.Hash.algorithm)
	binary.LittleEndian.PutUint64(buf[1:], uint64(c.Size))
	n := copy(buf[9:], c.Hash.sum[:algorithms[c.Hash.algorithm].size])
	return sha256.Sum256(buf[:9+n])
}

// check passes what fill writes on to w, and fails with format.ErrMismatch unless it is c.
// Nothing beyond c's size is passed on.
func (c Content) check(w io.Writer, fill func(io.Writer) error) error {
	checked := &checkedWriter{next: w, size: c.Size}
	if c.Hash.algorithm != None {
		checked.digest = c.Hash.algorithm.New()
	}
	if err := fill(checked); err != nil {
		return err
	}
	if checked.written != c.Size {
		return fmt.Errorf("%w: it has %d bytes, not %d", format.ErrMismatch, checked.written, c.Size)
	}
	if checked.digest != nil {
		got := Hash{algorithm: c.Hash.algorithm}
		if checked.digest.Sum(got.sum[:0]); got != c.Hash {
			return fmt.Errorf("%w: its %s hash is %s, not %s", format.ErrMismatch, got.algorithm, got, c.Hash)
		}
	}
	return nil
}

type checkedWriter struct {
	next          io.Writer
	digest        hash.Hash
	size, written int64
}

func (w *checkedWriter) Write(p []byte) (int, error) {
	if w.written += int64(len(p)); w.written > w.size {
		return 0, fmt.Errorf("%w: it has more than %d bytes", format.ErrMismatch, w.size)
	}
	if w.digest != nil {
		w.digest.Write(p)
	}
	return w.next.Write(p)
}
