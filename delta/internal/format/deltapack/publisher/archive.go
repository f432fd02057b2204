package publisher

import (
	"context"
	"io"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/base/lru"
)

const (
	// A pack is read in windows, since each read of object storage is a request.
	windowSize = 1 << 20
	// These bound the memory of an archive.
	windowBudget, frameBudget, tableBudget = 8 << 20, 32 << 20, 4 << 20
	// Each upload holds a pack in memory. Only a mirror that is far away gains from more.
	localUploads, remoteUploads = 4, 8
)

// archive reads objects from a mirror's packs. Views may be concurrent, while the layout stays as it is.
type archive struct {
	ctx        context.Context
	mirror     publish.Mirror
	repository string
	layout     packfile.Layout

	tables  *lru.Cache[packfile.ID, packfile.Table]
	windows *lru.Cache[packPart, []byte]
	frames  *lru.Cache[packPart, *object.HashedFrame]
	// spool is nil for a mirror that is a directory.
	spool *spool
}

// packPart is a window or a frame of a pack, by number.
type packPart struct {
	pack   packfile.ID
	number int64
}

func newArchive(ctx context.Context, mirror publish.Mirror, repository string) *archive {
	const slotMemory = 24
	var kept *spool
	if _, local := mirror.(*publish.Directory); !local {
		kept = new(spool)
	}
	return &archive{
		ctx: ctx, mirror: mirror, repository: repository, spool: kept,
		tables:  lru.New[packfile.ID](tableBudget, func(t packfile.Table) int { return slotMemory * len(t) }),
		windows: lru.New[packPart](windowBudget, func(window []byte) int { return len(window) }),
		frames:  lru.New[packPart](frameBudget, (*object.HashedFrame).Memory),
	}
}

// View implements [object.Source].
func (a *archive) View(ref object.Ref, use func([]byte)) error {
	pack, found := a.layout.Find(ref.Address)
	if !found {
		return object.Invalid("%s has no pack with object %s", a.mirror, ref.Hash)
	}
	table, err := a.tables.Get(pack.Table.ID, func() (packfile.Table, error) {
		data, err := a.read(pack, 0, pack.Table.Size)
		if err != nil {
			return nil, err
		}
		table, err := pack.DecodeTable(data)
		return table, a.blame(pack, err)
	})
	if err != nil {
		return err
	}
	number := table.Index(ref.Address.Ordinal())
	frame, err := a.frames.Get(packPart{pack.Table.ID, int64(number)}, func() (*object.HashedFrame, error) { return a.readFrame(pack, table[number]) })
	if err != nil {
		return err
	}
	position := slices.Index(frame.Sums, ref.Hash)
	if position < 0 {
		return damaged(a.mirror, pack.Name(a.repository))
	}
	use(frame.Object(position))
	return nil
}

func (a *archive) blame(pack packfile.Pack, err error) error {
	if err != nil {
		return damaged(a.mirror, pack.Name(a.repository))
	}
	return nil
}

func (a *archive) readFrame(pack packfile.Pack, slot packfile.Slot) (*object.HashedFrame, error) {
	stored, err := a.read(pack, slot.Offset, slot.Size)
	if err != nil {
		return nil, err
	}
	var frame object.HashedFrame
	if err := frame.Decompress(stored); err != nil {
		return nil, a.blame(pack, err)
	}
	frame.Sums = frame.Hashes()
	return &frame, nil
}

func (a *archive) read(pack packfile.Pack, off, size int64) (data []byte, err error) {
	for end := off + size; off < end; {
		number := off / windowSize
		window, err := a.windows.Get(packPart{pack.Table.ID, number}, func() ([]byte, error) { return a.readWindow(pack, number*windowSize) })
		if err != nil {
			return nil, err
		}
		part := window[off%windowSize:]
		part = part[:min(int64(len(part)), end-off)]
		data, off = append(data, part...), off+int64(len(part))
	}
	return data, nil
}

func (a *archive) readWindow(pack packfile.Pack, off int64) ([]byte, error) {
	window, part := make([]byte, min(windowSize, pack.Size-off)), packPart{pack.Table.ID, off / windowSize}
	if a.spool.get(part, window) {
		return window, nil
	}
	file, err := a.mirror.Open(a.ctx, pack.Name(a.repository))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if file.Size() != pack.Size {
		return nil, damaged(a.mirror, pack.Name(a.repository))
	}
	if _, err := io.ReadFull(io.NewSectionReader(file, off, int64(len(window))), window); err != nil {
		return nil, err
	}
	a.spool.put(part, window)
	return window, nil
}

// keep spares the download of a pack that is being uploaded.
func (a *archive) keep(pack packfile.Pack, data []byte) {
	for off := 0; off < len(data); off += windowSize {
		a.spool.put(packPart{pack.Table.ID, int64(off / windowSize)}, data[off:min(off+windowSize, len(data))])
	}
}

// uploads puts files on a mirror, a few at a time. No client reads them before the
// index leads there.
type uploads struct {
	ctx     context.Context
	mirror  publish.Mirror
	running errgroup.Group
	names   []string

	mu      sync.Mutex
	failure error
}

func newUploads(ctx context.Context, mirror publish.Mirror) *uploads {
	u := &uploads{ctx: ctx, mirror: mirror}
	if _, local := mirror.(*publish.Directory); local {
		u.running.SetLimit(localUploads)
	} else {
		u.running.SetLimit(remoteUploads)
	}
	return u
}

// start returns the error of an earlier upload, if one has failed.
func (u *uploads) start(name string, data []byte) error {
	u.names = append(u.names, name)
	u.running.Go(func() error {
		err := publish.WriteFile(u.ctx, u.mirror, name, data)
		u.mu.Lock()
		defer u.mu.Unlock()
		if u.failure == nil {
			u.failure = err
		}
		return err
	})
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.failure
}

func (u *uploads) wait() error { return u.running.Wait() }

// undo removes what was uploaded and was not there before. What it cannot, the next run does.
func (u *uploads) undo(before map[string]int64) {
	for _, name := range u.names {
		if _, old := before[name]; !old {
			_ = u.mirror.Remove(u.ctx, name)
		}
	}
}
