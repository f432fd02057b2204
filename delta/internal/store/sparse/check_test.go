package sparse

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestCheckComparesHashesAndNotOnlyChecksums(t *testing.T) {
	data := noise(1, 3*chunkSize)
	f := open(t, lazyConfig(t, data, &fakeOrigin{data: data}))
	testenv.Check(t, f.Store(1, noise(2, chunkSize)))
	if damaged, err := f.Check(t.Context()); !slices.Equal(damaged, []byterange.Range{{Offset: chunkSize, Length: chunkSize}}) || err != nil {
		t.Errorf("damaged: %v, %v", damaged, err)
	}
	expect(t, f, data, 0, len(data))
}

func TestWrongBytesWithTheirOwnChecksumInTheMapAreNeverServed(t *testing.T) {
	data := noise(1, 3*chunkSize)
	config := lazyConfig(t, data, &fakeOrigin{data: data})
	testenv.Check(t, open(t, config).Store(1, noise(2, chunkSize)))
	expect(t, open(t, config), data, 0, len(data))
}

func TestRangesWithoutHashesComeFromOneCopyOnly(t *testing.T) {
	data, server := noise(1, 3*chunkSize), mirror.New(t, t.TempDir())
	path := filepath.Join(server.Dir, "image")
	testenv.WriteFile(t, path, data)
	client, err := fetch.New([]string{server.URL}, fetch.Options{})
	testenv.Check(t, err)
	defer client.Close()
	first, err := client.OpenPart(t.Context(), "image", byterange.Range{Length: 1}, 0)
	testenv.Check(t, err)
	testenv.Check(t, first.Close())
	validator, _ := first.Validator()
	config := lazyConfig(t, data, Remote{Client: client, Name: "image", Validator: validator})
	config.Hashes = nil
	f := open(t, config)
	expect(t, f, data, 0, 1)

	testenv.WriteFile(t, path, noise(2, len(data)))
	testenv.Check(t, os.Chtimes(path, time.Time{}, time.Now().Add(time.Hour)))
	if _, err := f.ReadAt(make([]byte, 1), 2*chunkSize); !errors.Is(err, fetch.ErrCorrupt) {
		t.Errorf("a replaced file gave %v", err)
	}
}
