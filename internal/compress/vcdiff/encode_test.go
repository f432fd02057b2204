package vcdiff

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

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
