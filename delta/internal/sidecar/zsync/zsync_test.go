package zsync

import (
	"bytes"
	"crypto/md5"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/testenv"
)

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func zsyncmake(t testing.TB, content []byte, options ...string) []byte {
	file := filepath.Join(t.TempDir(), "file")
	testenv.WriteFile(t, file, content)
	testenv.Run(t, "zsyncmake", append(options, "-u", "file", "-o", file+Suffix, file)...)
	return testenv.ReadFile(t, file+Suffix)
}

// missing searches old, and counts the blocks of content that it does not yield.
func missing(t *testing.T, sidecar, content []byte, old io.Reader) int {
	t.Helper()
	s, err := Parse(sidecar)
	testenv.Check(t, err)
	left := s.Blocks()
	testenv.Check(t, rolling.NewHintFinder(&s.Hints).Search(t.Context(), old, func(block int, data []byte) error {
		if left--; !bytes.Equal(data, content[block*s.BlockSize:min(len(content), (block+1)*s.BlockSize)]) {
			t.Errorf("block %d is wrong", block)
		}
		return nil
	}))
	return left
}

func TestBlocksOfRealSidecarsAreFoundAtAnyOffset(t *testing.T) {
	head, zeros, tail := noise(1, 400_001), make([]byte, 50_000), noise(2, 300_007)
	content := slices.Concat(head, zeros, tail)
	for _, size := range []string{"2048", "512", "65536"} {
		sidecar := zsyncmake(t, content, "-b", size)
		if n := missing(t, sidecar, content, iotest.HalfReader(bytes.NewReader(slices.Concat(noise(3, 777), content)))); n != 0 {
			t.Errorf("blocks of %s: %d are missed after a shift", size, n)
		}
		if n := missing(t, sidecar, content, bytes.NewReader(slices.Concat(head[:99_999], []byte("new"), head[99_999:], zeros, tail))); n < 1 || n > 2 {
			t.Errorf("blocks of %s: %d are missed after an insertion", size, n)
		}
	}
}

func TestSmallFiles(t *testing.T) {
	for _, size := range []int{1, 2048, 2049, 4096} {
		content := noise(1, size)
		if n := missing(t, zsyncmake(t, content), content, bytes.NewReader(content)); n != 0 {
			t.Errorf("%d bytes: %d blocks are missed", size, n)
		}
	}
}

// laterSidecar has the keys and the whole sums that versions after 0.6.2 may write.
func laterSidecar(content []byte) []byte {
	const size = 16
	text := fmt.Appendf(nil, "zsync: 0.8\nSafe: New\nNew: 1\nBlocksize: %d\nLength: %d\nStrong-Hash-Algorithm: MD5\nFile-Hash: SHA-256:%x\n\n",
		size, len(content), sha256.Sum256(content))
	for block := range slices.Chunk(content, size) {
		var a, b int
		for i, x := range block {
			a, b = a+int(x), b+(size-i)*int(x)
		}
		strong := md5.Sum(slices.Concat(block, make([]byte, size-len(block))))
		text = append(append(text, byte(a>>8), byte(a), byte(b>>8), byte(b)), strong[:]...)
	}
	return text
}

func TestLaterHeaders(t *testing.T) {
	content := noise(1, 100)
	for _, lost := range []int{16, 5} {
		if n := missing(t, laterSidecar(content), content, bytes.NewReader(content[lost:])); n != 1 {
			t.Errorf("without %d bytes, %d blocks are missed", lost, n)
		}
	}
}

func TestBadSidecarsAreRefusedByCause(t *testing.T) {
	good := string(laterSidecar(noise(1, 100)))
	for _, c := range []struct{ from, to, cause string }{
		{"zsync", "rsync", "not a zsync sidecar"},
		{good[20:], "", "cut short"},
		{"New: 1\n", strings.Repeat("New: 1\n", 10_000), "longer than the limit"},
		{"Blocksize: 16", "Blocksize: 17", "Blocksize: 17"},
		{"Blocksize: 16", "Blocksize: 1073741824", "Blocksize"},
		{"Blocksize: 16\n", "", "lacks Blocksize"},
		{"Length: 100", "Length: -5", "Length"},
		{"Length: 100", "Length: 9223372036854775807", "limit of 8388608 blocks"},
		{"Length: 100", "Length: 200", "140 bytes of checksums"},
		{"New: 1", "Hash-Lengths: 3,2,4", "Hash-Lengths"},
		{"New: 1", "Hash-Lengths: 2,2,17", "17 bytes"},
		{"MD5", "CRC", "CRC"},
		{"SHA-256:", "SHA-256:0", "File-Hash"},
		{"SHA-256:", "BLAKE3:", "no hash of the whole file"},
		{"New: 1", "Z-Map2: 4", "gzip mode"},
	} {
		if s, err := Parse([]byte(strings.Replace(good, c.from, c.to, 1))); s != nil || err == nil || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("%.30q: got %v, want %q", c.to, err, c.cause)
		}
	}
}

// Locating makes no request.
func TestURLsLeaveTheMirrorOnlyOverHTTP(t *testing.T) {
	const remote, local = "http://user:secret@127.0.0.1:1/pub/", "/srv/pub"
	for _, c := range []struct {
		mirror, url, want string
		own               bool
	}{
		{remote, "app%202.img", "http://127.0.0.1:1/pub/app%202.img", true},
		{remote, "../private/a", "http://127.0.0.1:1/private/a", false},
		{remote, "/pub/a", "http://127.0.0.1:1/pub/a", false},
		{remote, "//127.0.0.1:2/a", "http://127.0.0.1:2/a", false},
		{remote, "file:///srv/a", "", false},
		{local, "sub/a", "/srv/pub/sub/a", true},
		{local, "../a", "", false},
		{local, "/srv/a", "", false},
	} {
		client, err := fetch.New([]string{c.mirror}, fetch.Options{})
		testenv.Check(t, err)
		there, name, err := (&Sidecar{URLs: []string{c.url}}).Locate(client, "file")
		if (err != nil) != (c.want == "") || err == nil && (there.URL(name) != c.want || (there == client) != c.own) {
			t.Errorf("%+v gives %v, %q, %v", c, there, name, err)
		}
	}
}

func FuzzParseAndSearch(f *testing.F) {
	old := noise(1, 100)
	f.Add(laterSidecar(old))
	f.Add([]byte("zsync: 0.6.2\nBlocksize: 16\nLength: 33\nHash-Lengths: 2,1,1\nSHA-1: " + strings.Repeat("0", 40) + "\n\nabcdef"))
	f.Fuzz(func(t *testing.T, data []byte) {
		s, err := Parse(data)
		if err != nil || s.BlockSize > 4096 {
			return
		}
		testenv.Check(t, rolling.NewHintFinder(&s.Hints).Search(t.Context(), bytes.NewReader(old), func(block int, data []byte) error {
			if len(data) == 0 || int64(block*s.BlockSize+len(data)) > s.Length {
				t.Errorf("block %d has %d bytes", block, len(data))
			}
			return nil
		}))
	})
}
