package singleimage

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

const imageName = "a-1.sqfs"

var content = func() []byte {
	data := make([]byte, 256<<10)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}()

// newSource serves an image with some of "sha512sum.txt", "SHA256SUMS", "dump" and "zsync" beside it.
func newSource(t *testing.T, beside ...string) (*format.Source, *mirror.Server) {
	server := mirror.New(t, t.TempDir())
	path := filepath.Join(server.Dir, imageName)
	testenv.WriteFile(t, path, content)
	for _, name := range beside {
		switch name {
		case "sha512sum.txt":
			testenv.WriteFile(t, filepath.Join(server.Dir, name), fmt.Appendf(nil, "%x  %s\n", sha512.Sum512(content), imageName))
		case "SHA256SUMS":
			testenv.WriteFile(t, filepath.Join(server.Dir, name), fmt.Appendf(nil, "%x  %s\n", sha256.Sum256(content), imageName))
		case "dump":
			dump, err := slicedump.NewDump(imageName, 4096, bytes.NewReader(content))
			testenv.Check(t, err)
			testenv.Check(t, os.MkdirAll(filepath.Join(server.Dir, filepath.Dir(slicedump.DumpName(imageName))), 0o755))
			testenv.WriteFile(t, filepath.Join(server.Dir, slicedump.DumpName(imageName)), dump.Encode())
		case "zsync":
			testenv.Run(t, "zsyncmake", "-u", imageName, "-o", path+".zsync", path)
		}
	}
	client, err := fetch.New([]string{server.URL}, fetch.Options{})
	testenv.Check(t, err)
	t.Cleanup(client.Close)
	return &format.Source{Mirror: client, File: imageName, Log: slog.New(slog.DiscardHandler)}, server
}

func inUse(src *format.Source, name string) {
	src.State = cache.State{Current: "key", Generations: []cache.Generation{{Key: "key", Format: name, File: imageName}}}
}

// detect asks the two formats in the syncer's order.
func detect(t *testing.T, src *format.Source) (name string, head format.Head, err error) {
	formats := []format.Format{Slicesync{}, Checksums{}}
	if current(src).Format == checksumsName {
		formats = []format.Format{Checksums{}, Slicesync{}}
	}
	for _, f := range formats {
		var index format.Index
		if index, err = f.ReadIndex(t.Context(), src); err == nil {
			return f.Describe().Name, index.Head(), nil
		} else if !errors.Is(err, format.ErrAbsent) {
			break
		}
	}
	return "", head, err
}

func TestImageIsKnownByTheBestThatTheMirrorHas(t *testing.T) {
	by512, by256, by1 := fmt.Sprintf("%x", sha512.Sum512(content)), fmt.Sprintf("%x", sha256.Sum256(content)), fmt.Sprintf("%x", sha1.Sum(content))
	for _, c := range []struct{ beside, inUse, format, id string }{
		{"sha512sum.txt SHA256SUMS dump", "", slicesyncName, by512},
		{"sha512sum.txt SHA256SUMS", checksumsName, checksumsName, by256},
		{"sha512sum.txt", checksumsName, slicesyncName, by512},
		{"SHA256SUMS dump", "", checksumsName, by256},
		{"SHA256SUMS", slicesyncName, slicesyncName, by256},
		{"dump", "", slicesyncName, by1},
	} {
		src, _ := newSource(t, strings.Fields(c.beside)...)
		inUse(src, c.inUse)
		if name, head, err := detect(t, src); err != nil || name != c.format || head.ID != c.id || head.Name != "a-1" || head.Version != c.id[:12] {
			t.Errorf("%+v: %s, %+v, %v", c, name, head, err)
		}
	}
}

func TestImageThatLosesItsListIsNotFollowedUnchecked(t *testing.T) {
	src, _ := newSource(t)
	inUse(src, checksumsName)
	if _, _, err := detect(t, src); err == nil || !strings.Contains(err.Error(), "no checksum list names") {
		t.Error(err)
	}
}

