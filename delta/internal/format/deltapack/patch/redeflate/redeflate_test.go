package redeflate

import (
	"bytes"
	"compress/flate"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os/exec"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// prose has words of uneven frequency, runs, and a stretch that does not compress.
func prose(size int) []byte {
	random := rand.New(rand.NewPCG(1, 2))
	var text []byte
	for len(text) < size {
		switch n := random.IntN(40_000); {
		case n == 0:
			for range 40_000 {
				text = append(text, byte(random.Int()))
			}
		case n < 20:
			text = append(text, bytes.Repeat([]byte{byte(n)}, 40*n)...)
		default:
			text = fmt.Appendf(text, "w%x ", uint32(random.IntN(1+random.IntN(1+random.IntN(3000))))*2654435761>>(n%3*8))
		}
	}
	return text[:size]
}

func filter(t *testing.T, input []byte, tool string, args ...string) []byte {
	cmd := exec.Command(testenv.Tool(t, tool), args...)
	cmd.Stdin = bytes.NewReader(input)
	output, err := cmd.Output()
	testenv.Check(t, err)
	return output
}

func byGo(t testing.TB, text []byte, level int) []byte {
	var out bytes.Buffer
	w, err := flate.NewWriter(&out, level)
	testenv.Check(t, err)
	_, err = w.Write(text)
	testenv.Check(t, errors.Join(err, w.Close()))
	return out.Bytes()
}

// roundTrip returns the recipe of the stream that data starts with.
func roundTrip(t *testing.T, c *Coder, data []byte, limit int) (recipe []byte, foreign bool, err error) {
	t.Helper()
	text := make([]byte, limit)
	plain, stored, err := Inflate(text, data)
	if err != nil {
		return nil, false, err
	}
	recipe, model, foreign, err := c.Fit(nil, data[:stored], text[:plain])
	if err != nil {
		return nil, false, err
	}
	again := make([]byte, stored)
	if n, err := new(Coder).Rebuild(again, text[:plain], recipe, model); err != nil || !bytes.Equal(again[:n], data[:stored]) {
		t.Fatalf("model %d rebuilds %d other bytes for %d: %v", model, n, stored, err)
	}
	return recipe, foreign, nil
}

func TestKnownCompressorsNeedNextToNoRecipe(t *testing.T) {
	const gzipHeader = 10
	var c Coder
	for _, size := range []int{0, 1, 300, 400_000} {
		text := prose(size)
		for level := 1; level <= 9; level++ {
			streams := map[string][]byte{"gzip": filter(t, text, "gzip", fmt.Sprint(-level))[gzipHeader:]}
			if size > 1 {
				script := fmt.Sprintf("import sys, zlib; sys.stdout.buffer.write(zlib.compress(sys.stdin.buffer.read(), %d)[2:])", level)
				streams["zlib"] = filter(t, text, "python3", "-Sc", script)
			}
			for name, stream := range streams {
				if recipe, foreign, err := roundTrip(t, &c, stream, size); err != nil || foreign || len(recipe) > 10+size/2000 {
					t.Errorf("%s -%d of %d bytes: a recipe of %d bytes, %v", name, level, size, len(recipe), err)
				}
			}
		}
	}
	stream := byGo(t, prose(400_000), flate.BestSpeed)
	if recipe, foreign, err := roundTrip(t, &c, stream, 400_000); err != nil || foreign || len(recipe) > len(stream)/100 {
		t.Errorf("Go's fastest level: a recipe of %d bytes, %v", len(recipe), err)
	}
}

func TestAnyStreamIsRebuilt(t *testing.T) {
	text := prose(300_000)
	for _, level := range []int{flate.HuffmanOnly, flate.NoCompression, 2, 6, 9} {
		if _, _, err := roundTrip(t, new(Coder), byGo(t, text, level), len(text)); err != nil {
			t.Errorf("level %d: %v", level, err)
		}
	}
}

func TestInflateKeepsToItsSpace(t *testing.T) {
	stream := byGo(t, make([]byte, 1000), 6)
	if _, _, err := Inflate(make([]byte, 999), stream); !errors.Is(err, ErrCorrupt) {
		t.Errorf("with too little space: %v", err)
	}
	if _, _, err := Inflate(make([]byte, 1000), stream[:len(stream)-2]); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("cut short: %v", err)
	}
	if plain, stored, err := Inflate(make([]byte, 1000), append(stream, "trailer"...)); plain != 1000 || stored != len(stream) || err != nil {
		t.Errorf("%d bytes from %d, %v", plain, stored, err)
	}
}

func FuzzDescribe(f *testing.F) {
	for _, level := range []int{0, 1, 6} {
		f.Add(byGo(f, prose(2000), level))
	}
	f.Fuzz(func(t *testing.T, data []byte) { _, _, _ = roundTrip(t, new(Coder), data, 1<<17) })
}

func FuzzRebuild(f *testing.F) {
	text := prose(2000)
	for model := range GoFast {
		recipe, err := new(Coder).Describe(nil, byGo(f, text, 6), text, model+1)
		testenv.Check(f, err)
		f.Add(text, recipe, uint8(model+1))
	}
	f.Add(text, []byte{zlibBlock<<1 | 1, 0, 0}, uint8(9))
	f.Fuzz(func(t *testing.T, text, recipe []byte, model uint8) {
		if n, _ := new(Coder).Rebuild(make([]byte, 1500), text, recipe, Model(model)); n > 1500 {
			t.Errorf("%d bytes were written", n)
		}
	})
}
