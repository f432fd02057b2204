package rebuild

import (
	"context"
	"runtime"
	"slices"
	"time"

	"github.com/deltafs/deltafs/delta/internal/store/draft"
)

const (
	// freeTime is how long compressing may take without regard to the link's speed.
	freeTime = time.Minute
	// maxSlowdown is how many times longer than downloading it may take beyond that.
	maxSlowdown = 4
	// minSavingDivisor: saving less than this part of the image is not worth the risk.
	minSavingDivisor = 20
	// requestCost is how many bytes are fetched needlessly to save a request.
	requestCost = 4 << 10

	sampleBlocks = 6
)

// speed is a measurement.
type speed struct {
	bytes int64
	took  time.Duration
}

func (s speed) seconds(bytes int64) float64 {
	return s.took.Seconds() * float64(bytes) / float64(max(s.bytes, 1))
}

// tooSlow reports whether to fetch stored bytes rather than compress plain ones into them.
func tooSlow(plain, stored int64, compressor, link speed, cores int) bool {
	compressing := compressor.seconds(plain) / float64(cores)
	return compressing > freeTime.Seconds() && compressing > maxSlowdown*link.seconds(stored)
}

// choose returns the recipes worth following, or declines.
func (u *update) choose(ctx context.Context, m *maker, recipes []*recipe, canCompress bool, link speed) ([]*recipe, error) {
	recipes = withoutIslands(recipes)
	if canCompress {
		var err error
		if canCompress, err = u.worthCompressing(ctx, m, recipes, link); err != nil {
			return nil, err
		}
	}
	if !canCompress {
		recipes = withoutIslands(slices.DeleteFunc(recipes, (*recipe).needsCompressor))
	}
	saving := int64(0)
	for _, r := range recipes {
		saving += int64(r.block.Length)
	}
	if saving == 0 || saving < u.draft.Lacking()/minSavingDivisor && !u.forced() {
		return nil, draft.Declined("only %d of %d bytes could be made here", saving, u.draft.Lacking())
	}
	return recipes, nil
}

// worthCompressing makes a few blocks from all over the image, to learn whether they
// come out right and how long they take.
func (u *update) worthCompressing(ctx context.Context, m *maker, recipes []*recipe, link speed) (bool, error) {
	recipes = slices.DeleteFunc(slices.Clone(recipes), func(r *recipe) bool { return !r.needsCompressor() })
	var compressor speed
	var buffers buffers
	samples, right := min(sampleBlocks, len(recipes)), 0
	for i := range samples {
		r := recipes[i*len(recipes)/samples]
		if err := m.make(ctx, r, &buffers); err != nil {
			return false, err
		}
		if compressor.bytes += int64(r.plainLength); r.made {
			right++
		}
	}
	if right*2 < samples {
		u.job.Log.Info("blocks that have moved are fetched instead of rebuilt: the system's compressor gives other bytes than the mirror's")
		return false, nil
	}
	compressor.took = buffers.compressing
	var plain, stored int64
	for _, r := range recipes {
		plain, stored = plain+int64(r.plainLength), stored+int64(r.block.Length)
	}
	if !u.forced() && tooSlow(plain, stored, compressor, link, min(runtime.GOMAXPROCS(0), runtime.NumCPU())) {
		u.job.Log.Info("blocks that have moved are fetched, as that is far faster here than rebuilding them; --rebuild always saves the bytes")
		return false, nil
	}
	return true, nil
}

// withoutIslands drops each run of adjacent blocks that is too short to be worth
// splitting a request for. Recipes are in order of offset.
func withoutIslands(recipes []*recipe) (kept []*recipe) {
	for len(recipes) > 0 {
		n := 1
		for n < len(recipes) && recipes[n].block.Offset == recipes[n-1].block.End() {
			n++
		}
		if recipes[n-1].block.End()-recipes[0].block.Offset >= requestCost {
			kept = append(kept, recipes[:n]...)
		}
		recipes = recipes[n:]
	}
	return kept
}
