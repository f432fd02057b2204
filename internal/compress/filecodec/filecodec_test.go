package filecodec

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"github.com/deltafs/deltafs/internal/compress/native"
	"github.com/deltafs/deltafs/internal/testenv"
)

var kinds = []Kind{Plain, Gzip, XZ, Bzip2, Zstd}

func sampleText(size int) []byte {
	random := rand.New(rand.NewPCG(1, 2))
	var text []byte
	for len(text) < size {
		text = fmt.Appendf(text, "<file>/usr/share/%x/%d</file>\n", random.Uint32N(5000), random.Uint32())
	}
	return text
}

func needLibrary(t *testing.T, recipe Recipe) {
	t.Helper()
	if err := recipe.Available(); err != nil {
		testenv.Missing(t, err.Error())
	}
}

func TestRecipesMatchTheCommands(t *testing.T) {
	text := sampleText(400 << 10)
	path := filepath.Join(t.TempDir(), "text")
	testenv.WriteFile(t, path, text)
	for recipe, command := range map[Recipe][]string{
		{XZ, 5, false}:    {"xz", "-5", "-C", "crc32", "-T1"},
		{XZ, 6, true}:     {"xz", "-T1"},
		{Bzip2, 5, false}: {"bzip2", "-5"},
		{Bzip2, 9, false}: {"bzip2"},
		{Zstd, 3, true}:   {"zstd"},
	} {
		t.Run(fmt.Sprint(command), func(t *testing.T) {
			needLibrary(t, recipe)
			want := []byte(testenv.Run(t, command[0], append(command[1:], "-c", path)...))
			var got bytes.Buffer
			w, err := recipe.NewWriter(&got, int64(len(text)))
			testenv.Check(t, err)
			for piece := range slices.Chunk(text, 70_001) {
				_, err = w.Write(piece)
				testenv.Check(t, err)
			}
			testenv.Check(t, w.Close())
			if !bytes.Equal(got.Bytes(), want) {
				t.Errorf("%d bytes differ from the command's %d", got.Len(), len(want))
			}
			for _, other := range Recipes(recipe.Kind) {
				if explains := other.Explains(bytes.NewReader(want), int64(len(text))); explains != (other == recipe) {
					t.Errorf("%v explains the file: %v", other, explains)
				}
			}
		})
	}
}

func TestDefaultsReproduceCreaterepo(t *testing.T) {
	for dir, kind := range map[string]Kind{"simple": Gzip, "xz": XZ, "bz2": Bzip2, "zstd": Zstd} {
		needLibrary(t, Recipes(kind)[0])
		paths, _ := filepath.Glob(filepath.Join(testenv.Vectors(t, "deltarepo", "edge", dir), "new/repodata/*.xml"+kind.Suffix()))
		if len(paths) != 3 {
			t.Fatalf("%s has %d files", dir, len(paths))
		}
		for _, path := range paths {
			want := testenv.ReadFile(t, path)
			content, err := Decompress(want, 1<<20)
			testenv.Check(t, err)
			if got, err := Compress(content, Detect(want)); err != nil || !bytes.Equal(got, want) {
				t.Errorf("%s is not reproduced: %v", path, err)
			}
		}
	}
}

func TestGoEncodersStandIn(t *testing.T) {
	t.Setenv(native.DisableVariable, "1")
	for kind, command := range map[Kind]string{Gzip: "gzip", XZ: "xz", Zstd: "zstd"} {
		text := sampleText(5000)
		data, err := Compress(text, kind)
		testenv.Check(t, err)
		path := filepath.Join(t.TempDir(), "text"+kind.Suffix())
		testenv.WriteFile(t, path, data)
		if testenv.Run(t, command, "-dc", path) != string(text) {
			t.Errorf("%s reads other content", command)
		}
	}
	if _, err := Compress(nil, Bzip2); !errors.Is(err, native.ErrUnavailable) {
		t.Errorf("bzip2 with no library: %v", err)
	}
}

func TestReadingIsBoundedAndNoticesTruncation(t *testing.T) {
	text := sampleText(20_000)
	for _, kind := range kinds {
		needLibrary(t, Recipes(kind)[0])
		data, err := Compress(text, kind)
		testenv.Check(t, err)
		if got, err := Decompress(data, int64(len(text))); err != nil || !bytes.Equal(got, text) {
			t.Errorf("%s at its limit: %v", kind, err)
		}
		if _, err := Decompress(data, int64(len(text)-1)); !errors.Is(err, ErrTooLarge) {
			t.Errorf("%s past its limit: %v", kind, err)
		}
		if _, err := Decompress(data[:len(data)-3], 1<<20); err == nil && kind != Plain {
			t.Errorf("truncated %s is accepted", kind)
		}
	}
}

func FuzzDecompress(f *testing.F) {
	for _, kind := range kinds {
		data, _ := Compress(sampleText(300), kind)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if content, _ := Decompress(data, 1000); len(content) > 1000 {
			t.Errorf("%d bytes pass the limit", len(content))
		}
	})
}
