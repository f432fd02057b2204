package blockcodec

import (
	"bytes"
	"errors"
	"io"
	"os/exec"
	"testing"

	"github.com/deltafs/deltafs/internal/compress/native"
	"github.com/deltafs/deltafs/internal/testenv"
)

var text = bytes.Repeat([]byte("\xe8\x01\x02\x00\x00 some text to compress "), 5000)

func TestStreamsAreThoseOfXZ(t *testing.T) {
	cmd := exec.Command(testenv.Tool(t, "xz"), "--format=raw", "--x86", "--lzma2=preset=5e,dict=64KiB,lc=1,lp=2,pb=0")
	cmd.Stdin = bytes.NewReader(text)
	want, err := cmd.Output()
	testenv.Check(t, err)
	s := LZMA2{Preset: 5, Extreme: true, Dictionary: 64 << 10, Properties: 2*9 + 1, Branches: 4}
	if got, err := s.Encode(text); err != nil || !bytes.Equal(got, want) {
		t.Errorf("%d bytes against xz's %d, %v", len(got), len(want), err)
	}
	if stored, plain, err := MeasureLZMA2(append(want, "more"...)); stored != len(want) || plain != len(text) || err != nil {
		t.Errorf("measured as %d bytes for %d, %v", stored, plain, err)
	}
	if _, _, err := MeasureLZMA2(want[:len(want)-1]); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("cut short: %v", err)
	}
}

func FuzzDecodeLZMA2(f *testing.F) {
	s := LZMA2{Preset: 1, Dictionary: MinDictionary}
	stream, err := s.Encode(text[:1000])
	if err != nil {
		testenv.Missing(f, err.Error())
	}
	f.Add(stream)
	f.Fuzz(func(t *testing.T, stream []byte) {
		byLibrary, inGo := make([]byte, 1000), make([]byte, 1000)
		n, errLibrary := s.Decode(byLibrary, stream)
		t.Setenv(native.DisableVariable, "1")
		if m, err := s.Decode(inGo, stream); errLibrary == nil && (err != nil || !bytes.Equal(byLibrary[:n], inGo[:m])) {
			t.Errorf("liblzma gives %d bytes, and Go %d: %v", n, m, err)
		}
	})
}
