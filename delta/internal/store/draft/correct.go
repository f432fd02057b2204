package draft

import (
	"bytes"
	"context"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/fetch"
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
	fetch.Range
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

func (d *Draft) certain() spans { return spansOf(slices.Clone(d.fetched)) }

// unsure returns all that this attempt has not fetched.
func (d *Draft) unsure() []fetch.Range { return d.certain().gaps(d.whole()) }

// correctByEdges fetches the edges of the doubted blocks, and then the rest of each
// whose edges were wrong. It reports whether there was any.
func (d *Draft) correctByEdges(ctx context.Context) (corrected bool, err error) {
	certain := d.certain()
	var edges, wrong, blocks []fetch.Range
	for _, doubt := range d.doubts {
		if doubt.Length >= minEdgedLength {
			edges = append(edges, certain.gaps(fetch.Range{Off: doubt.Off, Length: doubt.Head})...)
			edges = append(edges, certain.gaps(fetch.Range{Off: end(doubt.Range) - doubt.Tail, Length: doubt.Tail})...)
		}
	}
	var mu sync.Mutex
	err = d.fetchSeeing(ctx, edges, func(edge fetch.Range, data []byte) {
		guess := make([]byte, len(data))
		if _, err := d.ReadAt(guess, edge.Off); err != nil || !bytes.Equal(guess, data) {
			mu.Lock()
			defer mu.Unlock()
			wrong = append(wrong, edge)
		}
	})
	if err != nil || len(wrong) == 0 {
		return false, err
	}
	certain, wrongBytes := d.certain(), spansOf(wrong)
	for _, doubt := range d.doubts {
		if lengthOf(wrongBytes.gaps(doubt.Range)) < doubt.Length {
			blocks = append(blocks, certain.gaps(doubt.Range)...)
		}
	}
	return true, d.fetch(ctx, blocks)
}

// correctSome replaces at least that many guessed bytes with the mirror's, if there
// are so many. The doubted ones go first.
func (d *Draft) correctSome(ctx context.Context, length int64) error {
	var doubted, chosen []fetch.Range
	certain := d.certain()
	for _, doubt := range d.doubts {
		doubted = append(doubted, certain.gaps(doubt.Range)...)
	}
	others := spansOf(slices.Concat(certain, doubted)).gaps(d.whole())
	for _, piece := range piecesOf(slices.Concat(doubted, others)) {
		if length <= 0 {
			break
		}
		chosen, length = append(chosen, piece), length-piece.Length
	}
	return d.fetch(ctx, spansOf(chosen))
}
