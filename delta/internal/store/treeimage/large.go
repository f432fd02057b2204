package treeimage

import (
	"cmp"
	"context"
	"io"
	"sync"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/store/sparse"
)

// A file that is large for a bounded cache is read through its part, from which blocks
// can be evicted. If it was published with a hash of the whole alone, it is first
// fetched once without being stored, to check it and to learn the hash of each block.

const (
	learntBlockSize = 64 << 10
	// maxLearnt bounds the files whose hashes are remembered.
	maxLearnt = 256
)

// tap takes the place of storing, in [Store.Write].
type tap func(fill func(io.Writer) error) error

// largeFiles is the part of a Store that serves such files.
type largeFiles struct {
	taps sync.Map // From key to *diversion.

	mu     sync.Mutex
	learnt map[learntKey]*lesson
}

type learntKey struct {
	key  key
	path string
}

// lesson is what has been learnt of a file. Its lock is held while it is learnt.
type lesson struct {
	sync.Mutex
	info *blockInfo
}

// diversion is a fetch whose content is not stored.
type diversion struct {
	tap tap
	// origin is set if the content is a plain file of the mirrors.
	origin sparse.Origin
	ended  chan struct{}
}

func (s *Store) isLarge(c Content) bool { return c.Size > s.quota.MaxObject() && s.quota.Evicts() }

func (s *Store) diversionOf(c Content) *diversion {
	if s.quota != nil {
		if d, ok := s.large.taps.Load(c.key()); ok {
			return d.(*diversion)
		}
	}
	return nil
}

// divert sends the writes of some content to a tap, after any earlier diversion, until
// end is called, which may be more than once.
func (s *Store) divert(c Content, d *diversion) (end func()) {
	d.ended = make(chan struct{})
	for {
		earlier, taken := s.large.taps.LoadOrStore(c.key(), d)
		if !taken {
			return sync.OnceFunc(func() {
				s.large.taps.Delete(c.key())
				close(d.ended)
			})
		}
		<-earlier.(*diversion).ended
	}
}

// blocksOf returns the hashes of a file's blocks, published or learnt.
func (img *Image) blocksOf(file File) (info *blockInfo, err error) {
	if file.blocks.size > 0 {
		return img.store.readBlocks(file)
	}
	l := img.store.large.lessonOn(file)
	l.Lock()
	defer l.Unlock()
	if l.info == nil {
		l.info, err = img.learn(file)
	}
	return l.info, err
}

func (f *largeFiles) lessonOn(file File) *lesson {
	f.mu.Lock()
	defer f.mu.Unlock()
	k := learntKey{file.key(), file.Path}
	if f.learnt[k] == nil {
		if f.learnt == nil || len(f.learnt) >= maxLearnt {
			f.learnt = map[learntKey]*lesson{}
		}
		f.learnt[k] = &lesson{}
	}
	return f.learnt[k]
}

func (img *Image) learn(file File) (*blockInfo, error) {
	ctx, cancel := context.WithCancel(img.ctx)
	defer cancel()
	var learnt atomic.Pointer[rolling.Table]
	d := &diversion{tap: func(fill func(io.Writer) error) error {
		table, err := hashBlocks(file.Content, fill)
		if err == nil {
			learnt.Store(table)
			cancel() // The fetcher would go on, since the store still lacks the file.
		}
		return err
	}}
	defer img.store.divert(file.Content, d)()
	err := img.fetcher.Fetch(ctx, img.store, file)
	table := learnt.Load()
	if table == nil {
		return nil, cmp.Or(err, ErrMissing)
	}
	info := &blockInfo{table: *table, origin: d.origin}
	if d.origin == nil {
		info.replays = &replays{}
	}
	return info, nil
}

// hashBlocks returns the table of what fill writes, if that is c.
func hashBlocks(c Content, fill func(io.Writer) error) (*rolling.Table, error) {
	r, w := io.Pipe()
	checked := make(chan error, 1)
	go func() {
		checked <- c.check(w, fill)
		_ = w.Close()
	}()
	table, err := rolling.Compute(rolling.AdlerMD5, learntBlockSize, r)
	_ = r.Close()
	return table, cmp.Or(<-checked, err)
}
