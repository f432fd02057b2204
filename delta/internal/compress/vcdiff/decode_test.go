package vcdiff

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// sample returns text of about size bytes, and a version with edits of every kind.
func sample(seed uint64, size int) (source, target []byte) {
	random := rand.New(rand.NewPCG(seed, 0))
	text := func(n int) (b []byte) {
		for len(b) < n {
			b = fmt.Appendf(b, "dev-libs/p%d-%d %x\n", random.IntN(50), random.IntN(9), random.Uint32())
		}
		return b
	}
	source = text(size)
	for rest := source; len(rest) > 0; {
		n := min(len(rest), 1+random.IntN(3000))
		switch random.IntN(8) {
		case 0:
			target = append(target, text(n)...)
		case 1:
			target = append(target, bytes.Repeat(rest[:min(n, 1+n%3)], n/4)...)
		case 2:
			target = append(target, source[random.IntN(len(source)-n+1):][:n]...)
		default:
			target = append(target, rest[:n-1]...)
		}
		rest = rest[n:]
	}
	return source, target
}

// xdelta3 runs the program on a source and an input, and returns its output.
func xdelta3(t testing.TB, source, input []byte, flags ...string) []byte {
	t.Helper()
	dir := t.TempDir()
	testenv.WriteFile(t, filepath.Join(dir, "source"), source)
	testenv.WriteFile(t, filepath.Join(dir, "input"), input)
	args := slices.Concat(flags, []string{"-s", filepath.Join(dir, "source"), filepath.Join(dir, "input"), filepath.Join(dir, "output")})
	testenv.Run(t, "xdelta3", args...)
	return testenv.ReadFile(t, filepath.Join(dir, "output"))
}

func decode(delta, source []byte) ([]byte, error) {
	return io.ReadAll(io.LimitReader(NewReader(bytes.NewReader(delta), bytes.NewReader(source)), 2*maxWindow))
}

func TestDecodesWhatXdelta3Writes(t *testing.T) {
	source, target := sample(1, 400_000)
	for flags, secondary := range map[string]Secondary{
		"-S none -A -n": None, "-S none -W 16384": None,
		"-9 -S djw": DJW, "-S djw -W 16384": DJW, "-1 -S djw9": DJW,
		"-9 -S lzma": LZMA, "-S lzma -W 16384": LZMA,
	} {
		t.Run(flags, func(t *testing.T) {
			delta := xdelta3(t, source, target, strings.Fields("-e "+flags)...)
			got, err := decode(delta, source)
			if err != nil || !bytes.Equal(got, target) {
				t.Fatalf("decoded %d of %d bytes: %v", len(got), len(target), err)
			}
			info, err := Describe(bytes.NewReader(delta))
			if err != nil || info.Secondary != secondary || info.TargetSize != int64(len(target)) {
				t.Errorf("described as %+v, %v", info, err)
			}

			r := info.NewReader(bytes.NewReader(delta), bytes.NewReader(source))
			testenv.Check(t, r.Skip(5))
			testenv.Check(t, r.Skip(299_995))
			if got, err := io.ReadAll(r); err != nil || !bytes.Equal(got, target[300_000:]) {
				t.Errorf("wrong bytes after a skip: %v", err)
			}
			if err := r.Skip(1); !errors.Is(err, io.EOF) {
				t.Errorf("skipping past the end gave %v", err)
			}
		})
	}
}

// rfcExample is the example of RFC 3284, section 3, as one window.
const rfcExample = magic + "\x00" + "\x01\x10\x00\x13\x1c\x00\x05\x06\x03" + "wxyzz" + "\x14\x05\x14\x1c\x00\x04" + "\x00\x04\x18"

const rfcSource = "abcdefghijklmnop"

func TestDecodesTheExampleOfTheRFC(t *testing.T) {
	got, err := decode([]byte(rfcExample), []byte(rfcSource))
	if err != nil || string(got) != "abcdwxyzefghefghefghefghzzzz" {
		t.Fatalf("got %q, %v", got, err)
	}
}

func TestDamageNeverGivesWrongBytes(t *testing.T) {
	source, target := sample(2, 8000)
	for _, secondary := range []string{"none", "djw", "lzma"} {
		delta := xdelta3(t, source, target, "-e", "-0", "-A", "-S", secondary)
		for i := 0; i < len(delta); i += 1 + i/16 {
			if got, err := decode(delta[:i], source); len(got) > 0 || err == nil && i > len(magic)+2 {
				t.Errorf("%s cut at %d: %d bytes, %v", secondary, i, len(got), err)
			}
			damaged := slices.Clone(delta)
			damaged[i] ^= 1 << (i % 8)
			if got, err := decode(damaged, source); err == nil && !bytes.Equal(got, target) {
				t.Errorf("%s with byte %d changed gave wrong bytes", secondary, i)
			}
		}
	}
}

func TestWrongSourceIsNoticed(t *testing.T) {
	source, target := sample(3, 8000)
	delta := xdelta3(t, source, target, "-e")
	for _, wrong := range [][]byte{nil, source[:4000], bytes.ToUpper(source)} {
		if _, err := decode(delta, wrong); !errors.Is(err, ErrCorrupt) {
			t.Errorf("a source of %d bytes gave %v", len(wrong), err)
		}
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	for delta, cause := range map[string]string{
		"<html>":                                        "magic",
		magic + "\x02":                                  "code table",
		magic + "\x01\x10":                              "compressor number 16",
		magic + "\x00\x02":                              "earlier windows",
		magic + "\x00\x00\xff\xff\xff\x7f":              "above the limit",
		magic + "\x00\x00\x04\xff\xff\xff\x7f":          "above the limit",
		magic + "\x00\x00" + strings.Repeat("\xff", 11): "too large",
		magic + "\x01\x01\x00\x09\x01\x01\x04\x00\x00\xff\xff\xff\x7f": "claims",
		magic + "\x01\x01\x00\x09\x01\x01\x04\x00\x00\x87\xff\xff\x7f": "claims",
		magic + "\x00\x00\x07\x04\x00\x00\x01\x01\x14\x00":             "outside its window",
	} {
		if _, err := decode([]byte(delta), nil); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q gave %v, want %q", delta, err, cause)
		}
	}
}

func FuzzReader(f *testing.F) {
	source, target := sample(4, 6000)
	f.Add([]byte(rfcExample))
	for _, secondary := range []string{"none", "djw", "lzma"} {
		f.Add(xdelta3(f, source, target, "-e", "-0", "-A", "-n", "-S", secondary))
	}
	f.Add(encode(f, source, target, Xdelta))
	f.Fuzz(func(t *testing.T, delta []byte) {
		info, infoErr := Describe(bytes.NewReader(delta))
		got, err := io.ReadAll(io.LimitReader(info.NewReader(bytes.NewReader(delta), bytes.NewReader(source)), 2*maxWindow))
		if err != nil {
			if !errors.Is(err, ErrCorrupt) && !errors.Is(err, ErrUnsupported) {
				t.Fatalf("unclassified error: %v", err)
			}
			return
		}
		if len(got) < 2*maxWindow && info.TargetSize != int64(len(got)) {
			t.Fatalf("decoded %d bytes, described as %+v, %v", len(got), info, infoErr)
		}
	})
}
