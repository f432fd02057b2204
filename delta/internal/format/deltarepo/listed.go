package deltarepo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/mirrorlist"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/fetch"
)

const (
	// askedAtOnce is how many listed mirrors are compared, unless none of them will do.
	askedAtOnce = 3
	// maxSought is how many are asked for the version that a metalink calls current,
	// once one of them has had an alternate.
	maxSought = 9
	// grace is how long the others may take once a mirror has answered well.
	grace = 5 * time.Second
)

// imageExtensions mark files that are not worth a look.
var imageExtensions = strings.Fields(".sqfs .squashfs .sqsh .sfs .iso .img .raw .snap .appimage .erofs .qcow2 .zsync .gz .xz .zst .bz2 .lz4 .zip")

// readList fetches a mirror list or a metalink.
func readList(ctx context.Context, client *fetch.Client, name string) (*mirrorlist.List, error) {
	data, err := client.Get(ctx, name, mirrorlist.MaxSize)
	if err != nil {
		return nil, err
	}
	list, err := mirrorlist.Parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", client.URL(name), err)
	}
	return list, nil
}

// readListed reads the repository through the list that the source names.
func readListed(ctx context.Context, src *format.Source) (*origin, error) {
	if slices.Contains(imageExtensions, strings.ToLower(path.Ext(src.File))) {
		return nil, format.ErrAbsent
	}
	list, err := readList(ctx, src.Mirror, src.File)
	if isBadOrMissing(err) || errors.Is(err, mirrorlist.ErrNotAList) {
		return nil, format.ErrAbsent // A file above the limit counts as a bad one.
	}
	if err != nil {
		return nil, err
	}
	name := src.Mirror.URL(src.File)
	if src.Keyring == nil && !src.NoVerify && !list.HasHashes() {
		return nil, fmt.Errorf("%s is a mirror list whose mirrors are remote, so give --keyring to check their signature, or --no-verify", name)
	}
	mirrors, err := src.Mirror.AtAny(list.Mirrors)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	poll := &poll{src: src, list: list}
	for batch := range slices.Chunk(mirrors.Mirrors(), askedAtOnce) {
		if poll.ask(ctx, batch); poll.isSettled() || ctx.Err() != nil {
			break
		}
	}
	if poll.best == nil {
		return nil, fmt.Errorf("no mirror in the list %s can be used; the first failed with: %w", name, poll.failure)
	}
	poll.best.origin.list = &listed{client: mirrors.Prefer(poll.best.mirror), urls: list.Mirrors}
	return poll.best.origin, nil
}

// poll looks for the newest repomd.xml among listed mirrors.
type poll struct {
	src   *format.Source
	list  *mirrorlist.List
	best  *reply
	asked int
	// failure is the first one.
	failure error
}

type reply struct {
	mirror *fetch.Client
	origin *origin
	// isCurrent says that a metalink calls this repomd.xml the latest.
	isCurrent bool
	err       error
}

// ask reads some mirrors at once, and does not wait long for the slow ones.
func (p *poll) ask(ctx context.Context, mirrors []*fetch.Client) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	p.asked += len(mirrors)
	replies := make([]chan reply, len(mirrors))
	for i, mirror := range mirrors {
		replies[i] = make(chan reply, 1)
		go func() {
			r := p.read(ctx, mirror)
			if r.err == nil && !p.isBehind(r.origin) {
				time.AfterFunc(grace, stop)
			}
			replies[i] <- r
		}()
	}
	for _, next := range replies {
		if r := <-next; r.err != nil {
			p.failure = cmp.Or(p.failure, r.err)
		} else if p.best == nil || r.isNewerThan(p.best) {
			p.best = &r
		}
		if p.best != nil && p.best.isCurrent {
			stop()
		}
	}
}

func (r *reply) isNewerThan(other *reply) bool {
	return !other.isCurrent && (r.isCurrent || r.origin.head.Stamp.Serial > other.origin.head.Stamp.Serial)
}

// isSettled reports whether more mirrors are not worth asking.
func (p *poll) isSettled() bool {
	if p.best == nil {
		return false
	}
	return p.best.isCurrent || !p.isBehind(p.best.origin) && (!p.list.HasHashes() || p.asked >= maxSought)
}

func (p *poll) read(ctx context.Context, mirror *fetch.Client) reply {
	r := reply{mirror: mirror}
	r.err = mirror.UntilGood(ctx, func(from *fetch.Client) (err error) {
		if r.origin, err = readOrigin(ctx, p.src, from); err != nil {
			return err
		}
		if r.isCurrent, err = p.list.Check(r.origin.text); err != nil {
			return fetch.BadCopy(fmt.Errorf("%s: %w", mirror.URL(repodata.RepomdPath), err))
		}
		return nil
	})
	return r
}

// isBehind reports whether the cache has followed a later repomd.xml.
func (p *poll) isBehind(o *origin) bool { return o.head.Stamp.Serial < p.src.State.Newest.Serial }
