package rebuild

import (
	"cmp"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/store/draft"
	"github.com/deltafs/deltafs/internal/compress/blockcodec"
)

// edges says how many bytes at each end of a compressed block change with almost any
// change to its content. LZO and LZ4 have none.
var edges = map[blockcodec.Kind]draft.Doubt{
	blockcodec.Gzip: {Tail: 4},             // The Adler-32.
	blockcodec.XZ:   {Tail: 40},            // The CRC-32, before the stream's index and footer.
	blockcodec.Zstd: {Head: 160, Tail: 32}, // The code table and stream lengths; the coder's last state.
}

// doubts orders the blocks that were made by the number of files that could have
// changed unseen, for each byte that fetching the block costs.
func (m *maker) doubts(recipes []*recipe) (doubts []draft.Doubt) {
	made := slices.DeleteFunc(slices.Clone(recipes), func(r *recipe) bool { return !r.made })
	slices.SortStableFunc(made, func(a, b *recipe) int {
		return cmp.Compare(len(b.pieces)*a.block.Length, len(a.pieces)*b.block.Length)
	})
	for _, r := range made {
		var doubt draft.Doubt
		if r.block.Compressed {
			doubt = edges[m.settings.Kind]
		}
		doubt.Range = m.extentOf(r)
		doubts = append(doubts, doubt)
	}
	return doubts
}
