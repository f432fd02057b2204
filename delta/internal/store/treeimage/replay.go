package treeimage

import (
	"context"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
)

const (
	// maxReplays bounds the fetches of one file that wait for their readers.
	maxReplays = 8
	// replayIdle ends one that nobody reads.
	replayIdle = time.Minute
)

// replays supplies the blocks of a large file that can only be fetched from its start,
// such as a compressed one. Each fetch stands still after the last block that was
// wanted, so that a reader who goes in order needs just one.
type replays struct {
	mu   sync.Mutex
	open []*replay // In order of last use.
}

// replay is a fetch under way. Its bytes are checked block by block.
type replay struct {
	content io.Reader
	next    int // The block that content gives next.
	ctx     context.Context
	stop    func()
	idle    *time.Timer
}

// read fills buf from the part, having stored there what it lacks.
func (rs *replays) read(img *Image, p *part, buf []byte, off int64) error {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for len(buf) > 0 {
		block := int(off / learntBlockSize)
		piece := buf[:min(int64(len(buf)), learntBlockSize-off%learntBlockSize)]
		if p.Has(off, 1) {
			if n, _ := p.ReadAt(piece, off); n == len(piece) {
				buf, off = buf[n:], off+int64(n)
				continue
			}
		}
		data, err := rs.fetch(img, p, block)
		if err != nil {
			return err
		}
		n := copy(piece, data[off%learntBlockSize:])
		buf, off = buf[n:], off+int64(n)
	}
	return nil
}

// fetch returns a block, from the replay that is nearest before it.
func (rs *replays) fetch(img *Image, p *part, block int) ([]byte, error) {
	var nearest *replay
	for _, r := range rs.open {
		if r.next <= block && r.ctx.Err() == nil && (nearest == nil || r.next > nearest.next) {
			nearest = r
		}
	}
	rs.open = slices.DeleteFunc(rs.open, func(r *replay) bool { return r == nearest || r.ctx.Err() != nil })
	if len(rs.open) == maxReplays {
		rs.open[0].stop()
		rs.open = rs.open[1:]
	}
	if nearest != nil {
		// It may be that of another version, which has been closed or has left the mirror since.
		if data, err := rs.resume(nearest, p, block); err == nil {
			return data, nil
		}
	}
	return rs.resume(img.startReplay(p.file), p, block)
}

func (rs *replays) resume(r *replay, p *part, block int) ([]byte, error) {
	r.idle.Stop()
	data, err := r.advance(p, block)
	if err != nil || r.next == p.table.Blocks() {
		r.stop()
	} else {
		r.idle.Reset(replayIdle)
		rs.open = append(rs.open, r)
	}
	return data, err
}

// advance returns a block, and stores it. It stores those just before it too, since
// the kernel's reads overtake each other.
func (r *replay) advance(p *part, block int) ([]byte, error) {
	buffer, nearby := make([]byte, learntBlockSize), int(p.owner.store.quota.MaxGuess()/learntBlockSize)
	for ; ; r.next++ {
		off, length := p.table.Span(r.next)
		data := buffer[:length]
		if _, err := io.ReadFull(r.content, data); err != nil {
			return nil, err
		}
		if r.next < block-nearby {
			continue
		}
		if !p.table.Matches(r.next, data) {
			return nil, fmt.Errorf("the data at offset %d %w", off, format.ErrMismatch)
		}
		if err := p.Store(r.next, data); err != nil {
			return nil, err
		}
		if r.next == block {
			r.next++
			return data, nil
		}
	}
}

func (img *Image) startReplay(file File) *replay {
	ctx, cancel := context.WithCancel(img.Context())
	content, w := io.Pipe()
	context.AfterFunc(ctx, func() { content.CloseWithError(ctx.Err()) })
	go func() {
		// The reader has had what was written, so the first attempt is the only one.
		_, err := img.fetchInto(ctx, file, func(fill func(io.Writer) error) error {
			err := fill(w)
			w.CloseWithError(err)
			return err
		})
		w.CloseWithError(err)
	}()
	return &replay{content: content, ctx: ctx, stop: cancel, idle: time.AfterFunc(replayIdle, cancel)}
}
