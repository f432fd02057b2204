package rolling

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/deltafs/deltafs/internal/testenv"
)

var algorithms = map[string]Algorithm{"adler": AdlerMD5, "rsync": RsyncMD4}

func noise(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func tableOf(t testing.TB, algorithm Algorithm, blockSize int, data []byte) *Table {
	t.Helper()
	table, err := Compute(algorithm, blockSize, bytes.NewReader(data))
	testenv.Check(t, err)
	testenv.Check(t, table.Validate())
	return table
}

// missingAfter searches old for the blocks of file and checks every report.
func missingAfter(t testing.TB, table *Table, file, old []byte) int {
	t.Helper()
	finder := NewFinder(table, nil)
	seen := map[int]bool{}
	testenv.Check(t, finder.Search(t.Context(), bytes.NewReader(old), func(block int, data []byte) error {
		off, length := table.Span(block)
		if seen[block] || !bytes.Equal(data, file[off:][:length]) || !bytes.Contains(old, data) {
			t.Fatalf("block %d is wrong or reported twice", block)
		}
		seen[block] = true
		return nil
	}))
	if finder.missing != table.Blocks()-len(seen) {
		t.Fatalf("%d missing after %d of %d were found", finder.missing, len(seen), table.Blocks())
	}
	return finder.missing
}

func TestPublishedChecksums(t *testing.T) {
	for _, c := range []struct {
		algorithm Algorithm
		blockSize int
		want      string
	}{
		{AdlerMD5, 4096, "024d0127900150983cd24fb0d6963f7d28e17f72"},
		{RsyncMD4, 3, "024a0126a448017aaf21d8525fc10ae87aa6729d"},
		{RsyncMD4, 4096, "deadbeefa448017aaf21d8525fc10ae87aa6729d"},
	} {
		if got := hex.EncodeToString(c.algorithm.AppendSum(nil, []byte("abc"), c.blockSize)); got != c.want {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}
}

func TestFindsBlocksAtAnyOffset(t *testing.T) {
	for name, algorithm := range algorithms {
		for _, size := range []int{1000, 70000} {
			file := noise(1, 5*size+size/3)
			full := bytes.Repeat([]byte{0xff}, 3*size)
			for situation, c := range map[string]struct {
				file, old []byte
				missing   int
			}{
				"equal":              {file, file, 0},
				"shifted":            {file, slices.Concat(noise(2, 300001), file, noise(3, 9)), 0},
				"after high bytes":   {file, slices.Concat(full, []byte{0}, file), 0},
				"start lost":         {file, file[7:], 1},
				"only the tail":      {file, slices.Concat(noise(2, size+5), file[5*size:]), 5},
				"shorter than block": {file[:10], file, 0},
				"repeated blocks":    {full, full[:size], 0},
				"last window":        {file[:size], slices.Concat([]byte{1}, file[:size]), 0},
				"tail after blocks":  {file, slices.Concat(noise(2, readSize+2*size+1), file[4*size:], noise(3, size)), 4},
				"no old data":        {file, nil, 6},
				"empty":              {nil, file, 0},
			} {
				if got := missingAfter(t, tableOf(t, algorithm, size, c.file), c.file, c.old); got != c.missing {
					t.Errorf("%s, %d, %s: %d blocks missing, want %d", name, size, situation, got, c.missing)
				}
			}
		}
	}
}

func TestFilesAreSearchedAroundTheirHoles(t *testing.T) {
	const size = 1000
	file := slices.Concat(noise(1, size), make([]byte, size+size/2), noise(2, 2*size))
	path := filepath.Join(t.TempDir(), "lazy")
	old, err := os.Create(path)
	testenv.Check(t, err)
	defer old.Close()
	for off, data := range map[int64][]byte{7: file[:size], 1 << 36: file[2*size+size/2:]} {
		_, err := old.WriteAt(data, off)
		testenv.Check(t, err)
	}
	finder := NewFinder(tableOf(t, AdlerMD5, size, file), nil)
	testenv.Check(t, finder.SearchFiles(t.Context(), []string{path + "-absent", path}, func(int, []byte) error { return nil }))
	if finder.missing != 0 {
		t.Errorf("%d blocks are missing", finder.missing)
	}
}

func TestReportsOnlyWantedBlocks(t *testing.T) {
	file := make([]byte, 400)
	finder := NewFinder(tableOf(t, AdlerMD5, 100, file), func(block int) bool { return block != 2 })
	var got []int
	testenv.Check(t, finder.Search(t.Context(), bytes.NewReader(file), func(block int, _ []byte) error {
		got = append(got, block)
		return nil
	}))
	if !slices.Equal(got, []int{2}) || finder.Wants(2) {
		t.Errorf("found %v", got)
	}
}

// Without a bound on wasted hashing this would hash 64 GiB.
func TestWeakChecksumThatMatchesEverywhere(t *testing.T) {
	file := make([]byte, 256<<10)
	table := tableOf(t, AdlerMD5, len(file), file)
	table.Sums[SumSize-1]++
	if missingAfter(t, table, file, make([]byte, 512<<10)) != 1 {
		t.Error("found a block with another strong checksum")
	}
}

func TestBrokenReaderIsNotTheEnd(t *testing.T) {
	_, err := Compute(AdlerMD5, 10, iotest.ErrReader(io.ErrUnexpectedEOF))
	if !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %v", err)
	}
}

func TestValidateRefusesLies(t *testing.T) {
	for _, table := range []Table{{}, {BlockSize: MaxBlockSize + 1}, {BlockSize: 1, Length: -1}, {BlockSize: 1, Length: 1}, {BlockSize: 2, Length: 1<<63 - 1}} {
		if table.Validate() == nil {
			t.Errorf("accepted %+v", table)
		}
	}
}

func FuzzSearch(f *testing.F) {
	f.Add([]byte("the quick brown fox"), []byte("a quick brown dog"), uint8(3), true)
	f.Fuzz(func(t *testing.T, file, old []byte, size uint8, rsync bool) {
		algorithm := AdlerMD5
		if rsync {
			algorithm = RsyncMD4
		}
		table := tableOf(t, algorithm, int(size)+1, file)
		missingAfter(t, table, file, old)
		if missingAfter(t, table, file, file) != 0 {
			t.Error("a file lacks its own blocks")
		}
	})
}

func BenchmarkSearch(b *testing.B) {
	file := noise(1, 32<<20)
	for name, algorithm := range algorithms {
		table := tableOf(b, algorithm, 8192, file)
		for situation, old := range map[string][]byte{"equal": file, "unrelated": noise(2, len(file))} {
			b.Run(name+"/"+situation, func(b *testing.B) {
				b.SetBytes(int64(len(old)))
				for b.Loop() {
					ignore := func(int, []byte) error { return nil }
					testenv.Check(b, NewFinder(table, nil).Search(b.Context(), bytes.NewReader(old), ignore))
				}
			})
		}
	}
}
