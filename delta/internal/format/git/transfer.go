package git

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/delta/internal/format/git/pack"
	"github.com/deltafs/deltafs/delta/internal/format/git/remote"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/lru"
)

// holdTime is how long a transfer waits to be continued. It covers the other mirrors'
// answers, and a refresh of the keys.
const holdTime = 30 * time.Second

// recentTips spares a server the making of a pack at each look at a tip that is refused.
var recentTips = lru.New[gitobject.ID](2*gitobject.MaxCommitSize, func(t *tip) (size int) {
	for _, o := range t.objects {
		size += 3 * len(o.Data) // With its payload and its parsed fields.
	}
	return size
})

// transfer is a conversation with one mirror.
type transfer struct {
	*remote.Conn
	mirror *fetch.Client
	ctx    context.Context
	cancel context.CancelFunc
	// pack is nil until one is asked for.
	pack   io.Reader
	expiry *time.Timer
}

// dial starts a transfer that ends with ctx, unless detach is called before and returns true.
func dial(ctx context.Context, mirror *fetch.Client, ref string) (t *transfer, detach func() bool, err error) {
	t = &transfer{mirror: mirror}
	t.ctx, t.cancel = context.WithCancel(context.WithoutCancel(ctx))
	detach = context.AfterFunc(ctx, t.cancel)
	if t.Conn, err = remote.Dial(t.ctx, mirror, ref); err != nil {
		t.cancel()
		detach()
		return nil, nil, err
	}
	context.AfterFunc(t.ctx, func() { detach() })
	return t, detach, nil
}

func (t *transfer) close() {
	_ = t.Close() // Nothing was written.
	t.cancel()
}

// readTip finds out what the reference points to. A server sends a commit only with its
// files, so for a new one this asks for the pack and reads just its start.
func (t *transfer) readTip(ref string, kept []*tip) (*tip, error) {
	id, err := gitobject.ParseID(ref)
	if err != nil || id.Algorithm != t.Algorithm {
		if id, err = t.Tip(); err != nil {
			return nil, err
		}
	}
	if known, err := newTip(id, func(id gitobject.ID) (gitobject.Object, error) { return findIn(kept, id) }); err == nil {
		return known, nil
	}
	if recent, found := recentTips.Peek(id); found {
		return recent, nil
	}
	fetched, err := t.fetchTip(id, kept)
	if errors.Is(err, pack.ErrNoRoom) {
		return nil, fmt.Errorf("the server does not send the commit in the first %d bytes of its pack, as git does", pack.SpoolMemory)
	} else if err != nil {
		return nil, err
	}
	return recentTips.Get(id, func() (*tip, error) { return fetched, nil })
}

func (t *transfer) fetchTip(id gitobject.ID, kept []*tip) (*tip, error) {
	rest, err := t.Fetch(id, commitsOf(kept))
	if err != nil {
		return nil, err
	}
	var start bytes.Buffer
	t.pack = io.MultiReader(&start, rest)
	unpacked, err := pack.NewUnpacker(t.ctx, io.TeeReader(io.LimitReader(rest, 2*pack.SpoolMemory), &start), t.Algorithm, basesIn(kept), nil)
	if err != nil {
		return nil, err
	}
	return newTip(id, func(id gitobject.ID) (o gitobject.Object, err error) {
		if o, err = findIn(kept, id); err == nil {
			return o, nil
		}
		if err := unpacked.Until(id); err != nil {
			return o, err
		}
		kind, content, _ := unpacked.Open(id)
		if content.Size() > gitobject.MaxCommitSize {
			return o, gitobject.Invalid("the %s %s has more than %d bytes", kind, id, gitobject.MaxCommitSize)
		}
		data, err := io.ReadAll(content)
		return gitobject.Object{Type: kind, Data: data}, err
	})
}

// hold has the transfer wait between the reading of an index and the building.
func (t *transfer) hold() *transfer {
	t.expiry = time.AfterFunc(holdTime, t.close)
	return t
}

// resume reports, once, that the transfer was held and is still open.
func (t *transfer) resume() bool { return t != nil && t.expiry.Stop() }