func TestDirectoryIsFollowedByPatternOrByItsOnlyImage(t *testing.T) {
	src, server := newSource(t, "SHA256SUMS")
	src.File = ""
	if _, head, err := detect(t, src); err != nil || !head.Unversioned {
		t.Errorf("%+v, %v", head, err)
	}
	list := filepath.Join(server.Dir, "SHA256SUMS")
	testenv.WriteFile(t, list, fmt.Appendf(testenv.ReadFile(t, list), "%x  a-10.sqfs\n%[1]x  a-9.sqfs\n", sumA))
	if _, _, err := detect(t, src); err == nil || !strings.Contains(err.Error(), "--match 'a-@v.sqfs'") {
		t.Error(err)
	}
	src.Match = "a-@v.sqfs"
	if _, head, err := detect(t, src); err != nil || head.Name != "a" || head.Version != "10" {
		t.Errorf("%+v, %v", head, err)
	}
}

func TestKeyringDemandsASignedList(t *testing.T) {
	keys := t.TempDir()
	testenv.Check(t, pgp.WriteNewKey(keys+"/secret", keys+"/public", "test"))
	keyring, err := pgp.LoadKeyring(keys + "/public")
	testenv.Check(t, err)
	for _, beside := range []string{"", "dump zsync", "sha512sum.txt", "SHA256SUMS"} {
		src, _ := newSource(t, strings.Fields(beside)...)
		src.Keyring = keyring
		_, _, followErr := detect(t, src)
		if _, getErr := Get(t.Context(), src, t.TempDir(), nil); getErr == nil || followErr == nil || getErr.Error() != followErr.Error() {
			t.Errorf("%q: following gives %v, and getting %v", beside, followErr, getErr)
		}
	}
}

func TestGetReusesWhatTheMirrorsHashesFind(t *testing.T) {
	for beside, reuses := range map[string]bool{"dump": true, "zsync": true, "SHA256SUMS zsync": true, "sha512sum.txt dump": true, "SHA256SUMS": false, "": false} {
		src, server := newSource(t, strings.Fields(beside)...)
		dir := t.TempDir()
		path := filepath.Join(dir, imageName)
		testenv.WriteFile(t, path, append([]byte("moved"), content[:len(content)-5000]...))
		transfer, err := Get(t.Context(), src, dir, nil)
		if err != nil || transfer.Path != path || transfer.Size != int64(len(content)) || !bytes.Equal(testenv.ReadFile(t, path), content) {
			t.Errorf("%q: %+v, %v", beside, transfer, err)
		}
		if sent := server.Bytes(imageName); reuses != (sent < int64(len(content)/4)) {
			t.Errorf("%q: %d bytes were sent", beside, sent)
		}
		if entries, _ := os.ReadDir(dir); len(entries) != 1 {
			t.Errorf("%q leaves %v", beside, entries)
		}
	}
}

func TestGetKeepsTheOldFileWhenTheNewOneFailsItsHash(t *testing.T) {
	for _, beside := range []string{"dump", "zsync", "SHA256SUMS", "sha512sum.txt"} {
		src, server := newSource(t, beside)
		testenv.WriteFile(t, filepath.Join(server.Dir, imageName), bytes.ToUpper(content)[:len(content)])
		path := filepath.Join(t.TempDir(), "old")
		testenv.WriteFile(t, path, []byte("old"))
		if _, err := Get(t.Context(), src, path, nil); !slicedump.IsMismatch(err) || string(testenv.ReadFile(t, path)) != "old" {
			t.Errorf("%s: %v", beside, err)
		}
	}
}

func TestListedImageCanBeDownloadedForARepair(t *testing.T) {
	src, _ := newSource(t, "SHA256SUMS")
	index, err := Checksums{}.ReadIndex(t.Context(), src)
	testenv.Check(t, err)
	files, err := index.(*listIndex).Files(t.Context(), &format.CopyJob{Client: src.Mirror})
	testenv.Check(t, err)
	out, err := os.Create(filepath.Join(t.TempDir(), "copy"))
	testenv.Check(t, err)
	defer out.Close()
	if err := src.Mirror.Download(t.Context(), imageName, out, files[0].Expect); err != nil {
		t.Errorf("a list states no size, and the limit is %d bytes: %v", files[0].MaxSize, err)
	}
}
