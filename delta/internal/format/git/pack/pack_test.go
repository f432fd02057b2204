package pack

import (
	"bytes"
	"compress/zlib"
	"context"
	"crypto/sha1"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gitrepo"
)

func noBases(gitobject.ID, io.Writer) (gitobject.Type, error) { return 0, ErrMissing }

func unpack(data []byte, a gitobject.Algorithm, bases Bases, file File) (*Unpacker, error) {
	u, err := NewUnpacker(context.Background(), bytes.NewReader(data), a, bases, file)
	if err == nil {
		err = u.Finish()
	}
	return u, err
}

func tempFile(t *testing.T) File {
	file, err := os.Create(filepath.Join(t.TempDir(), "spool"))
	testenv.Check(t, err)
	t.Cleanup(func() { file.Close() })
	return file
}

var compressor = zlib.NewWriter(nil)

// entryOf encodes an entry that states the given size. base follows its header.
func entryOf(kind gitobject.Type, size int64, base, data []byte) []byte {
	b := bytes.NewBuffer([]byte{byte(kind)<<4 | byte(size&15)})
	if size > 15 {
		b.Bytes()[0] |= 0x80
		b.Write(binary.AppendUvarint(nil, uint64(size>>4)))
	}
	b.Write(base)
	compressor.Reset(b)
	_, _ = compressor.Write(data)
	_ = compressor.Close()
	return b.Bytes()
}

func blob(text string) []byte {
	return entryOf(gitobject.BlobType, int64(len(text)), nil, []byte(text))
}

func idOf(text string) gitobject.ID {
	id, _ := gitobject.Object{Type: gitobject.BlobType, Data: []byte(text)}.ID(gitobject.SHA1)
	return id
}

// deltaOf encodes a delta from the blob base to a result of the given size.
func deltaOf(base string, size int64, instructions string) []byte {
	data := append(binary.AppendUvarint(binary.AppendUvarint(nil, uint64(len(base))), uint64(size)), instructions...)
	id := idOf(base)
	return entryOf(refDelta, int64(len(data)), id.Sum[:sha1.Size], data)
}

func packOf(entries ...[]byte) []byte {
	b := append(binary.BigEndian.AppendUint32([]byte("PACK\x00\x00\x00\x02"), uint32(len(entries))), slices.Concat(entries...)...)
	sum := sha1.Sum(b)
	return append(b, sum[:]...)
}

func TestPacksOfGit(t *testing.T) {
	for _, algorithm := range []gitobject.Algorithm{gitobject.SHA1, gitobject.SHA256} {
		repo := gitrepo.New(t, "--object-format="+algorithm.String())
		var text strings.Builder
		for i := range 250_000 {
			fmt.Fprintln(&text, "line", i)
		}
		for i := range 3 {
			repo.Commit(map[string]string{"large": fmt.Sprint(i, text.String(), i), "dir/small": text.String()[:999+i], "empty": ""})
		}
		cat := func(id gitobject.ID) (gitobject.Type, string) {
			header, content, _ := strings.Cut(repo.Pipe([]byte(id.String()), "cat-file", "--batch"), "\n")
			return gitobject.Type(slices.Index([]string{"", "commit", "tree", "blob"}, strings.Fields(header)[1])), content
		}
		for _, c := range []struct{ revisions, option string }{{"HEAD", "--delta-base-offset"}, {"HEAD", "-q"}, {"HEAD\n^HEAD~1", "--thin"}} {
			name := filepath.Join(t.TempDir(), "pack")
			testenv.Run(t, "sh", "-c", `echo "$1" | git -C "$2" pack-objects --revs --stdout "$3" >"$0"`, name, c.revisions, repo.Dir, c.option)
			borrowed := 0
			u, err := unpack(testenv.ReadFile(t, name), algorithm, func(id gitobject.ID, w io.Writer) (gitobject.Type, error) {
				kind, content := cat(id)
				borrowed++
				_, err := io.WriteString(w, content)
				return kind, err
			}, tempFile(t))
			testenv.Check(t, err)
			if (borrowed > 0) != (c.option == "--thin") || u.expanded == 0 || u.spool.flushed == 0 {
				t.Errorf("%v %v: %d bases were borrowed, deltas made %d bytes, and %d reached the file", algorithm, c, borrowed, u.expanded, u.spool.flushed)
			}
			for line := range strings.Lines(repo.Pipe([]byte(c.revisions+"\n"), "rev-list", "--objects", "--stdin")) {
				id, err := gitobject.ParseID(strings.Fields(line)[0])
				testenv.Check(t, err)
				kind, content, _ := u.Open(id)
				got, _ := io.ReadAll(content)
				if wantKind, want := cat(id); kind != wantKind || string(got) != want {
					t.Errorf("%v %v: object %s has type %d and %d bytes, want a %v of %d", algorithm, c, id, kind, len(got), wantKind, len(want))
				}
			}
		}
	}
}

