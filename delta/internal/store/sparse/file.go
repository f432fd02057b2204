// Package sparse reads a local file of fixed-size chunks, and fetches those that
// are missing or damaged from its origin.
//
// A chunk from disk is compared with its strong hash, if the file has any,
// the first time a process reads it, and with a CRC-32C kept in memory after that.
// One that fails counts as missing. A lazy file and a complete one that has rotted
// are therefore the same case, and nothing here needs an fsync.
package sparse

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/internal/base/byterange"
)

const (
	maxChunks    = 1 << 26
	maxChunkSize = 64 << 20
	// batchSize is how much one call reads from disk, unless a chunk is larger.
	batchSize = 256 << 10
	// maxRepairs bounds how often one read fetches what the disk then loses.
	maxRepairs = 3
	// maxEvictions bounds how often it fetches what is evicted before its turn.
	maxEvictions = 16
)

// ErrDamaged means that stored bytes have changed on disk.
var ErrDamaged = errors.New("the stored data is damaged")

// Hashes knows what each chunk must hold. It is used concurrently.
type Hashes interface {
	Matches(chunk int, data []byte) bool
}

// Config describes a file.
type Config struct {
	// Path holds the data, each chunk at its own offset.
	Path      string
	Size      int64
	ChunkSize int
	// Hashes is nil if there are none. Whatever an origin sends is then believed,
	// and only later damage is noticed.
	Hashes Hashes
	// MapPath records which chunks are present. Without one, Path must exist and
	// is expected to be complete; with one, both are created as needed.
	MapPath string
	// Identity names the content. A map saved for another identity is dropped.
	Identity string
	// Origin supplies what is missing. It may be nil.
	Origin Origin
	// Quota, if set, makes room for each chunk. See [File.Victims].
	Quota *quota.Quota
	// OnTrouble, if set, hears of damage on disk and of fetches that failed.
	// OnComplete, if set, hears that the last missing chunk has arrived.
	// Neither may block or call Close.
	OnTrouble  func(error)
	OnComplete func()
}

// File is an io.ReaderAt over checked chunks. It is safe for concurrent use.
type File struct {
	config   Config
	data     *os.File
	readOnly error // Why data cannot be written, if so.
	presence *presenceMap
	chunks   []atomic.Uint64 // Each is a chunkState.
	missing  atomic.Int64
	buffers  sync.Pool
	fetcher
	eviction
}

// Open opens a file without reading its data or using the network.
func Open(config Config) (*File, error) {
	if config.ChunkSize < 1 || config.ChunkSize > maxChunkSize || config.Size < 0 || config.Size/int64(config.ChunkSize) >= maxChunks {
		return nil, fmt.Errorf("%s: %d bytes in chunks of %d are beyond the limit of %d chunks of up to %d bytes",
			config.Path, config.Size, config.ChunkSize, maxChunks, maxChunkSize)
	}
	if config.MapPath == "" && config.Hashes == nil {
		return nil, fmt.Errorf("%s: neither hashes nor a map say what it should hold", config.Path)
	}
	f := &File{config: config}
	f.chunks = make([]atomic.Uint64, f.chunksIn(config.Size))
	f.buffers.New = func() any {
		buffer := make([]byte, f.chunksIn(batchSize)*config.ChunkSize)
		return &buffer
	}
	open := f.openPartial
	if config.MapPath == "" {
		open = f.openComplete
	}
	if err := open(); err != nil {
		return nil, err
	}
	f.closed, f.cancel = context.WithCancel(context.Background())
	f.probe = semaphore.NewWeighted(1)
	f.initEviction()
	return f, nil
}

func (f *File) openComplete() (err error) {
	if f.data, f.readOnly = os.OpenFile(f.config.Path, os.O_RDWR, 0); f.readOnly != nil {
		if f.data, err = os.Open(f.config.Path); err != nil {
			return err
		}
	}
	for chunk := range f.chunks {
		f.chunks[chunk].Store(uint64(stored))
	}
	return nil
}

func (f *File) openPartial() (err error) {
	var saved []uint32
	if f.presence, saved, err = openPresenceMap(f.config, len(f.chunks)); err != nil {
		return err
	}
	if f.data, err = os.OpenFile(f.config.Path, os.O_RDWR|os.O_CREATE, 0o600); err == nil {
		err = f.setSize()
	}
	if err != nil {
		_ = f.data.Close()
		return errors.Join(err, f.presence.close())
	}
	for chunk, sum := range saved {
		if sum == 0 {
			f.missing.Add(1)
		} else {
			f.chunks[chunk].Store(uint64(stored | chunkState(sum)))
		}
	}
	return nil
}

func (f *File) setSize() error {
	info, err := f.data.Stat()
	if err != nil || info.Size() == f.config.Size {
		return err
	}
	return f.data.Truncate(f.config.Size)
}

