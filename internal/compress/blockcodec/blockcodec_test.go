package blockcodec

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/deltafs/deltafs/internal/compress/native"
	"github.com/deltafs/deltafs/internal/testenv"
)

// That the encoders match mksquashfs is tested in package squashfs, on whole images.

var kinds = []Kind{Gzip, LZO, XZ, LZ4, Zstd}

func sample(size int) []byte {
	random := rand.New(rand.NewPCG(1, 2))
	var text []byte
	for len(text) < size {
		text = fmt.Appendf(text, "dev-libs/lib%d-%d ", random.IntN(300), random.IntN(9))
	}
	return text[:size]
}

func encode(t testing.TB, kind Kind, plain []byte) []byte {
	t.Helper()
	packed, err := Defaults(kind, 1<<17).EncodeAnyhow(nil, plain)
	if errors.Is(err, ErrUnavailable) {
		testenv.Missing(t, err.Error())
	}
	testenv.Check(t, err)
	return packed
}

func TestBothDecodersReadWholeBlocksAndRefuseOthers(t *testing.T) {
	plain := sample(1 << 17)
	for _, kind := range kinds {
		for _, disabled := range []string{"", "1"} {
			t.Run(kind.String()+disabled, func(t *testing.T) {
				packed := encode(t, kind, plain)
				t.Setenv(native.DisableVariable, disabled)
				out := make([]byte, len(plain)+1)
				if _, err := Decode(kind, out[:len(plain)-1], packed); !errors.Is(err, ErrCorrupt) || out[len(plain)-1] != 0 {
					t.Errorf("too little room: %v", err)
				}
				if n, err := Decode(kind, out, packed[:len(packed)-3]); !errors.Is(err, ErrCorrupt) {
					t.Errorf("truncated: %d, %v", n, err)
				}
				for _, room := range [][]byte{out, out[:len(plain)]} {
					if n, err := Decode(kind, room, packed); err != nil || !bytes.Equal(room[:n], plain) {
						t.Errorf("%d bytes, %v", n, err)
					}
				}
			})
		}
	}
}

func TestWithoutLibraries(t *testing.T) {
	t.Setenv(native.DisableVariable, "1")
	plain := sample(9000)
	for _, kind := range kinds {
		if _, err := Defaults(kind, 1<<17).Encode(nil, plain); errors.Is(err, ErrUnavailable) == (kind == LZ4) {
			t.Errorf("%v: %v", kind, err)
		}
		if kind == LZO {
			continue
		}
		out := make([]byte, len(plain))
		if _, err := Decode(kind, out, encode(t, kind, plain)); err != nil || !bytes.Equal(out, plain) {
			t.Errorf("%v: %v", kind, err)
		}
	}
}

func TestSettingsOutOfRangeNeverReachALibrary(t *testing.T) {
	for _, s := range []Settings{{Kind: LZO, Level: 10}, {Kind: LZO, Algorithm: 9}, {Kind: XZ, Dictionary: 1 << 30}, {Kind: LZMA}, {Kind: 99}} {
		if _, err := s.Encode(nil, []byte("x")); err == nil {
			t.Errorf("%+v was accepted", s)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, kind := range kinds {
		f.Add(uint16(kind), encode(f, kind, sample(500)))
	}
	f.Add(uint16(LZMA), []byte("\x5d\x00\x00\x02\x00\x10\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, kind uint16, packed []byte) {
		t.Setenv(native.DisableVariable, "1")
		if n, err := Decode(Kind(kind), make([]byte, 1000), packed); n > 1000 || err != nil && !errors.Is(err, ErrCorrupt) {
			t.Errorf("%d bytes, %v", n, err)
		}
	})
}

func TestUnusableSettingsAreNamedInWords(t *testing.T) {
	for settings, want := range map[Settings]string{
		{Kind: LZMA}:            "deltafs cannot compress with lzma",
		{Kind: Zstd, Level: 99}: "the image's level or options for zstd are out of range",
	} {
		if err := settings.Available(); err == nil || err.Error() != want {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
