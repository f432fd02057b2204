package tree

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/restic/chunker"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestChunksEndWhereThoseOfResticDo(t *testing.T) {
	noise := make([]byte, 8<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	for _, data := range [][]byte{
		noise, noise[:minChunk], noise[:minChunk+1], noise[:minChunk+4*laneSize],
		slices.Concat(noise[:100_000], make([]byte, 300_000), bytes.Repeat([]byte("never cut"), 70_000), noise[:50_000]),
	} {
		peer := chunker.NewWithBoundaries(bytes.NewReader(data), polynomial, minChunk, MaxChunk)
		peer.SetAverageBits(16)
		for len(data) > 0 {
			want, err := peer.Next(nil)
			testenv.Check(t, err)
			if got := chunkLength(data); got != int(want.Length) {
				t.Fatalf("the chunk at %d has %d bytes, not %d", want.Start, got, want.Length)
			}
			data = data[want.Length:]
		}
	}
}
