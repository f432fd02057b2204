package window

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/address"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/expand"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/base/offheap"
	"github.com/deltafs/deltafs/internal/testenv"
)

func decode(streams Streams, source []byte, maxMemory int) ([]byte, error) {
	var in Decoders
	for i, stream := range streams {
		in[i] = object.NewDecoder(stream)
	}
	w := Read(&in)
	for i := range in {
		if err := in[i].End("window"); err != nil {
			return nil, err
		}
	}
	if memory, _ := w.Cost(len(source)); memory > maxMemory {
		return nil, errors.New("too large to try")
	}
	var memory offheap.Arena
	defer memory.Free()
	target, err := w.Make(source, &memory)
	return bytes.Clone(target), err
}

func sideOf(data []byte, predicted bool) Side {
	s := Side{Data: bytes.Clone(data), Compressed: true}
	if p := address.ReadELF(bytes.NewReader(data)); p != nil && predicted {
		s.Programs = movePrograms([]*address.Program{p}, []address.Move{{Size: len(data)}})
	}
	return s
}

func roundTrip(t testing.TB, source, target []byte, predicted bool) Encoded {
	t.Helper()
	e := Encode(sideOf(source, predicted), sideOf(target, predicted), []int{len(source)})
	if got, err := decode(e.Streams, source, 1<<30); err != nil || !bytes.Equal(got, target) {
		t.Fatalf("%d bytes decode as %d others: %v", len(target), len(got), err)
	}
	return e
}

// compile returns a program whose functions call each other and use each other's data. With
// grown, a few of them are longer, and have more data.
func compile(t testing.TB, compiler string, functions int, grown bool, flags ...string) []byte {
	random, source := rand.New(rand.NewPCG(1, 2)), new(strings.Builder)
	for i := range functions {
		fmt.Fprintf(source, "static int f%d(int);\n", i)
	}
	for i := range functions {
		extra, size := "", 1+i%7
		if grown && i%(functions/4) == 3 {
			extra, size = "x = x * x + 77;", 20
		}
		fmt.Fprintf(source, "static int v%d[%d] = {%d}; static int f%d(int x) { %s return f%d(x + %d) ^ f%d(v%d[0]); } int (*p%d)(int) = f%d;\n",
			i, size, random.Int32(), i, extra, random.IntN(functions), random.IntN(4000), random.IntN(functions), random.IntN(i+1), i, random.IntN(functions))
	}
	source.WriteString("void _start(void) { f0(1); }\n")
	path := filepath.Join(t.TempDir(), "program")
	cmd := exec.Command(testenv.Tool(t, compiler), append(flags, "-w", "-nostdlib", "-pipe", "-o", path, "-xc", "-")...)
	cmd.Stdin = strings.NewReader(source.String())
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	return testenv.ReadFile(t, path)
}

func storedSize(t testing.TB, e Encoded) (size int) {
	for _, stream := range e.Streams {
		stored, err := object.Compress(nil, stream, 9)
		testenv.Check(t, err)
		size += len(stored)
	}
	return size
}

func TestMovedAddressesArePredicted(t *testing.T) {
	for _, build := range [][]string{
		{"x86_64-linux-gnu-gcc", "-pie", "-fpie"},
		{"x86_64-linux-gnu-gcc", "-no-pie", "-fno-pie"},
		{"aarch64-linux-gnu-gcc", "-pie", "-fpie"},
	} {
		t.Run(strings.Join(build[:2], " "), func(t *testing.T) {
			old, next := compile(t, build[0], 800, false, build[1:]...), compile(t, build[0], 800, true, build[1:]...)
			with, without := storedSize(t, roundTrip(t, old, next, true)), storedSize(t, roundTrip(t, old, next, false))
			if t.Logf("%d bytes with predictions, and %d without", with, without); with > without/4 {
				t.Fail()
			}
		})
	}
}

func TestCompressedSectionsAreExpanded(t *testing.T) {
	old, next := compile(t, "gcc", 400, false, "-g", "-gz"), compile(t, "gcc", 400, true, "-g", "-gz")
	if e := roundTrip(t, old, next, true); e.Size < len(next)+20_000 || e.Copied < e.Size*9/10 {
		t.Errorf("%d bytes expand to %d, of which %d are copied", len(next), e.Size, e.Copied)
	}
}