// lateBase has a delta before its base, and one on that delta by its offset.
func lateBase() []byte {
	first, onFirst := deltaOf("abc", 4, "\x90\x03\x01d"), "\x04\x05\x90\x04\x01e"
	return packOf(first, entryOf(offsetDelta, int64(len(onFirst)), []byte{byte(len(first))}, []byte(onFirst)), blob("abc"))
}

func TestDeltasWaitForALateBase(t *testing.T) {
	u, err := unpack(lateBase(), gitobject.SHA1, noBases, nil)
	testenv.Check(t, err)
	if _, _, found := u.Open(idOf("abcde")); !found {
		t.Error("the last of the chain was not made")
	}
}

func TestBadPacksAreRefused(t *testing.T) {
	good := packOf(blob("abc"))
	edited := func(at int, b byte) []byte { return slices.Concat(good[:at], []byte{b}, good[at+1:]) }
	chain := [][]byte{blob("0")}
	for i := range maxChain + 1 {
		next := fmt.Sprint(i + 1)
		chain = append(chain, deltaOf(fmt.Sprint(i), int64(len(next)), string(rune(len(next)))+next))
	}
	zeros := string(make([]byte, 1<<16))
	for want, data := range map[string][]byte{
		"starts with":               edited(7, 9),
		"more than 5000000 objects": edited(8, 0xff),
		"is damaged":                edited(len(good)-21, ^good[len(good)-21]),
		"its checksum":              edited(len(good)-1, ^good[len(good)-1]),
		"does not end with":         append(slices.Clone(good), 0),
		"ends early":                good[:len(good)-22],
		"unknown type 5":            packOf(entryOf(5, 1, nil, []byte("a"))),
		"bytes or more":             packOf(entryOf(gitobject.BlobType, 1<<50, nil, []byte("a"))),
		"size of 999999999999":      packOf(entryOf(gitobject.BlobType, 999_999_999_999, nil, []byte("a"))),
		"size of 1 bytes":           packOf(entryOf(gitobject.BlobType, 1, nil, []byte(zeros))),
		"before the pack":           packOf(entryOf(offsetDelta, 1, bytes.Repeat([]byte{0xff}, 30), []byte("a"))),
		"of an earlier object":      packOf(entryOf(offsetDelta, 1, []byte{0}, []byte("a"))),
		"base of a delta, is":       packOf(deltaOf("a", 1, "\x01b"), deltaOf("b", 1, "\x01a")),
		"longer than 4095":          packOf(chain...),
		"expand to more than":       packOf(blob(zeros), deltaOf(zeros, 1<<36, strings.Repeat("\x80", 1<<20))),
	} {
		if _, err := unpack(data, gitobject.SHA1, noBases, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	for _, instructions := range []string{"", "\x00", "\x01", "\x01a", "\x03abc", "\x91\x02\x02", "\x90", "\x80", "\x02ab\x01c"} {
		if _, err := unpack(packOf(blob("abc"), deltaOf("abc", 2, instructions)), gitobject.SHA1, noBases, nil); !errors.Is(err, errBadDelta) {
			t.Errorf("the delta %q gave %v", instructions, err)
		}
	}
}

func TestFailureOfTheSourceIsNoFaultOfThePack(t *testing.T) {
	data, broken := lateBase(), errors.New("the line broke")
	for cut := range len(data) + 1 {
		u, err := NewUnpacker(t.Context(), io.MultiReader(bytes.NewReader(data[:cut]), iotest.ErrReader(broken)), gitobject.SHA1, noBases, nil)
		if err == nil {
			err = u.Finish()
		}
		if !errors.Is(err, broken) {
			t.Errorf("cut at %d: %v", cut, err)
		}
	}
}

func FuzzUnpack(f *testing.F) {
	f.Add(lateBase())
	f.Fuzz(func(t *testing.T, data []byte) {
		u, _ := unpack(data, gitobject.SHA1, noBases, nil)
		if u == nil {
			return
		}
		for id, s := range u.objects {
			content, err := io.ReadAll(u.section(s))
			if got, _ := (gitobject.Object{Type: s.kind, Data: content}).ID(gitobject.SHA1); err != nil || got != id {
				t.Fatalf("object %s has the content of %s: %v", id, got, err)
			}
		}
	})
}

// FuzzDelta reaches the instructions, which zlib's checksum hides from FuzzUnpack.
func FuzzDelta(f *testing.F) {
	f.Add("abc", uint16(4), "\x90\x03\x01d")
	f.Fuzz(func(t *testing.T, base string, size uint16, instructions string) {
		u, err := unpack(packOf(blob(base), deltaOf(base, int64(size), instructions)), gitobject.SHA1, noBases, nil)
		if err == nil && u.expanded != int64(size) || err != nil && !errors.Is(err, errBadDelta) {
			t.Fatalf("made %d bytes of %d: %v", u.expanded, size, err)
		}
	})
}
