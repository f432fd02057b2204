package draft

import (
	"bytes"
	"context"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/internal/base/byterange"
)

const (
	// firstShare: the first correction fetches this part of what was guessed. Each
	// further one fetches twice as much, up to the part that lastShare gives, since
	// each costs a pass over the file.
	firstShare = 32
	lastShare  = 4
	// minEdgedLength is that of a block for whose edges a request is worth making.
	minEdgedLength = 2 << 10
)

// Doubt is a guessed block that may be wrong.
type Doubt struct {
	byterange.Range
	// Head and Tail count the bytes at its ends that are likely to change with any
	// other, as a checksum does.
	Head, Tail int64
}

// Doubt says which guesses to replace first if the file comes out wrong, the least
// certain first.
func (d *Draft) Doubt(doubts ...Doubt) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.doubts = append(d.doubts, doubts...)
}

func (d *Draft) certain() byterange.Set { return byterange.Merge(slices.Clone(d.fetched), 0) }

// unsure returns all that this attempt has not fetched.
func (d *Draft) unsure() []byterange.Range { return d.certain().Gaps(d.whole()) }

// correctByEdges fetches the edges of the doubted blocks, and then the rest of each
// whose edges were wrong. It reports whether there was any.
func (d *Draft) correctByEdges(ctx context.Context) (corrected bool, err error) {
	certain := d.certain()
	var edges, wrong, blocks []byterange.Range
	for _, doubt := range d.doubts {
		if doubt.Length >= minEdgedLength {
			edges = append(edges, certain.Gaps(byterange.Range{Offset: doubt.Offset, Length: doubt.Head})...)
			edges = append(edges, certain.Gaps(byterange.Range{Offset: doubt.End() - doubt.Tail, Length: doubt.Tail})...)
		}
	}
	var mu sync.Mutex
	err = d.fetchSeeing(ctx, edges, func(edge byterange.Range, data []byte) {
		guess := make([]byte, len(data))
		if _, err := d.ReadAt(guess, edge.Offset); err != nil || !bytes.Equal(guess, data) {
			mu.Lock()
			defer mu.Unlock()
			wrong = append(wrong, edge)
		}
	})
	if err != nil || len(wrong) == 0 {
		return false, err
	}
	certain, wrongBytes := d.certain(), byterange.Merge(wrong, 0)
	for _, doubt := range d.doubts {
		if byterange.Total(wrongBytes.Gaps(doubt.Range)) < doubt.Length {
			blocks = append(blocks, certain.Gaps(doubt.Range)...)
		}
	}
	return true, d.fetch(ctx, blocks)
}

// correctSome replaces at least that many guessed bytes with the mirror's, if there
// are so many. The doubted ones go first.
func (d *Draft) correctSome(ctx context.Context, length int64) error {
	var doubted, chosen []byterange.Range
	certain := d.certain()
	for _, doubt := range d.doubts {
		doubted = append(doubted, certain.Gaps(doubt.Range)...)
	}
	others := byterange.Merge(slices.Concat(certain, doubted), 0).Gaps(d.whole())
	for _, piece := range byterange.Split(slices.Concat(doubted, others), pieceSize) {
		if length <= 0 {
			break
		}
		chosen, length = append(chosen, piece), length-piece.Length
	}
	return d.fetch(ctx, byterange.Merge(chosen, 0))
}