func TestPiecesThatNoCopyReadsAreLeftOut(t *testing.T) {
	source := make([]byte, 3000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(source)
	target := slices.Concat(source[2100:], source[:900])
	e := Encode(sideOf(source, false), sideOf(target, false), []int{1000, 1000, 1000})
	got, err := decode(e.Streams, slices.Concat(source[:1000], source[2000:]), 1<<20)
	if !slices.Equal(e.Needed, []bool{true, false, true}) || err != nil || !bytes.Equal(got, target) {
		t.Errorf("it needs %v, and gives %d bytes: %v", e.Needed, len(got), err)
	}
}

func zipped(t testing.TB, text []byte) []byte {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, err := w.Write(text)
	testenv.Check(t, errors.Join(err, w.Close()))
	return out.Bytes()
}

// samples returns pairs that use every feature of a window.
func samples(t testing.TB) (pairs [][2][]byte) {
	for _, compiler := range []string{"x86_64-linux-gnu-gcc", "aarch64-linux-gnu-gcc"} {
		small := []string{"-s", "-Wl,-z,max-page-size=16,-z,norelro"}
		pairs = append(pairs, [2][]byte{compile(t, compiler, 40, false, small...), compile(t, compiler, 40, true, small...)})
	}
	for _, command := range [][]string{{"xz", "--x86", "--lzma2=dict=64KiB"}, {"zstd", "-3"}, {"lz4", "-l", "-9"}} {
		var pair [2][]byte
		for i, program := range pairs[0] {
			cmd := exec.Command(testenv.Tool(t, command[0]), command[1:]...)
			cmd.Stdin = bytes.NewReader(program)
			out, err := cmd.Output()
			testenv.Check(t, err)
			pair[i] = out
		}
		pairs = append(pairs, pair)
	}
	return append(pairs, [2][]byte{zipped(t, pairs[0][0]), zipped(t, pairs[0][1])}, [2][]byte{[]byte("some old text"), []byte("some old words")})
}

func FuzzEncode(f *testing.F) {
	for _, pair := range samples(f) {
		f.Add(pair[0], pair[1])
	}
	for _, magic := range []string{"PK\x03\x04", "\xfd7zXZ\x00", "\x28\xb5\x2f\xfd", "\x02\x21\x4c\x18"} {
		f.Add([]byte(magic+strings.Repeat("\x08\x00", 30)), []byte(magic+strings.Repeat("\x01", 40)))
	}
	f.Fuzz(func(t *testing.T, source, target []byte) {
		e := Encode(sideOf(source, true), sideOf(target, true), []int{len(source)})
		if got, err := decode(e.Streams, source, 1<<30); err != nil || !bytes.Equal(got, target) {
			t.Errorf("%d bytes decode as %d others: %v", len(target), len(got), err)
		}
	})
}

func FuzzMake(f *testing.F) {
	for _, pair := range samples(f) {
		s := roundTrip(f, pair[0], pair[1], true).Streams
		f.Add(pair[0], s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8])
	}
	f.Fuzz(func(t *testing.T, source, s0, s1, s2, s3, s4, s5, s6, s7, s8 []byte) {
		if target, _ := decode(Streams{s0, s1, s2, s3, s4, s5, s6, s7, s8}, source, 4<<20); len(target) > 4<<20 {
			t.Errorf("%d bytes were made", len(target))
		}
	})
}

func TestManyTinyPartsCostWhatTheirLibrariesDo(t *testing.T) {
	for _, method := range []expand.Method{{Codec: expand.Zstd, Level: 19}, {Codec: expand.LZMA2, Level: 9, Options: 30}} {
		w := Window{layers: []*expand.Layer{{Target: slices.Repeat([]expand.Expansion{{Method: method, Plain: 1}}, 1000)}}}
		if memory, work := w.Cost(0); memory < 64<<20 || work < 1<<30 {
			t.Errorf("%+v is taken to need %d bytes, and to go through %d", method, memory, work)
		}
	}
}
