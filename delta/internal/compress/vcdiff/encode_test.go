package vcdiff

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/adler32"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/compress/match"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/testenv"
)

func encode(t testing.TB, source, target []byte, dialect Dialect) []byte {
	t.Helper()
	var delta bytes.Buffer
	testenv.Check(t, Encode(t.Context(), &delta, bytes.NewReader(source), bytes.NewReader(target), Options{Dialect: dialect}))
	if got, err := decode(delta.Bytes(), source); err != nil || !bytes.Equal(got, target) {
		t.Fatalf("decoded %d of %d bytes: %v", len(got), len(target), err)
	}
	return delta.Bytes()
}

func noise(seed byte, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func TestXdelta3DecodesWhatWeWrite(t *testing.T) {
	source, target := sample(5, 100_000)
	_, other := sample(6, 20_000)
	zeros := make([]byte, encodeWindow)
	for name, c := range map[string]struct{ source, target []byte }{
		"edits":         {source, target},
		"identical":     {source, source},
		"empty source":  {nil, other},
		"empty target":  {source, nil},
		"one byte":      {[]byte("a"), []byte("b")},
		"noise":         {source, slices.Concat(noise(1, 150_000), other)},
		"full window":   {source, zeros},
		"mapped source": {slices.Concat(zeros, source), target},
		"two windows":   {source, slices.Concat(other, zeros[70_000:], target)},
	} {
		t.Run(name, func(t *testing.T) {
			for _, dialect := range []Dialect{Plain, Xdelta} {
				if dialect == Plain && len(c.source)+len(c.target) > encodeWindow {
					continue // Windows are cut alike in both, and these cases are slow.
				}
				if got := xdelta3(t, c.source, encode(t, c.source, c.target, dialect), "-d"); !bytes.Equal(got, c.target) {
					t.Errorf("dialect %d: xdelta3 gives other bytes", dialect)
				}
			}
		})
	}
}

func TestPlainUsesNoExtension(t *testing.T) {
	source, target := sample(7, 10_000)
	if delta := encode(t, source, target, Plain); string(delta[:6]) != magic+"\x00\x01" {
		t.Errorf("starts with % x", delta[:6])
	}
}

func TestRenumberedTableBeatsXdelta3(t *testing.T) {
	table := func(first uint32) (b []byte) {
		for record := range slices.Chunk(noise(2, 28*5000), 28) {
			b = binary.LittleEndian.AppendUint32(append(b, record...), first)
			first++
		}
		return b
	}
	source, target := table(0), table(7)[320:]
	ours, theirs := encode(t, source, target, Xdelta), xdelta3(t, source, target, "-e", "-9", "-S", "djw")
	if len(ours) > len(theirs)/2 {
		t.Errorf("%d bytes, against %d", len(ours), len(theirs))
	}
}

func FuzzEncode(f *testing.F) {
	for seed := range uint64(20) {
		source, target := sample(seed, 5000)
		f.Add(source, target)
	}
	f.Fuzz(func(t *testing.T, source, target []byte) { encode(t, source, target, Plain) })
}

func TestChecksumIsAdler32(t *testing.T) {
	for _, data := range [][]byte{noise(3, 1<<20+300), bytes.Repeat([]byte{0xff}, 1<<20+300)} {
		for _, size := range []int{0, 1, 127, 128, 129, 5552, 1 << 19, len(data)} {
			if got, want := checksum(data[:size]), adler32.Checksum(data[:size]); got != want {
				t.Errorf("%d bytes: got %#x, want %#x", size, got, want)
			}
		}
	}
}

func TestGuideLeavesOnlyTheRestToSearch(t *testing.T) {
	const half = 50_000
	same, first, second := noise(1, encodeWindow), noise(2, half), noise(3, half)
	// The searched parts lie apart in the source, and at other places apart in the target.
	source := slices.Concat(first, same, second)
	target := slices.Concat(first[:1000], same, first[1000:], second, make([]byte, 5000), []byte("new"))
	guide := Guide{
		Known:  []Known{{byterange.Range{Offset: 1000, Length: encodeWindow}, half}, {byterange.Range{Offset: encodeWindow + 2*half, Length: 5000}, Literal}},
		Search: []byterange.Range{{Offset: 0, Length: half}, {Offset: half + encodeWindow, Length: half}},
		Starts: []int64{10, int64(len(target) - 3)},
	}
	unread := slices.Concat(first, make([]byte, encodeWindow), second)
	var delta bytes.Buffer
	testenv.Check(t, EncodeGuided(t.Context(), &delta, io.NewSectionReader(bytes.NewReader(unread), 0, int64(len(unread))),
		bytes.NewReader(target), guide, Options{Dialect: Xdelta}))
	if got := xdelta3(t, source, delta.Bytes(), "-d"); !bytes.Equal(got, target) || delta.Len() > 200 {
		t.Errorf("a delta of %d bytes gives %d of %d bytes", delta.Len(), len(got), len(target))
	}
	if info, err := Describe(&delta); err != nil || info.Windows != 3 || info.LastWindow != 3 {
		t.Errorf("described as %+v, %v", info, err)
	}
}

func TestKnownCopiesKeepToTheSegment(t *testing.T) {
	e := encoder{known: []Known{{byterange.Range{Offset: 0, Length: 10}, 95}, {byterange.Range{Offset: 10, Length: 10}, 100}, {byterange.Range{Offset: 30, Length: 10}, 195}}}
	copies, open := e.takeKnown(0, 50, 100, 200)
	if !slices.Equal(copies, []match.Copy{{At: 10, From: 100, Length: 10}}) || !slices.Equal(open, excerpt{{20, 0, 10}, {40, 10, 10}}) {
		t.Errorf("copies %v, and searches %v", copies, open)
	}
}

func TestOurSectionsStandAlone(t *testing.T) {
	_, first := sample(8, 20_000)
	_, second := sample(9, 20_000)
	target := slices.Concat(first, make([]byte, encodeWindow), second)
	delta := encode(t, nil, target, Xdelta)
	read := func(skip int64) ([]byte, error) {
		info, err := Describe(bytes.NewReader(delta))
		if err != nil || !info.standalone {
			t.Fatalf("%+v, %v", info, err)
		}
		r := info.NewReader(bytes.NewReader(delta), bytes.NewReader(nil))
		testenv.Check(t, r.Skip(skip))
		return io.ReadAll(r)
	}
	if got, err := read(0); err != nil || !bytes.Equal(got, target) {
		t.Errorf("decoded %d of %d bytes: %v", len(got), len(target), err)
	}
	delta[200] ^= 0xff
	if _, err := read(0); !errors.Is(err, ErrCorrupt) {
		t.Errorf("a damaged section gave %v", err)
	}
	if got, err := read(encodeWindow); err != nil || !bytes.Equal(got, target[encodeWindow:]) {
		t.Errorf("skipping the damaged section gave %d bytes: %v", len(got), err)
	}
}
