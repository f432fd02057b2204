package patch

import (
	"bytes"
	"encoding/binary"
	"os/exec"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/testenv"
)

func TestOnlySmallPatchesAreInBrotli(t *testing.T) {
	for size, version := range map[int]string{0: "2", 1000: "2", brotliLimit: "1"} {
		written := script{[]byte("control"), bytes.Repeat([]byte("?"), size)}
		file, err := written.file()
		if testenv.Check(t, err); !bytes.HasPrefix(file, []byte("deltapack patch "+version+"\n")) {
			t.Errorf("%d bytes of text give a file that starts with %.18q", size, file)
		}
		read, err := readScript(file)
		if err != nil || !bytes.Equal(read.control, written.control) || !bytes.Equal(read.literals, written.literals) {
			t.Errorf("%d bytes of text read back as %d, %v", size, len(read.literals), err)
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
	if read, err := decompressBrotli(append(size, filter(plain, "-Z")...)); err != nil || !bytes.Equal(read, plain) {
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
	_, err = readScript(withControl(size, stream))
	testenv.Check(t, err)
	for name, c := range map[string]struct {
		file  []byte
		cause string
	}{
		"longer than stated":  {withControl(size-1, stream), "damaged"},
		"shorter than stated": {withControl(size+1, stream), "damaged"},
		"cut short":           {withControl(size, stream[:len(stream)-1]), "damaged"},
		"bytes left over":     {withControl(size, append(stream, 0)), "damaged"},
		"over the limit":      {withControl(brotliLimit+1, stream), "claims more than"},
		"later version":       {[]byte("deltapack patch 3\n"), "upgrade deltafs"},
	} {
		if _, err := readScript(c.file); err == nil || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("%s: the error is %v", name, err)
		}
	}
}
