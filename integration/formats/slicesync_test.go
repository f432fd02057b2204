package formats

import (
	"bufio"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestGetFetchesOnlyTheSlicesThatAFileLacks(t *testing.T) {
	t.Parallel()
	const slice = 4096
	old := Incompressible(1, 6*slice)
	// The base of the dumps lies below the server's root.
	server := mirror.New(t, WriteTree(t, Files{
		"pub/edit.bin": old[:slice] + "edit" + old[slice+4:], "pub/sub/deep/shift.bin": Incompressible(2, slice) + old,
		"pub/sub/grow.bin": old + Incompressible(3, 2*slice+1), "pub/shrink.bin": old[:4*slice], "pub/small.txt": "new",
	}))
	Deltafs(t, "dump", server.Dir+"/pub", "--slice", "4096")
	for name, missing := range map[string]int64{"edit.bin": 1, "sub/deep/shift.bin": 1, "sub/grow.bin": 3, "shrink.bin": 0, "small.txt": 1} {
		local := WriteTree(t, Files{"file": old})
		server.Reset()
		Deltafs(t, "get", "--no-verify", server.URL+"/pub/"+name, local+"/file")
		ExpectSameFile(t, local+"/file", server.Dir+"/pub/"+name)
		if left, _ := os.ReadDir(local); len(left) > 1 || (server.Bytes(filepath.Base(name))+slice-1)/slice != missing {
			t.Errorf("%s: %d bytes were sent for %d slices, and %v are left", name, server.Bytes(filepath.Base(name)), missing, left)
		}
	}
	if text := Deltafs(t, "inspect", server.Dir+"/pub/.slicesync/edit.bin.slicesync").Stdout; !strings.Contains(text, "6 of 4096 bytes") {
		t.Errorf("inspect says:\n%s", text)
	}
}

func TestGetAfterAnInsertionNearTheStart(t *testing.T) {
	t.Parallel()
	const name = "a b#é+.bin"
	old, dir := Incompressible(1, 4<<20), t.TempDir()
	server := mirror.New(t, WriteTree(t, Files{name: old[:1000] + Incompressible(2, 50_000) + old[1000:], "empty": ""}))
	testenv.WriteFile(t, dir+"/old", []byte(old))
	Deltafs(t, "dump", server.Dir, "--slice", "8KiB")
	Deltafs(t, "get", "--no-verify", server.URL+"/a%20b%23é+.bin", dir, "--alike", dir+"/old")
	ExpectSameFile(t, dir+"/"+name, server.Dir+"/"+name)
	if sent := server.Bytes(name); sent > 50_000+2*8192 {
		t.Errorf("an insertion of 50,000 bytes cost %d", sent)
	}
	Deltafs(t, "get", "--no-verify", server.URL+"/empty", dir+"/old")
	ExpectSameFile(t, dir+"/old", server.Dir+"/empty")
}

func TestGetMeetsAFileThatIsOutOfStepWithItsDump(t *testing.T) {
	t.Parallel()
	server := mirror.New(t, WriteTree(t, Files{"file": Incompressible(1, 50_000)}))
	Deltafs(t, "dump", server.Dir, "--slice", "4096")
	testenv.WriteFile(t, server.Dir+"/file", []byte(Incompressible(2, 50_000)))
	local := WriteTree(t, Files{"file": "mine"}) + "/file"
	Fails(t, "out of step with its dump", "get", "--no-verify", server.URL+"/file", local)
	if string(testenv.ReadFile(t, local)) != "mine" {
		t.Fatal("a failure changed the file")
	}
	// The publisher catches up while the client is at work.
	server.Set(mirror.Faults{Match: "file", Times: 1, Before: func(mirror.Request) { _ = exec.Command(Binary, "dump", server.Dir).Run() }})
	Deltafs(t, "get", "--no-verify", server.URL+"/file", local)
	ExpectSameFile(t, local, server.Dir+"/file")
}

func TestGetWithoutASignatureStillChecksAListedHash(t *testing.T) {
	t.Parallel()
	for list, sum := range map[string]string{
		"sha512sum.txt": fmt.Sprintf("%x", sha512.Sum512([]byte("good"))), "SHA256SUMS": fmt.Sprintf("%x", sha256.Sum256([]byte("good"))),
	} {
		server := mirror.New(t, WriteTree(t, Files{"file": "torn", list: sum + "  file\n"}))
		local := t.TempDir() + "/file"
		Fails(t, "hash", "get", "--no-verify", server.URL+"/file", local)
		testenv.WriteFile(t, server.Dir+"/file", []byte("good"))
		Deltafs(t, "get", "--no-verify", server.URL+"/file", local)
		ExpectSameFile(t, local, server.Dir+"/file")
	}
}

func TestServeKeepsDumpsCurrent(t *testing.T) {
	t.Parallel()
	dir, content := WriteTree(t, Files{"sub/file": "old"}), Incompressible(1, 50_000)
	server := Command(t, Binary, "serve", dir, "--dumps", "--slice", "4096", "--listen", "127.0.0.1:0")
	out, err := server.StdoutPipe()
	testenv.Check(t, errors.Join(err, server.Start()))
	line, err := bufio.NewReader(out).ReadString('\n')
	testenv.Check(t, err)
	url := strings.TrimSpace(line[strings.Index(line, "http://"):])

	// The reference client gives up unless this succeeds.
	answer, err := http.Head(url + ".slicesync/")
	testenv.Check(t, err)
	if _ = answer.Body.Close(); answer.StatusCode != http.StatusOK {
		t.Errorf("the directory of dumps gives %s", answer.Status)
	}
	testenv.WriteFile(t, dir+"/sub/file", []byte(content+"new"))
	local := WriteTree(t, Files{"file": content}) + "/file"
	testenv.Eventually(t, "a fresh dump", func() bool {
		return strings.Contains(Try(t, "get", "--no-verify", url+"sub/file", local).Stdout, "49 kB reused")
	})
	ExpectSameFile(t, local, dir+"/sub/file")
	testenv.Check(t, errors.Join(server.Process.Signal(os.Interrupt), server.Wait()))
}

func TestImageWithOnlyADumpBesideItMountsAndUpdates(t *testing.T) {
	t.Parallel()
	server, tree := mirror.New(t, t.TempDir()), Blobs(1)
	offer := func() {
		PutFile(t, server.Dir, "tree.sqfs", Mksquashfs(t, WriteTree(t, tree)))
		testenv.Check(t, os.RemoveAll(server.Dir+"/.slicesync"))
		Deltafs(t, "dump", server.Dir, "--slice", "4096")
		server.Reset()
	}
	offer()
	m := MountSource(t, server.URL+"/tree.sqfs", "--no-verify")
	tree["new"] = "new"
	offer()
	if report := m.Sync(); server.Bytes("tree.sqfs") > 5*4096 || m.Sync().Changed {
		t.Errorf("%+v after %d bytes", report, server.Bytes("tree.sqfs"))
	}
	m.ExpectBlobs(tree, "a", "new")
}

func TestImageUpdateAfterAnInsertionNearTheStart(t *testing.T) {
	t.Parallel()
	key := gnupg.NewKey(t)
	for _, format := range []string{"slicesync", "squashdelta"} {
		tree, flags := Blobs(1), []string{"--format", format, "--sign-key", key.SecretFile(), "--name", "my-repo"}
		server := ImageMirror(t, Mksquashfs(t, WriteTree(t, tree)), flags...)
		m := MountSource(t, server.URL, "--keyring", key.Keyring)
		tree["0"] = Incompressible(99, 140_000)
		PublishImage(t, server, Mksquashfs(t, WriteTree(t, tree)), "2", flags...)
		server.Set(mirror.Faults{Match: "*.sqdelta", Status: http.StatusNotFound})
		server.Reset()
		report := m.Sync()
		if sent := server.Bytes("*.sqfs"); report.Route != "slicesync" || report.Version != "2" || sent > 140_000+6*4096 {
			t.Errorf("%s: %+v after %d bytes", format, report, sent)
		}
		if got := string(m.Status().Format); got != format {
			t.Errorf("%s is taken for %s", format, got)
		}
		ExpectSameContent(t, m.Dir, WriteTree(t, tree))
	}
}

func TestDumpThatDiffersFromTheSignedOneIsRefused(t *testing.T) {
	t.Parallel()
	key := gnupg.NewKey(t)
	server := ImageMirror(t, WriteTree(t, Blobs(1)), "--format", "slicesync", "--sign-key", key.SecretFile())
	if MountSource(t, server.URL+"/repo.sqfs", "--lazy", "--keyring", key.Keyring).Status().Complete {
		t.Error("a signed dump does not make the mount lazy")
	}
	if text := Deltafs(t, "dump", server.Dir, "--slice", "1000").Stdout; strings.Contains(text, "repo.sqfs\n") {
		t.Errorf("the publisher's dump was replaced:\n%s", text)
	}
	testenv.Check(t, os.Rename(Mksquashfs(t, WriteTree(t, Blobs(2))), server.Dir+"/repo.sqfs"))
	testenv.Check(t, os.RemoveAll(server.Dir+"/.slicesync"))
	Fails(t, "publish it again", "dump", server.Dir)
	testenv.Check(t, os.Rename(server.Dir+"/sha512sum.txt", server.Dir+"/.index"))
	Deltafs(t, "dump", server.Dir)
	testenv.Check(t, os.Rename(server.Dir+"/.index", server.Dir+"/sha512sum.txt"))
	Fails(t, "wrong hash", NewMount(t, server.URL+"/repo.sqfs", "--lazy", "--keyring", key.Keyring).Args()...)
	Fails(t, "repo.sqfs", "get", server.URL+"/repo.sqfs", t.TempDir(), "--keyring", key.Keyring)
}

func TestImageReplacedInPlaceNeverReachesTheOldSnapshot(t *testing.T) {
	t.Parallel()
	for _, withDump := range []bool{true, false} {
		server := mirror.New(t, t.TempDir())
		replace := func(tree Files, age int64) {
			testenv.Check(t, os.Rename(Mksquashfs(t, WriteTree(t, tree)), server.Dir+"/tree.sqfs"))
			testenv.Check(t, os.Chtimes(server.Dir+"/tree.sqfs", time.Time{}, time.Unix(FixedTime-age, 0)))
			if withDump {
				Deltafs(t, "dump", server.Dir, "--slice", "4096")
			}
		}
		replace(Blobs(1), 100)
		m := MountSource(t, server.URL+"/tree.sqfs", "--lazy", "--no-verify")
		before := m.Status().Version
		held, err := os.Open(m.Path("c"))
		testenv.Check(t, err)
		replace(Blobs(2), 0)
		if n, err := held.Read(make([]byte, 100)); !errors.Is(err, syscall.EIO) {
			t.Errorf("the old file gave %d bytes, %v", n, err)
		}
		testenv.Eventually(t, "the miss to start a sync", func() bool { return m.Status().Version != before })
		m.ExpectBlobs(Blobs(2), "c")
		if n, err := held.Read(make([]byte, 100)); !errors.Is(err, syscall.EIO) {
			t.Errorf("after the switch the old file gave %d bytes, %v", n, err)
		}
		testenv.Check(t, held.Close())
	}
}

func TestLocalImageIsReadInPlaceAndFollowed(t *testing.T) {
	t.Parallel()
	image := Mksquashfs(t, WriteTree(t, Blobs(1)))
	m := MountSource(t, image)
	m.ExpectBlobs(Blobs(1), "a")
	if info, err := os.Lstat(m.StoredImage()); err != nil || info.Mode().IsRegular() {
		t.Errorf("the image was copied, or %v", err)
	}
	testenv.Check(t, os.Rename(Mksquashfs(t, WriteTree(t, Blobs(2))), image))
	m.ExpectBlobs(Blobs(1), "b")
	m.Sync()
	m.ExpectBlobs(Blobs(2), "a")

	m.Unmount()
	testenv.Check(t, os.Rename(Mksquashfs(t, WriteTree(t, Blobs(3))), image))
	m.Start()
	m.ExpectBlobs(Blobs(3), "a")
	Fails(t, "not a SquashFS image", NewMount(t, WriteTree(t, Blobs(1))+"/a").Args()...)
}

func TestISOMountsLazily(t *testing.T) {
	t.Parallel()
	content := Blobs(1)
	content["dir/.gitignore"], content["link"] = "*.o\n", SymlinkTo+"dir/d"
	tree, iso := WriteTree(t, content), t.TempDir()+"/disc.iso"
	testenv.Run(t, "xorriso", "-outdev", iso, "-map", tree, "/")
	server := ImageMirror(t, iso, "--format", "slicesync")
	ExpectSameFile(t, server.Dir+"/repo.iso", iso)
	m := MountSource(t, server.URL+"/repo.iso", "--lazy", "--no-verify")
	m.ExpectBlobs(content, "dir/.gitignore")
	if sent := server.Bytes("repo.iso"); sent > 64<<10 {
		t.Errorf("one small file cost %d bytes", sent)
	}
	ExpectSameContent(t, m.Dir, tree)
	ExpectSameContent(t, MountSource(t, iso).Dir, tree)
	if text := Deltafs(t, "inspect", iso).Stdout; !strings.Contains(text, "Inodes:  10\n") {
		t.Errorf("inspect says:\n%s", text)
	}
}

func TestImageOfAnotherKindReplacesTheOldOne(t *testing.T) {
	t.Parallel()
	dir, iso := t.TempDir(), t.TempDir()+"/disc.iso"
	testenv.Run(t, "xorriso", "-outdev", iso, "-map", WriteTree(t, Files{"version": "2"}), "/")
	PublishTree(t, WriteTree(t, Files{"version": "1"}), dir, 1, "--format", "slicesync", "--name", "my-site")
	PublishTree(t, iso, dir, 2, "--name", "my-site")
	if left, _ := filepath.Glob(dir + "/my-site.sqfs*"); len(left) > 0 || MountSource(t, dir).Read("version") != "2" {
		t.Errorf("the old image is mounted, or has left %q", left)
	}
}
