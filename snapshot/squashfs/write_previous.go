package squashfs

import (
	"bytes"
	"sync/atomic"

	"github.com/deltafs/deltafs/internal/compress/blockcodec"
	"github.com/deltafs/deltafs/snapshot"
)

// proofSize is how many stored bytes of the previous image must come out the same here
// before others are copied.
const proofSize = 1 << 20

// previousImage lends its compressed blocks to a new image. It is only a hint: a block
// is taken if it decompresses to the very bytes wanted, and any failure is a miss.
type previousImage struct {
	*Reader // Nil if there is none.
	proven  atomic.Int64
	// foreign is set once a block shows that another compressor made the image.
	foreign atomic.Bool
}

// layout returns where the file of the same path lay, if anywhere.
func (p *previousImage) layout(it *item) Layout {
	if p.Reader == nil || p.foreign.Load() {
		return Layout{}
	}
	node, err := snapshot.Resolve(p.Reader, it.path)
	if err != nil {
		return Layout{}
	}
	layout, _ := p.Layout(node)
	return layout
}

// pack is [pack], given a block that may already hold plain.
func (p *previousImage) pack(settings blockcodec.Settings, buffer, plain []byte, like Block) (stored []byte, compressed bool, err error) {
	if !like.Compressed || like.Length == 0 || like.Length >= len(plain) || p.foreign.Load() {
		return pack(settings, buffer, plain)
	}
	scratch := p.buffers.Get().(*[]byte)
	defer p.buffers.Put(scratch)
	old := buffer[:like.Length]
	if p.readFull(old, like.Offset) != nil {
		return pack(settings, buffer, plain)
	}
	if n, err := blockcodec.Decode(settings.Kind, *scratch, old); err != nil || !bytes.Equal((*scratch)[:n], plain) {
		return pack(settings, buffer, plain)
	}
	if p.proven.Load() >= proofSize {
		return old, true, nil
	}
	old = append((*scratch)[:0], old...)
	if stored, compressed, err = pack(settings, buffer, plain); bytes.Equal(stored, old) {
		p.proven.Add(int64(len(old)))
	} else {
		p.foreign.Store(true)
	}
	return stored, compressed, err
}
