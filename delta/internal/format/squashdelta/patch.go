package squashdelta

import (
	"context"
	"crypto/sha512"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/squashdelta/patchfile"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const (
	maxDeltaSize = patchfile.MaxImageSize
	// maxChains is how many chains one update tries before it turns to another route.
	maxChains = 3
	// blockGap is how many bytes are fetched needlessly to save a request.
	blockGap = 4 << 10
)

var errWrongResult = errors.New("the image that it makes has the wrong hash")

// deltaRoutes returns the route by deltas, if they cost less than the image.
func (r *repository) deltaRoutes(ctx context.Context, job *format.Job, builder *fileimage.Builder) []format.Route {
	p := r.newPatcher(job, builder)
	first, ok := p.plan(ctx, 0)
	if !ok {
		return nil
	}
	cost := first.cost
	if len(first.edges) == 1 {
		// Routes that fetch changed blocks guess at half the image, and cannot beat one delta.
		cost = min(cost, first.base.Size()/2)
	}
	return []format.Route{{Name: "delta", Cost: cost, Estimate: format.Estimated(first.cost), Build: func(ctx context.Context) (int64, error) { return p.build(ctx, first) }}}
}

// plan returns the cheapest chain, unless that and the bytes already spent come to
// a whole download.
func (p *patcher) plan(ctx context.Context, spent int64) (chain, bool) {
	c, ok := p.cheapest(ctx)
	if !ok || spent+c.cost < c.base.Size()/2 {
		return c, ok
	}
	size, err := p.job.Client.Size(ctx, p.builder.Spec.File)
	return c, err != nil || spent+c.cost < size
}

func (p *patcher) build(ctx context.Context, c chain) (reused int64, err error) {
	if p.scratch, err = p.job.ScratchDir(); err != nil {
		return 0, err
	}
	before := p.job.Client.Fetched()
	for tries := 1; ; tries++ {
		size, culprit, err := p.follow(ctx, c)
		spent := p.job.Client.Fetched() - before
		if err == nil {
			return max(size-spent, 0), nil
		}
		if _, local := errors.AsType[*fs.PathError](err); local || ctx.Err() != nil || errors.Is(err, fetch.ErrUnavailable) || tries == maxChains {
			return 0, err
		}
		p.sizes[culprit.name] = -1 // That keeps it out of later chains.
		var ok bool
		if c, ok = p.plan(ctx, spent); !ok {
			return 0, err
		}
		p.job.Log.Warn(fmt.Sprintf("other deltas are tried: %v", err))
	}
}

// follow applies a chain, and returns the image's size or the delta that failed.
// Only the latest two images are on disk at a time.
func (p *patcher) follow(ctx context.Context, c chain) (size int64, culprit edge, err error) {
	var outputs [2]*os.File
	for i := range outputs {
		path := filepath.Join(p.scratch, fmt.Sprint("patched-", i))
		if outputs[i], err = os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
			return 0, culprit, err
		}
		defer os.Remove(path)
		defer outputs[i].Close()
	}
	old := c.base
	for i, delta := range c.edges {
		out := outputs[i%2]
		if size, err = p.step(ctx, out, old, delta); err != nil {
			return 0, delta, err
		}
		old = io.NewSectionReader(out, 0, size)
	}
	return size, culprit, nil
}

// step makes the image that one delta leads to.
func (p *patcher) step(ctx context.Context, out *os.File, old *io.SectionReader, delta edge) (int64, error) {
	// The delta stays, under a name of our own, so that an interrupted update resumes.
	file, err := os.OpenFile(filepath.Join(p.scratch, fmt.Sprintf("%x%s", delta.sum[:8], deltaSuffix)), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	expect := fetch.Expect{MaxSize: min(old.Size()+2*p.sizes[delta.name], maxDeltaSize), Hash: sha512.New, Sum: delta.sum[:]}
	if err := p.job.Client.Download(ctx, delta.name, file, expect); err != nil {
		return 0, err
	}
	section, err := bounded.Content(file)
	if err != nil {
		return 0, err
	}
	result, err := patchfile.Apply(ctx, out, old, section)
	if err == nil {
		err = p.finish(ctx, out, delta.to, result)
	}
	if err != nil {
		return 0, fmt.Errorf("%s: %w", p.job.Client.URL(delta.name), err)
	}
	return result.Size, nil
}

// finish fetches the blocks that could not be recompressed, and checks the image.
func (p *patcher) finish(ctx context.Context, out *os.File, version string, result patchfile.Result) error {
	if p.images[version] == nil {
		// The mirror has dropped this step of the chain. The last one's hash covers it.
		return result.Incomplete()
	}
	image := p.twin(version, p.job.Release.Variant)
	if result.Unavailable != nil {
		p.job.Log.Warn(fmt.Sprintf("%d blocks are fetched instead of recompressed: %v", len(result.Missing), result.Unavailable))
	}
	whole, err := p.fetchBlocks(ctx, out, image, result.Size, result.Missing)
	if err == nil {
		err = p.check(ctx, out, version, image)
	}
	if errors.Is(err, errWrongResult) && len(result.Missing) > 0 && !whole {
		// A compressor that gave some blocks another length gave others the same
		// length and other bytes.
		if _, err = p.fetchBlocks(ctx, out, image, result.Size, result.Recompressed); err == nil {
			err = p.check(ctx, out, version, image)
		}
	}
	return err
}

// fetchBlocks reports whether the server sent the whole image in their place.
func (p *patcher) fetchBlocks(ctx context.Context, out *os.File, image file, size int64, blocks []byterange.Range) (whole bool, err error) {
	batch := fetch.Batch{Ranges: blocks, Size: size, Gap: blockGap}
	batch.Store = func(i int, data []byte) error {
		_, err := out.WriteAt(data, blocks[i].Offset)
		return err
	}
	batch.Whole = func(body io.Reader) error {
		whole = true
		_, err := io.CopyN(io.NewOffsetWriter(out, 0), body, size)
		return err
	}
	err = p.job.Client.ReadRanges(ctx, image.name, batch)
	return whole, err
}

// check compares an image with the index, and stages it if it is the one wanted.
func (p *patcher) check(ctx context.Context, out *os.File, version string, image file) error {
	if version != p.job.Release.Version {
		return checkSum(out.Name(), image.sum)
	}
	err := whileSyncing(out, func() error { return p.builder.Stage(ctx, out.Name()) })
	if errors.Is(err, format.ErrMismatch) {
		return errWrongResult
	}
	return err
}

func checkSum(path string, want sumfile.Sum) error {
	sum, err := sumfile.SumFile(path)
	if err == nil && sum != want {
		return errWrongResult
	}
	return err
}
