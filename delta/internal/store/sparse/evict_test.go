package sparse

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/testenv"
)

// sparing is a file with some ranges that stay.
type sparing struct {
	*File
	ranges []byterange.Range
}

func (s *sparing) Victims(quota.Pins) []quota.Victim { return s.VictimsOutside(s.ranges...) }

func openBounded(t *testing.T, config Config, kept ...byterange.Range) *File {
	config.Quota = quota.New(quota.Config{
		Dir: filepath.Dir(config.Path), Size: quota.Min, Evicts: func() bool { return true }, Pinned: func() ([]string, bool) { return nil, false },
	})
	config.OnTrouble = func(err error) { t.Error(err) }
	f := open(t, config)
	config.Quota.Add(&sparing{f, kept})
	return f
}

func TestEvictionSparesWhatIsKeptOrWasReadLately(t *testing.T) {
	data := noise(1, 4*quota.Min)
	origin := &fakeOrigin{data: data}
	config := lazyConfig(t, data, origin)
	const kept, favourite, block = 5 * chunkSize, 100 * chunkSize, 8 * chunkSize
	f := openBounded(t, config, byterange.Range{Offset: kept, Length: 1})
	expect(t, f, data, favourite, 1)
	for off := 0; off < len(data); off += block {
		expect(t, f, data, off, block)
		if !f.Has(kept, 1) || !f.Has(favourite, 1) {
			t.Fatalf("at offset %d, kept: %v, favourite: %v", off, f.Has(kept, 1), f.Has(favourite, 1))
		}
		expect(t, f, data, favourite, 1)
	}
	testenv.Check(t, f.Close())
	if used := quota.Usage(config.Path); used > quota.Min || f.Has(kept+chunkSize, 1) {
		t.Errorf("%d bytes are used", used)
	}
	// The next process takes no hole for damage.
	f = openBounded(t, config)
	if damaged, err := f.Check(t.Context()); len(damaged) > 0 || err != nil {
		t.Errorf("damaged: %v, %v", damaged, err)
	}
	expect(t, f, data, 0, len(data))
}

func TestEvictionFreesBlocksThatChunksShare(t *testing.T) {
	data := noise(1, 4*quota.Min)
	config := lazyConfig(t, data, &fakeOrigin{data: data})
	config.ChunkSize, config.Hashes = 1001, nil
	f := openBounded(t, config, byterange.Range{Offset: 50_000, Length: 1})
	expect(t, f, data, 0, len(data))
	expect(t, f, data, 50_000, 1)
	if used := quota.Usage(config.Path); used > f.Stored()+16*diskBlock {
		t.Errorf("%d bytes are used for %d", used, f.Stored())
	}
}

func TestFileIsEvictedWholeOnlyWhileItIsNotOpen(t *testing.T) {
	data := noise(1, 4*chunkSize)
	config := lazyConfig(t, data, &fakeOrigin{data: data})
	f := open(t, config)
	expect(t, f, data, 0, len(data))
	if _, ok := Unopened(config.Path, config.MapPath); ok {
		t.Fatal("an open file is offered")
	}
	testenv.Check(t, f.Close())
	victim, ok := Unopened(config.Path, config.MapPath)
	if f = open(t, config); !ok || victim.Evict() == nil {
		t.Fatalf("offered: %v; or it was evicted though opened since", ok)
	}
	testenv.Check(t, errors.Join(f.Close(), victim.Evict()))
	if f = open(t, config); f.Stored() != 0 || quota.Usage(config.Path) != 0 {
		t.Errorf("%d bytes are left", f.Stored())
	}
	expect(t, f, data, 0, len(data))
}