// Close ends all fetches and closes the file.
func (f *File) Close() error {
	f.cancel()
	f.transfers.Close()
	f.punching.Lock()
	defer f.punching.Unlock()
	return errors.Join(f.data.Close(), f.presence.close())
}

// Size returns the length of the whole file.
func (f *File) Size() int64 { return f.config.Size }

// Complete reports whether no chunk is known to be missing.
func (f *File) Complete() bool { return f.missing.Load() == 0 }

// Stored returns how many bytes are present.
func (f *File) Stored() int64 {
	missing := f.missing.Load() * int64(f.config.ChunkSize)
	if last := len(f.chunks) - 1; last >= 0 && !f.HasChunk(last) {
		missing -= int64(len(f.chunks))*int64(f.config.ChunkSize) - f.config.Size
	}
	return min(max(f.config.Size-missing, 0), f.config.Size)
}

// HasChunk reports whether a chunk is present.
func (f *File) HasChunk(chunk int) bool { return f.state(chunk)&stored != 0 }

// Has reports whether a range can be read without the network.
func (f *File) Has(off, length int64) bool {
	wanted := f.spanOf(off, length)
	return f.Complete() || f.firstMissing(wanted) == wanted.end
}

// ReadAt implements io.ReaderAt. It waits for missing chunks, for a bounded time.
func (f *File) ReadAt(p []byte, off int64) (int, error) {
	if off < 0 {
		return 0, &fs.PathError{Op: "read", Path: f.config.Path, Err: fs.ErrInvalid}
	}
	buffer := f.buffers.Get().(*[]byte)
	defer f.buffers.Put(buffer)
	done := 0
	for done < len(p) {
		at := off + int64(done)
		if at >= f.config.Size {
			return done, io.EOF
		}
		wanted := f.spanOf(at, int64(len(p)-done))
		data, err := f.readBatch(wanted, *buffer)
		if err != nil {
			return done, err
		}
		done += copy(p[done:], data[at-f.offset(wanted.start):])
	}
	return done, nil
}

// readBatch fetches the wanted chunks, and returns as many of them as fit the buffer.
func (f *File) readBatch(wanted span, buffer []byte) ([]byte, error) {
	batch := span{wanted.start, min(wanted.end, wanted.start+f.chunksIn(batchSize))}
	if f.config.Quota != nil {
		wanted = batch // More might not fit.
	}
	for repairs, evictions := 0, 0; ; {
		f.touch(wanted)
		if err := f.demand(wanted); err != nil {
			return nil, err
		}
		data, cause := f.load(batch, buffer, false)
		switch {
		case errors.Is(cause, ErrDamaged):
			repairs++
		case !errors.Is(cause, errEvicted):
			return data, cause
		case evictions < maxEvictions:
			evictions++
			continue
		default:
			repairs = maxRepairs + 1
		}
		err := fmt.Errorf("%s: near offset %d: %w", f.config.Path, f.offset(batch.start), cause)
		if f.trouble(err); repairs > maxRepairs {
			return nil, err
		}
	}
}

// Check compares every present chunk with its hash, and returns those found damaged,
// now or before, that have not been fetched again.
func (f *File) Check(ctx context.Context) ([]byterange.Range, error) {
	buffer := f.buffers.Get().(*[]byte)
	defer f.buffers.Put(buffer)
	for start := 0; start < len(f.chunks); {
		end := f.firstMissing(span{start, min(len(f.chunks), start+f.chunksIn(batchSize))})
		if _, err := f.load(span{start, end}, *buffer, true); err != nil && !errors.Is(err, ErrDamaged) && !errors.Is(err, errEvicted) {
			return nil, err
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		start = max(end, start+1)
	}
	var damaged []byterange.Range
	for chunk := range f.chunks {
		if f.state(chunk)&lost != 0 {
			damaged = append(damaged, f.rangeOf(span{chunk, chunk + 1}))
		}
	}
	return damaged, nil
}

// Verify is Check with counts. With repair it fetches again what is damaged, and makes that durable.
func (f *File) Verify(ctx context.Context, repair bool) (format.Verification, error) {
	result := format.Verification{Checked: f.Stored()}
	damaged, err := f.Check(ctx)
	if result.Damaged = byterange.Total(damaged); err != nil || !repair || len(damaged) == 0 {
		return result, err
	}
	if err := f.Fill(ctx, damaged...); err != nil {
		return result, err
	}
	result.Repaired = result.Damaged
	return result, f.data.Sync()
}

// Forget makes every chunk missing. It is for a file without chunk hashes that
// turns out wrong as a whole.
func (f *File) Forget() {
	f.punching.RLock()
	defer f.punching.RUnlock()
	for chunk := range f.chunks {
		f.drop(chunk, f.state(chunk))
	}
}

func (f *File) trouble(err error) {
	if f.config.OnTrouble != nil {
		f.config.OnTrouble(err)
	}
}
