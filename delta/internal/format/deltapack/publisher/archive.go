package publisher

import (
	"context"
	"io"
	"math/bits"
	"slices"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/base/lru"
)

const (
	// Each read of object storage is a request. It takes a frame's neighbours too, up to
	// maxReadAhead bytes and one part in readAheadShare of what has been read.
	maxReadAhead, readAheadShare = 1 << 20, 8
	// These bound the memory of an archive.
	frameBudget, tableBudget = 32 << 20, 4 << 20
)

// archive reads objects from a mirror's packs. Views may be concurrent, while the layout stays as it is.
type archive struct {
	ctx        context.Context
	mirror     publish.Mirror
	repository string
	layout     packfile.Layout

	tables *lru.Cache[packfile.ID, packfile.Table]
	frames *lru.Cache[packPart, *object.HashedFrame]
	spool  spool
	// fetched counts the bytes read from the mirror.
	fetched atomic.Int64
}

// packPart is the table or a frame of a pack.
type packPart struct {
	pack   packfile.ID
	offset int64
}

func newArchive(ctx context.Context, job *publish.Job) *archive {
	const slotMemory = 24
	a := &archive{
		ctx: ctx, mirror: job.Mirror, repository: job.Name, spool: spool{remote: job.Directory() == ""},
		tables: lru.New[packfile.ID](tableBudget, func(t packfile.Table) int { return slotMemory * len(t) }),
		frames: lru.New[packPart](frameBudget, (*object.HashedFrame).Memory),
	}
	job.Defer(func() { _ = a.spool.file.Close() }) // It may be nil.
	return a
}

// View implements [object.Source].
func (a *archive) View(ref object.Ref, use func([]byte)) error {
	pack, found := a.layout.Find(ref.Address)
	if !found {
		return object.Invalid("%s has no pack with object %s", a.mirror, ref.Hash)
	}
	table, err := a.tables.Get(pack.Table.ID, func() (packfile.Table, error) {
		data, err := a.read(pack, packfile.Table{{Size: pack.Table.Size}}, 0)
		if err != nil {
			return nil, err
		}
		table, err := pack.DecodeTable(data)
		if err != nil {
			return nil, a.damaged(pack)
		}
		return table, nil
	})
	if err != nil {
		return err
	}
	number := table.Index(ref.Address.Ordinal())
	frame, err := a.frames.Get(packPart{pack.Table.ID, table[number].Offset}, func() (*object.HashedFrame, error) {
		stored, err := a.read(pack, table, number)
		if err != nil {
			return nil, err
		}
		var frame object.HashedFrame
		if frame.Decompress(stored) != nil {
			return nil, a.damaged(pack)
		}
		frame.Sums = frame.Hashes()
		return &frame, nil
	})
	if err != nil {
		return err
	}
	position := slices.Index(frame.Sums, ref.Hash)
	if position < 0 {
		return a.damaged(pack)
	}
	use(frame.Object(position))
	return nil
}

func (a *archive) damaged(pack packfile.Pack) error {
	return damaged(a.mirror, pack.Name(a.repository))
}

// read returns one of some parts of a pack, and spools its neighbours.
func (a *archive) read(pack packfile.Pack, parts packfile.Table, wanted int) ([]byte, error) {
	part := parts[wanted]
	if data := a.spool.get(packPart{pack.Table.ID, part.Offset}, part.Size); data != nil {
		return data, nil
	}
	shift := max(bits.Len64(uint64(min(a.fetched.Load()/readAheadShare, maxReadAhead)))-1, 0)
	joins := func(i int) bool {
		return i >= 0 && i < len(parts) && parts[i].Offset>>shift == part.Offset>>shift && a.spool.wants(packPart{pack.Table.ID, parts[i].Offset})
	}
	first, last := wanted, wanted
	for joins(first - 1) {
		first--
	}
	for joins(last + 1) {
		last++
	}
	file, err := a.mirror.Open(a.ctx, pack.Name(a.repository))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if file.Size() != pack.Size {
		return nil, a.damaged(pack)
	}
	start := parts[first].Offset
	data := make([]byte, parts[last].Offset+parts[last].Size-start)
	if _, err := io.ReadFull(io.NewSectionReader(file, start, int64(len(data))), data); err != nil {
		return nil, err
	}
	a.fetched.Add(int64(len(data)))
	a.spool.put(pack.Table.ID, parts[first:last+1], data)
	return data[part.Offset-start:][:part.Size], nil
}

// keep spares the download of a pack that is being uploaded.
func (a *archive) keep(pack packfile.Pack, data []byte) {
	if table, err := pack.DecodeTable(data[:pack.Table.Size]); err == nil {
		a.spool.put(pack.Table.ID, append(packfile.Table{{Size: pack.Table.Size}}, table...), data)
	}
}
