package patch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/base/offheap"
	"github.com/deltafs/deltafs/internal/compress/native"
	"github.com/deltafs/deltafs/internal/testenv"
)

func TestStreamsReadBackWithAndWithoutLibraries(t *testing.T) {
	text := bytes.Repeat([]byte(noise(1, 300)+"text"), 300)
	for _, plain := range [][]byte{nil, []byte("short"), text[:2000], text, []byte(noise(2, 50_000))} {
		for _, writer := range []string{"", "1"} {
			t.Setenv(native.DisableVariable, writer)
			stored, err := compressStream(plain, smallStream)
			if testenv.Check(t, err); len(stored) > len(plain)+1 || len(plain) == len(text) && len(stored) > 1000 {
				t.Errorf("%d bytes are stored in %d", len(plain), len(stored))
			}
			for _, reader := range []string{"", "1"} {
				t.Setenv(native.DisableVariable, reader)
				if read, err := decompressStream(stored, len(plain), new(offheap.Arena)); err != nil || !bytes.Equal(read, plain) {
					t.Errorf("%d bytes read back as %d, %v", len(plain), len(read), err)
				}
				if _, err := decompressStream(stored, max(len(plain)-1, 0), new(offheap.Arena)); len(plain) > 0 && !errors.Is(err, object.ErrInvalid) {
					t.Errorf("%d bytes pass a lower limit: %v", len(plain), err)
				}
			}
		}
	}
}

func TestTheBrotliToolAgrees(t *testing.T) {
	filter := func(input []byte, flag string) []byte {
		cmd := exec.Command(testenv.Tool(t, "brotli"), flag)
		cmd.Stdin = bytes.NewReader(input)
		output, err := cmd.Output()
		testenv.Check(t, err)
		return output
	}
	plain := []byte(strings.Repeat("information about the available software ", 50) + noise(1, 100))
	size := binary.AppendUvarint(nil, uint64(len(plain)))
	ours, err := compressBrotli(plain)
	if testenv.Check(t, err); !bytes.Equal(filter(bytes.TrimPrefix(ours, size), "-d"), plain) {
		t.Error("the tool reads other bytes")
	}
	if read, err := decompressStream(slices.Concat([]byte{inBrotli}, size, filter(plain, "-Z")), maxStream, nil); err != nil || !bytes.Equal(read, plain) {
		t.Errorf("the tool's stream reads as %d bytes, %v", len(read), err)
	}
}

func TestBadPatchFilesAreRefusedByName(t *testing.T) {
	const size = 100
	good, err := compressBrotli([]byte(noise(1, size)))
	testenv.Check(t, err)
	withControl := func(claimed uint64, stream []byte) []byte {
		file := object.AppendBytes([]byte(brotliMagic), append(binary.AppendUvarint(nil, claimed), stream...))
		return append(file, 1, 0, 1, 0)
	}
	stream := good[1:]
	_, _, err = readFile(withControl(size, stream), new(offheap.Arena))
	testenv.Check(t, err)
	for name, c := range map[string]struct {
		file  []byte
		cause string
	}{
		"longer than stated":   {withControl(size-1, stream), "damaged"},
		"shorter than stated":  {withControl(size+1, stream), "damaged"},
		"cut short":            {withControl(size, stream[:len(stream)-1]), "damaged"},
		"bytes left over":      {withControl(size, append(stream, 0)), "damaged"},
		"over the limit":       {withControl(brotliLimit+1, stream), "claims more than"},
		"later version":        {[]byte("deltapack patch 4\n"), "upgrade deltafs"},
		"no index":             {[]byte(magic), "cut short"},
		"segment past the end": {[]byte(magic + "\x04\x00\x01\x7f\x00"), "index is malformed"},
	} {
		if _, _, err := readFile(c.file, new(offheap.Arena)); err == nil || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("%s: the error is %v", name, err)
		}
	}
}
