package slicedump

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
)

const abcDump = `Version: 1
Filename: abc
Slice: 4096
Slice Hashing: adler32+md5
Length: 3
Ak0BJ5ABUJg80k+w1pY/fSjhf3I=
sha1: a9993e364706816aba3e25717850c26c9cd0d89d
`

func TestVectorsAreReadAndReproduced(t *testing.T) {
	inputs := testenv.Unpack(t, testenv.Vectors(t, "slicesync", "inputs.tar.gz"))
	vectors, _ := filepath.Glob(testenv.Vectors(t, "slicesync", "dumps") + "/*/*")
	if len(vectors) == 0 {
		t.Fatal("no vectors")
	}
	for _, vector := range vectors {
		want := testenv.ReadFile(t, vector)
		name := strings.TrimSuffix(filepath.Base(vector), dumpSuffix)
		slice, _ := strconv.Atoi(filepath.Base(filepath.Dir(vector)))
		made, err := NewDump(name, slice, bytes.NewReader(testenv.ReadFile(t, filepath.Join(inputs, name))))
		testenv.Check(t, err)
		if !bytes.Equal(made.Encode(), want) {
			t.Errorf("%s: wrote\n%s", vector, made.Encode())
		}
		read, err := ParseDump(want)
		if err != nil || read.SHA1 != made.SHA1 || !bytes.Equal(read.Encode(), want) {
			t.Errorf("%s: read %+v, %v", vector, read, err)
		}
	}
}

func TestDumpsAsPeopleSaveThem(t *testing.T) {
	want, err := ParseDump([]byte(abcDump))
	testenv.Check(t, err)
	for _, text := range []string{
		"\xef\xbb\xbf" + strings.ReplaceAll(abcDump, "\n", "\r\n"),
		"\xff\xfe" + strings.Join(strings.Split(abcDump, ""), "\x00") + "\x00",
		strings.TrimSpace(strings.Replace(abcDump, "a9993e", "A9993E", 1)),
		abcDump + "\n\n",
	} {
		if got, err := ParseDump([]byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
}

func TestBadDumpsAreRefusedByCause(t *testing.T) {
	const slice = "Ak0BJ5ABUJg80k+w1pY/fSjhf3I=\n"
	for _, c := range []struct{ from, to, cause string }{
		{abcDump, "", "not a slicesync dump"},
		{abcDump, "<html><body>404", "HTML page"},
		{"Version: 1", "Version: 2", `version "2"`},
		{"Filename: abc\n", "", "line 2: the Filename line is missing"},
		{"4096", "0", "slice size"},
		{"4096", "9999999999", "slice size"},
		{"md5", "md4", "slice hashing"},
		{"Length: 3", "Length: -1", "length"},
		{"Length: 3", "Length: 4000000000000", "ends after 1 of 976562500 slices"},
		{slice, "Error: \x1b[2J\n", `could not read its file: "Error: \x1b[2J"`},
		{slice, "AAAA\n", "no slice hash"},
		{slice, slice + slice, "sha1 line must follow 1 slices"},
		{"d89d\n", "d8", "sha1 line"},
		{"d89d\n", "d89d\njunk", "text follows"},
	} {
		if _, err := ParseDump([]byte(strings.Replace(abcDump, c.from, c.to, 1))); err == nil || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("%q: got %v, want %q", c.to, err, c.cause)
		}
	}
}

func FuzzParseDump(f *testing.F) {
	f.Add([]byte(abcDump))
	f.Fuzz(func(t *testing.T, data []byte) {
		dump, err := ParseDump(data)
		if err != nil {
			return
		}
		testenv.Check(t, dump.Validate())
		dump.Filename = "name"
		if again, err := ParseDump(dump.Encode()); err != nil || !bytes.Equal(again.Encode(), dump.Encode()) {
			t.Errorf("a dump does not survive being written: %v", err)
		}
	})
}

func TestScanReproducesAServedTree(t *testing.T) {
	archive := testenv.Vectors(t, "slicesync", "served", "v2.tar.gz")
	reference, ours := testenv.Unpack(t, archive), testenv.Unpack(t, archive)
	testenv.Check(t, os.RemoveAll(filepath.Join(ours, dumpDir)))
	result, err := (&Scanner{base: ours, slice: 4096}).Scan(t.Context())
	testenv.Check(t, err)
	if len(result.Written) != 6 {
		t.Fatalf("wrote %v", result.Written)
	}
	for _, name := range result.Written {
		// The reference gives a file of one slice no dump.
		if name != "small.txt" && !bytes.Equal(testenv.ReadFile(t, filepath.Join(ours, DumpName(name))), testenv.ReadFile(t, filepath.Join(reference, DumpName(name)))) {
			t.Errorf("the dump of %s differs", name)
		}
	}
}

func TestScanFollowsChanges(t *testing.T) {
	base := t.TempDir()
	file := filepath.Join(base, "sub", "file")
	testenv.WriteFile(t, file, []byte("one"))
	testenv.Check(t, os.Symlink(filepath.Join(testenv.ModuleRoot(t), "go.mod"), filepath.Join(base, "outside")))
	scan := func(scanner *Scanner, written, removed []string) {
		t.Helper()
		result, err := scanner.Scan(t.Context())
		if err != nil || !slices.Equal(result.Written, written) || !slices.Equal(result.Removed, removed) {
			t.Errorf("got %+v, %v", result, err)
		}
	}
	changed := []string{"sub/file"}
	scan(&Scanner{base: base}, changed, nil)
	scan(&Scanner{base: base}, nil, nil)
	scan(&Scanner{base: base, slice: 2}, changed, nil)

	// An older file of equal size is still another file.
	testenv.WriteFile(t, file, []byte("two"))
	testenv.Check(t, os.Chtimes(file, time.Time{}, time.Unix(1e9, 0)))
	scan(&Scanner{base: base}, changed, nil)
	if text := testenv.ReadFile(t, filepath.Join(base, DumpName("sub/file"))); !bytes.Contains(text, []byte("Slice: 2\n")) {
		t.Errorf("the slice size was not kept:\n%s", text)
	}

	testenv.Check(t, os.RemoveAll(filepath.Dir(file)))
	scan(&Scanner{base: base}, nil, changed)
	if left, err := os.ReadDir(filepath.Join(base, dumpDir)); err != nil || len(left) != 0 {
		t.Errorf("left %v, %v", left, err)
	}
}
