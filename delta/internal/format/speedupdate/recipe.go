package speedupdate

import (
	"cmp"
	"crypto/sha1"
	"fmt"
	"hash"
	"io"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

// payload is a part of a package's data file.
type payload struct {
	offset int64
	content
}

func (p payload) end() int64 { return p.offset + p.size }

// copy writes the payload from its data file, and checks it.
func (p payload) copy(w io.Writer, data io.ReaderAt) error {
	read := newMeter()
	// The limit lets io.Copy use a buffer no larger than the payload.
	_, err := io.Copy(io.MultiWriter(read, w), io.LimitReader(io.NewSectionReader(data, p.offset, p.size), p.size))
	return cmp.Or(err, read.check("the payload", p.content))
}

// recipe makes one file's content, perhaps from that of its old version.
type recipe struct {
	path         string // for messages
	base, result content
	// pieces are one for a plain file, and the slices of a sliced one.
	pieces []piece
}

// piece makes the next part of a file.
type piece struct {
	result               content
	baseOffset, baseSize int64
	// copied marks a part of the old file, with no payload.
	copied      bool
	payload     payload
	compression compression
	patch       patchType
}

func (p piece) needsBase() bool { return p.baseSize > 0 && (p.copied || p.patch != patchRaw) }

// maxPayload bounds the payload, compressed or not: no patch is much longer than what it makes.
func (p piece) maxPayload() int64 { return 2*p.result.size + 64<<10 }

func (r *recipe) needsBase() bool { return slices.ContainsFunc(r.pieces, piece.needsBase) }

// payloads returns those that have bytes, in the order of their use.
func (r *recipe) payloads() (payloads []payload) {
	for _, p := range r.pieces {
		if p.payload.size > 0 {
			payloads = append(payloads, p.payload)
		}
	}
	return payloads
}

func (r *recipe) firstOffset() int64 {
	for _, p := range r.pieces {
		if p.payload.size > 0 {
			return p.payload.offset
		}
	}
	return 0
}

func (r *recipe) payloadSize() (size int64) {
	for _, p := range r.pieces {
		size += p.payload.size
	}
	return size
}

// apply puts the result into the store. in yields the payloads back to back.
func (r *recipe) apply(store *treeimage.Store, in io.Reader) error {
	base := store.Open(r.base.stored())
	return store.Write(r.result.stored(), func(w io.Writer) error {
		for _, p := range r.pieces {
			if err := p.write(w, base, in); err != nil {
				return err
			}
		}
		return nil
	})
}

// write makes the piece from the next bytes of in, and checks both.
func (p piece) write(w io.Writer, oldFile io.ReaderAt, in io.Reader) error {
	base, made := io.NewSectionReader(oldFile, p.baseOffset, p.baseSize), newMeter()
	out := io.MultiWriter(made, w)
	if p.copied {
		_, err := io.Copy(out, base)
		return cmp.Or(err, made.check("a slice of the old file", p.result))
	}
	received := newMeter()
	stored := io.TeeReader(io.LimitReader(in, p.payload.size), received)
	decodeErr := p.decode(out, base, stored)
	if isLocal(decodeErr) {
		return decodeErr
	} else if decodeErr != nil {
		decodeErr = fmt.Errorf("decode the %.40q payload: %w", p.compression, decodeErr)
	}
	// A damaged payload explains a failure better than its decoder does.
	_, readErr := io.Copy(io.Discard, stored)
	return cmp.Or(readErr, received.check("the payload", p.payload.content), decodeErr, made.check("the result", p.result))
}

// meter learns the content that is written to it.
type meter struct {
	hash hash.Hash
	size int64
}

func newMeter() *meter { return &meter{hash: sha1.New()} }

func (m *meter) Write(p []byte) (int, error) {
	m.size += int64(len(p))
	return m.hash.Write(p)
}

func (m *meter) content() content { return content{digest(m.hash.Sum(nil)), m.size} }

func (m *meter) check(what string, want content) error {
	if got := m.content(); got != want {
		return fmt.Errorf("%s %w: it has %d bytes with the SHA-1 checksum %x, not %d with %x",
			what, format.ErrMismatch, got.size, got.sum, want.size, want.sum)
	}
	return nil
}
