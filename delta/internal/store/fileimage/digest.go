package fileimage

import (
	"bytes"
	"context"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"hash"
	"io"
	"os"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
)

// chunkSize is the unit in which a complete image is checked and repaired.
const chunkSize = 32 << 10

// digest hashes an image as a whole and chunk by chunk, in one pass. As a
// hash.Hash it is the one that its spec gives.
type digest struct {
	hash.Hash
	want   []byte
	sha512 hash.Hash
	chunk  hash.Hash
	sums   []byte
	size   int64
}

func newDigest(spec Spec) *digest {
	whole := sha512.New()
	d := &digest{Hash: whole, want: spec.SHA512, sha512: whole, chunk: sha256.New()}
	switch {
	case spec.SHA512 != nil:
	case spec.SHA256 != nil:
		d.Hash, d.want = sha256.New(), spec.SHA256
	case spec.SHA1 != nil:
		d.Hash, d.want = sha1.New(), spec.SHA1
	}
	return d
}

func (d *digest) Reset() {
	d.Hash.Reset()
	d.sha512.Reset()
	d.chunk.Reset()
	d.sums, d.size = d.sums[:0], 0
}

func (d *digest) Write(p []byte) (int, error) {
	d.sha512.Write(p)
	if d.Hash != d.sha512 {
		d.Hash.Write(p)
	}
	for rest := p; len(rest) > 0; {
		n, _ := d.chunk.Write(rest[:min(len(rest), chunkSize-int(d.size%chunkSize))])
		rest = rest[n:]
		if d.size += int64(n); d.size%chunkSize == 0 {
			d.sums = d.chunk.Sum(d.sums)
			d.chunk.Reset()
		}
	}
	return len(p), nil
}

func (d *digest) chunkSums() chunkHashes {
	if d.size%chunkSize == 0 {
		return d.sums
	}
	return d.chunk.Sum(slices.Clip(d.sums))
}

// digestOf reads an image and checks it against its spec.
func digestOf(ctx context.Context, spec Spec, image io.ReaderAt) (*digest, error) {
	d := newDigest(spec)
	buffer := make([]byte, 8*chunkSize)
	for {
		n, err := image.ReadAt(buffer, d.size)
		_, _ = d.Write(buffer[:n])
		if err == io.EOF { // A wrapped EOF is the source's own failure.
			break
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
	}
	if spec.Size > 0 && d.size != spec.Size || d.want != nil && !bytes.Equal(d.Sum(nil), d.want) {
		return nil, fmt.Errorf("%q %w", spec.File, format.ErrMismatch)
	}
	return d, nil
}

func digestOfFile(ctx context.Context, spec Spec, path string) (*digest, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return digestOf(ctx, spec, file)
}

// chunkHashes holds a SHA-256 for each chunk.
type chunkHashes []byte

func (c chunkHashes) Matches(chunk int, data []byte) bool {
	return sha256.Sum256(data) == [sha256.Size]byte(c[chunk*sha256.Size:])
}
