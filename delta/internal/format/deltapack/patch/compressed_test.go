package patch

import (
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os/exec"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/compress/native"
	"github.com/deltafs/deltafs/internal/testenv"
)

// prose compresses to about a third.
func prose(seed uint64, size int) string {
	random := rand.New(rand.NewPCG(seed, 0))
	var text []byte
	for len(text) < size {
		text = fmt.Appendf(text, "%x ", uint32(random.IntN(1+random.IntN(2000)))*2654435761)
	}
	return string(text)
}

// through returns a function that passes a text through a shell command, which needs the tool.
func through(t *testing.T, tool, command string) func(string) string {
	return func(text string) string {
		testenv.Tool(t, tool)
		cmd := exec.Command("sh", "-ec", command)
		cmd.Stdin, cmd.Dir = strings.NewReader(text), t.TempDir()
		out, err := cmd.Output()
		testenv.Check(t, err)
		return string(out)
	}
}

func gzipByGo(t *testing.T, level int) func(string) string {
	return func(text string) string {
		var out bytes.Buffer
		w, err := gzip.NewWriterLevel(&out, level)
		testenv.Check(t, err)
		_, err = io.WriteString(w, text)
		testenv.Check(t, errors.Join(err, w.Close()))
		return out.String()
	}
}

func TestCompressedFilesAreComparedByTheirContent(t *testing.T) {
	const pythonZip = `python3 -Sc 'import sys, zipfile
text = sys.stdin.read()
with zipfile.ZipFile("f", "w") as z:
    for i, member in enumerate(text.split("|")): z.writestr(zipfile.ZipInfo(str(i)), member, zipfile.ZIP_DEFLATED)'; cat f`
	var members []string
	for i := range 20 {
		members = append(members, prose(uint64(i), 20_000))
	}
	text := strings.Join(members, "|")
	edited := "edit" + strings.Replace(text, "|", "|edit", 3)
	gnu := through(t, "gzip", "gzip -9")
	for name, c := range map[string]struct {
		compress func(string) string
		limit    int
	}{
		"GNU gzip":          {gnu, 300},
		"zip by zlib":       {through(t, "python3", pythonZip), 600},
		"Go, fastest":       {gzipByGo(t, gzip.BestSpeed), 1000},
		"Go, with no model": {gzipByGo(t, gzip.DefaultCompression), 8000},
		"gzip in gzip":      {func(s string) string { return gzipByGo(t, gzip.HuffmanOnly)(gnu(s)) }, 1000},
		"module in xz":      {through(t, "xz", "xz --check=crc32 --lzma2=dict=1MiB"), 300},
		"xz with blocks":    {through(t, "xz", "xz -T2 --block-size=300k --x86 --lzma2=preset=1"), 400},
		"module in zstd":    {through(t, "zstd", "cat >f; zstd -c f"), 300},
		"zstd from a pipe":  {through(t, "zstd", "zstd -9"), 300},
		"kernel in LZ4":     {through(t, "lz4", "printf boot; lz4 -l -9; printf size"), 300},
	} {
		if patch, left := cost(t, files{"f": c.compress(text)}, files{"f": c.compress(edited)}); patch > c.limit || left > 0 {
			t.Errorf("%s: the patch has %d bytes, and leaves %d", name, patch, left)
		}
	}
}

func TestOneMemberOfALargeArchiveCostsLittle(t *testing.T) {
	archive := func(edit string) files {
		var out bytes.Buffer
		w := zip.NewWriter(&out)
		for i := range 100 {
			member, err := w.Create(fmt.Sprint(i))
			testenv.Check(t, err)
			if _, err = io.WriteString(member, prose(uint64(i), 3000)+noise(byte(i), 50_000)); i == 80 {
				_, err = io.WriteString(member, edit)
			}
			testenv.Check(t, err)
		}
		testenv.Check(t, w.Close())
		return files{"a.jar": out.String()}
	}
	u := prepare(t, archive(""), archive("edit"))
	if testenv.Check(t, u.apply(t)); len(u.file) > 1000 || u.left(t) > 0 || u.client.Viewed > 1<<20 {
		t.Errorf("a patch of %d bytes reads %d, and leaves %d", len(u.file), u.client.Viewed, u.left(t))
	}
}

func TestAClientWithoutTheLibraryFetchesOnlyThatFile(t *testing.T) {
	text, xz, gz := prose(1, 100_000), through(t, "xz", "xz -1"), through(t, "gzip", "gzip")
	next := files{"a/f.xz": xz("edit" + text), "b/f.gz": gz("edit" + text)}
	u := prepare(t, files{"a/f.xz": xz(text), "b/f.gz": gz(text)}, next)
	t.Setenv(native.DisableVariable, "1")
	testenv.Check(t, u.apply(t))
	if left := u.left(t) - len(next["a/f.xz"]); left < 0 || left > 500 {
		t.Errorf("%d bytes are left beside the file", left)
	}
}

func TestWhatCannotBeCompressedAgainIsComparedAsItIs(t *testing.T) {
	text, odd := prose(1, 400_000), through(t, "xz", "xz --lzma2=preset=1,nice=13")
	if patch, left := cost(t, files{"f": odd(text)}, files{"f": odd(text + "edit")}); patch > 1000 || left > 0 {
		t.Errorf("the patch has %d bytes, and leaves %d", patch, left)
	}
}

func TestAPatchAsksNoMoreWorkThanClientsAllow(t *testing.T) {
	// Starting liblzma counts as 1 MiB. This allows for 32 starts, where a real small tree has 8,192.
	const count, size = 40, 1<<20 - spareBytes
	old, next, xz := files{}, files{}, through(t, "xz", "xz -6")
	for i := range count {
		text := prose(uint64(i), 2000)
		old[fmt.Sprint(i)], next[fmt.Sprint(i)] = xz(text), xz("edit"+text)
	}
	u := prepare(t, old, next)
	r, c := newReceiver(u.client)
	c.Bytes = size
	if err := Apply(t.Context(), u.file, c, u.from, u.to); !errors.Is(err, errExcessive) {
		t.Fatalf("a patch of all files gives %v", err)
	}
	clear(r.made)
	file, err := Make(t.Context(), u.mirror, u.from, u.to, size, noProgress)
	testenv.Check(t, err)
	testenv.Check(t, Apply(t.Context(), file, c, u.from, u.to))
	if len(r.made) < 30 {
		t.Errorf("the patch makes only %d objects", len(r.made))
	}
}
