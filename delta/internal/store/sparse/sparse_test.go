package sparse

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/testenv"
)

const chunkSize = 8 << 10

// content doubles as its own hashes.
type content []byte

func (c content) Matches(chunk int, data []byte) bool {
	return bytes.Equal(data, c[chunk*chunkSize:min(len(c), (chunk+1)*chunkSize)])
}

func noise(seed byte, n int) content {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

type fakeOrigin struct {
	data         content
	latency      time.Duration
	perRead      time.Duration // The delay before each 8 KiB.
	ignoresRange bool
	down         atomic.Bool

	requests, sent atomic.Int64
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}

type fakeBody struct {
	io.Closer
	ctx    context.Context
	origin *fakeOrigin
	rest   []byte
}

func (b *fakeBody) ReadChecked(data []byte, check func([]byte) error) error {
	if err := sleep(b.ctx, b.origin.perRead); err != nil {
		return err
	}
	b.rest = b.rest[copy(data, b.rest):]
	b.origin.sent.Add(int64(len(data)))
	return check(data)
}

func (o *fakeOrigin) OpenRange(ctx context.Context, off, length int64) (Body, bool, error) {
	o.requests.Add(1)
	if err := sleep(ctx, o.latency); err != nil {
		return nil, false, err
	}
	if o.down.Load() {
		return nil, false, fetch.ErrUnavailable
	}
	if o.ignoresRange {
		off, length = 0, int64(len(o.data))
	}
	return &fakeBody{io.NopCloser(nil), ctx, o, o.data[off : off+length]}, o.ignoresRange, nil
}

func lazyConfig(t testing.TB, data content, origin Origin) Config {
	path := filepath.Join(t.TempDir(), "image")
	return Config{Path: path, MapPath: path + ".map", Size: int64(len(data)), ChunkSize: chunkSize, Hashes: data, Origin: origin}
}

func open(t testing.TB, config Config) *File {
	t.Helper()
	f, err := Open(config)
	testenv.Check(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func expect(t testing.TB, f *File, data content, off, length int) {
	t.Helper()
	got := make([]byte, length)
	if _, err := f.ReadAt(got, int64(off)); err != nil || !bytes.Equal(got, data[off:][:length]) {
		t.Errorf("reading %d bytes at %d: wrong data, or %v", length, off, err)
	}
}

func overwrite(t testing.TB, path string, off int64, data []byte) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	testenv.Check(t, err)
	defer file.Close()
	_, err = file.WriteAt(data, off)
	testenv.Check(t, err)
}

// simulate runs a test on a fake clock.
func simulate(t *testing.T, size int, test func(t *testing.T, data content, origin *fakeOrigin)) {
	synctest.Test(t, func(t *testing.T) {
		data := noise(1, size)
		test(t, data, &fakeOrigin{data: data, latency: 50 * time.Millisecond})
	})
}

func TestReaderContract(t *testing.T) {
	data := noise(1, 2*chunkSize+17)
	f := open(t, lazyConfig(t, data, &fakeOrigin{data: data}))
	testenv.Check(t, iotest.TestReader(io.NewSectionReader(f, 0, f.Size()), data))
}

func TestSimultaneousMissesShareOneRequest(t *testing.T) {
	simulate(t, 1<<20, func(t *testing.T, data content, origin *fakeOrigin) {
		f := open(t, lazyConfig(t, data, origin))
		var readers sync.WaitGroup
		for range 40 {
			readers.Go(func() { expect(t, f, data, 10*chunkSize+1, 3*chunkSize) })
		}
		readers.Wait()
		if origin.requests.Load() != 1 || origin.sent.Load() != 4*chunkSize || f.Stored() != 4*chunkSize {
			t.Errorf("%d requests, %d bytes", origin.requests.Load(), origin.sent.Load())
		}
	})
}

func TestSequentialReadsGrowTheirWindow(t *testing.T) {
	simulate(t, 16<<20, func(t *testing.T, data content, origin *fakeOrigin) {
		f := open(t, lazyConfig(t, data, origin))
		for off := 0; off < len(data); off += 64 << 10 {
			expect(t, f, data, off, 64<<10)
		}
		if origin.requests.Load() > 14 || origin.sent.Load() != int64(len(data)) || !f.Complete() {
			t.Errorf("%d requests, %d bytes", origin.requests.Load(), origin.sent.Load())
		}
	})
}

func TestServerThatIgnoresRangeCostsOneDownload(t *testing.T) {
	simulate(t, 2<<20, func(t *testing.T, data content, origin *fakeOrigin) {
		origin.ignoresRange, origin.perRead = true, time.Millisecond
		f := open(t, lazyConfig(t, data, origin))
		var readers sync.WaitGroup
		for i := range 20 {
			readers.Go(func() { expect(t, f, data, i*100000, 100) })
		}
		testenv.Check(t, f.Fill(t.Context()))
		readers.Wait()
		if origin.requests.Load() != 1 || !f.Complete() {
			t.Errorf("%d requests", origin.requests.Load())
		}
	})
}

func TestBadChunkFailsItsOwnReadersOnly(t *testing.T) {
	simulate(t, 10*chunkSize, func(t *testing.T, data content, origin *fakeOrigin) {
		origin.data = slices.Clone(data)
		origin.data[4*chunkSize]++
		var trouble error
		config := lazyConfig(t, data, origin)
		config.OnTrouble = func(err error) { trouble = err }
		f := open(t, config)
		var bystander sync.WaitGroup
		bystander.Go(func() {
			time.Sleep(time.Millisecond)
			expect(t, f, data, 5*chunkSize, chunkSize)
		})
		if _, err := f.ReadAt(make([]byte, len(data)), 0); !errors.Is(err, format.ErrMismatch) || !errors.Is(trouble, format.ErrMismatch) || f.HasChunk(4) {
			t.Errorf("got %v, reported %v", err, trouble)
		}
		bystander.Wait()
	})
}

func TestOfflineReadsWhatIsPresentAndWaitsOnce(t *testing.T) {
	simulate(t, 1<<20, func(t *testing.T, data content, origin *fakeOrigin) {
		config := lazyConfig(t, data, origin)
		expect(t, open(t, config), data, 0, 10)
		f := open(t, config)
		origin.latency = 20 * time.Second
		origin.down.Store(true)
		began := time.Now()
		var readers sync.WaitGroup
		for reader := range int64(3) {
			readers.Go(func() {
				for range 2 {
					if _, err := f.ReadAt(make([]byte, 1), (1+reader)*200000); !errors.Is(err, fetch.ErrUnavailable) {
						t.Errorf("got %v", err)
					}
				}
			})
		}
		readers.Wait()
		if waited := time.Since(began); waited != origin.latency {
			t.Errorf("the reads waited %v", waited)
		}
		expect(t, f, data, 10, 10)
		origin.down.Store(false)
		time.Sleep(maxHoldOff)
		expect(t, f, data, 500000, 10)
	})
}

func TestReaderWaitsAsLongAsItsOrigin(t *testing.T) {
	simulate(t, 1<<20, func(t *testing.T, data content, origin *fakeOrigin) {
		origin.latency, origin.perRead = time.Hour, time.Hour
		expect(t, open(t, lazyConfig(t, data, origin)), data, 0, 2*chunkSize)
	})
}

func TestReaderGoesBeforeFilling(t *testing.T) {
	simulate(t, 4<<20, func(t *testing.T, data content, origin *fakeOrigin) {
		origin.perRead = 10 * time.Millisecond
		f := open(t, lazyConfig(t, data, origin))
		var filling sync.WaitGroup
		filling.Go(func() { testenv.Check(t, f.Fill(t.Context())) })
		time.Sleep(time.Second)
		began, before := time.Now(), origin.sent.Load()
		expect(t, f, data, 3<<20, 10*chunkSize)
		if waited, sent := time.Since(began), origin.sent.Load()-before; waited > 200*time.Millisecond || sent > 12*chunkSize {
			t.Errorf("the reader waited %v, while %d bytes came", waited, sent)
		}
		filling.Wait()
		if !f.Complete() || origin.requests.Load() != 2 {
			t.Errorf("%d requests", origin.requests.Load())
		}
	})
}

func TestCancelledFillLeavesItsReadersUnharmed(t *testing.T) {
	simulate(t, 1<<20, func(t *testing.T, data content, origin *fakeOrigin) {
		f := open(t, lazyConfig(t, data, origin))
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		go func() { _ = f.Fill(ctx) }()
		synctest.Wait()
		expect(t, f, data, 0, 100)
	})
}

func TestFillMergesNeighbours(t *testing.T) {
	simulate(t, 1<<20, func(t *testing.T, data content, origin *fakeOrigin) {
		f := open(t, lazyConfig(t, data, origin))
		testenv.Check(t, f.Fill(t.Context(), byterange.Range{Offset: chunkSize, Length: 5}, byterange.Range{Offset: 9 * chunkSize, Length: 1}, byterange.Range{Offset: 0, Length: 10}, byterange.Range{Offset: 2 << 20, Length: 1}))
		if origin.requests.Load() != 2 || origin.sent.Load() != 3*chunkSize || !f.Has(0, 2*chunkSize) || f.Has(0, 2*chunkSize+1) {
			t.Errorf("%d requests, %d bytes", origin.requests.Load(), origin.sent.Load())
		}
	})
}

func TestRotIsFetchedAgain(t *testing.T) {
	data := noise(1, 10*chunkSize)
	origin := &fakeOrigin{data: data}
	config := lazyConfig(t, data, origin)
	config.MapPath = ""
	testenv.WriteFile(t, config.Path, data[:9*chunkSize+1])
	overwrite(t, config.Path, 3, []byte("before the first read"))
	f := open(t, config)
	expect(t, f, data, 0, len(data))
	overwrite(t, config.Path, 5*chunkSize, []byte("after it"))
	expect(t, f, data, 0, len(data))
	if origin.sent.Load() != 3*chunkSize || !bytes.Equal(testenv.ReadFile(t, config.Path), data) {
		t.Errorf("%d bytes fetched", origin.sent.Load())
	}

	overwrite(t, config.Path, 7*chunkSize, []byte("offline"))
	origin.down.Store(true)
	if damaged, err := f.Check(t.Context()); !slices.Equal(damaged, []byterange.Range{{Offset: 7 * chunkSize, Length: chunkSize}}) || err != nil || f.Complete() {
		t.Errorf("damaged: %v, %v", damaged, err)
	}
	if _, err := f.ReadAt(make([]byte, 1), 7*chunkSize); err == nil {
		t.Error("served a rotten chunk")
	}
}

func TestProgressSurvivesButIsNotBelieved(t *testing.T) {
	data := noise(1, 10*chunkSize)
	for _, hashes := range []Hashes{data, nil} {
		origin := &fakeOrigin{data: data}
		config := lazyConfig(t, data, origin)
		config.Hashes = hashes
		expect(t, open(t, config), data, 0, 3*chunkSize)
		// A power cut kept the map and lost the data.
		overwrite(t, config.Path, chunkSize, make([]byte, chunkSize))
		expect(t, open(t, config), data, 0, 3*chunkSize)
		if origin.sent.Load() != 4*chunkSize {
			t.Errorf("%d bytes fetched", origin.sent.Load())
		}
		config.Identity = "another image"
		if stored := open(t, config).Stored(); stored != 0 {
			t.Errorf("%d bytes of another image count as present", stored)
		}
	}
}

func TestCloseEndsWaitingReads(t *testing.T) {
	simulate(t, 1<<20, func(t *testing.T, data content, origin *fakeOrigin) {
		origin.latency = time.Hour
		f := open(t, lazyConfig(t, data, origin))
		time.AfterFunc(time.Second, func() { _ = f.Close() })
		if _, err := f.ReadAt(make([]byte, 1), 0); !errors.Is(err, os.ErrClosed) {
			t.Errorf("got %v", err)
		}
	})
}

func TestParallelRandomReads(t *testing.T) {
	data := noise(1, 4<<20)
	f := open(t, lazyConfig(t, data, &fakeOrigin{data: data}))
	var readers sync.WaitGroup
	for seed := range uint64(8) {
		readers.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			for range 40 {
				expect(t, f, data, random.IntN(len(data)-300000), random.IntN(300000))
			}
		})
	}
	testenv.Check(t, f.Fill(t.Context()))
	readers.Wait()
}

func TestReadingPresentDataDoesNotAllocate(t *testing.T) {
	data := noise(1, 10*chunkSize)
	f := open(t, lazyConfig(t, data, &fakeOrigin{data: data}))
	buffer := make([]byte, 20000)
	// The average is rounded down, which hides a pool that the race detector drains.
	if allocations := testing.AllocsPerRun(500, func() { _, _ = f.ReadAt(buffer, 5) }); allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func FuzzPresenceMap(f *testing.F) {
	f.Add(uint8(0), []byte("garbage"))
	f.Add(uint8(presenceHeader), bytes.Repeat([]byte{0xff}, 12))
	data := noise(1, 3*chunkSize)
	f.Fuzz(func(t *testing.T, at uint8, garbage []byte) {
		config := lazyConfig(t, data, &fakeOrigin{data: data})
		expect(t, open(t, config), data, 0, 1)
		overwrite(t, config.MapPath, int64(at), garbage)
		expect(t, open(t, config), data, 0, len(data))
	})
}
