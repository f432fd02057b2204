package formats

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/dsynclist"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

const dsyncBlock = 8192

// dsyncMirror serves a tree as version 1 of the repository "repo".
func dsyncMirror(t testing.TB, tree string, flags ...string) *mirror.Server {
	t.Helper()
	return ImageMirror(t, tree, append(flags, "--format", "dsync")...)
}

// replaceMirror makes a server serve a copy of a directory.
func replaceMirror(t testing.TB, server *mirror.Server, dir string) {
	testenv.Check(t, os.RemoveAll(server.Dir))
	testenv.Run(t, "cp", "-a", dir, server.Dir)
	server.Reset()
}

// bothModes runs a test for an eager and for a lazy mount, giving it the flags.
func bothModes(t *testing.T, test func(t *testing.T, flags ...string)) {
	t.Parallel()
	t.Run("eager", func(t *testing.T) { test(t, "--no-verify") })
	t.Run("lazy", func(t *testing.T) { test(t, "--no-verify", "--lazy") })
}

// expectListedTree compares all that a dsync list records of a tree.
func expectListedTree(t testing.TB, got, want string, ignore ...string) {
	t.Helper()
	ignore = append(ignore, "dsync.list")
	a, b := DescribeTree(t, got, DescribeFully, ignore), DescribeTree(t, want, DescribeFully, ignore)
	a["."] = b["."] // The root's mode is not recorded.
	ExpectSame(t, a, b)
}

func TestDsyncFollowsAnotherPublishersMirror(t *testing.T) {
	bothModes(t, func(t *testing.T, flags ...string) {
		v1, v2 := dsynclist.Mirror(t, 1), dsynclist.Mirror(t, 2)
		server := mirror.New(t, t.TempDir())
		replaceMirror(t, server, v1)
		m := MountSource(t, server.URL, flags...)
		expectListedTree(t, m.Dir, v1)
		ExpectSameContent(t, m.Dir, v1, "dsync.list")
		replaceMirror(t, server, v2)
		m.Sync()
		expectListedTree(t, m.Dir, v2)
		ExpectSameContent(t, m.Dir, v2, "dsync.list")
		if sent := server.Bytes("README", "moved.bin", "mode", "touched"); sent != 0 {
			t.Errorf("unchanged and moved files cost %d bytes", sent)
		}
		if big, log := server.Bytes("big.bin"), server.Bytes("log.bin"); big > 2*dsyncBlock || log > 2*dsyncBlock {
			t.Errorf("an insertion cost %d bytes, and an append %d", big, log)
		}
		if status := m.Status(); status.Format != "dsync" {
			t.Errorf("%+v", status)
		}
	})
}

func TestDsyncMountsEveryStyleOfList(t *testing.T) {
	t.Parallel()
	tree := dsynclist.EveryKind(t)
	server := mirror.New(t, tree)
	dsynclist.Style{AsSpecified: true, MD5: true, Modes: true, Owners: true, BlockSize: 700}.Write(t, tree)
	expectListedTree(t, MountSource(t, server.URL, "--no-verify", "--lazy").Dir, tree)
	Deltafs(t, "inspect", tree+"/dsync.list")
	for _, style := range []dsynclist.Style{{}, {DepthFirst: true, BlockSize: 1024}} {
		// dsync-flist lists the file that it is writing, and gives devices no type.
		testenv.WriteFile(t, tree+"/dsync.list.new", nil)
		style.Write(t, tree)
		testenv.Check(t, os.Remove(tree+"/dsync.list.new"))
		ExpectSameContent(t, MountSource(t, server.URL+"/dsync.list", "--no-verify").Dir, tree, "dsync.list", "null", "pipe")
	}
}

func TestImagePublishedOverADsyncMirrorIsWhatMounts(t *testing.T) {
	t.Parallel()
	old := dsyncMirror(t, WriteTree(t, Files{"a": "one"}))
	server := mirror.New(t, t.TempDir())
	PublishImage(t, server, WriteTree(t, Files{"a": "two"}), "2")
	m := MountSource(t, old.URL, "--no-verify")
	// The first release added the image, and kept the line of the list.
	listLine := strings.ReplaceAll(testenv.Run(t, "sha512sum", old.Dir+"/dsync.list"), old.Dir+"/", "")
	testenv.Run(t, "cp", "-r", server.Dir+"/.", old.Dir)
	PutIndex(t, old.Dir, append(testenv.ReadFile(t, old.Dir+"/sha512sum.txt"), listLine...))
	m.Sync()
	m.ExpectBlobs(Files{"a": "two"}, "a")
}

func TestDsyncKeepsOwnersLinksAndDevicesOnRequest(t *testing.T) {
	t.Parallel()
	tree := dsynclist.EveryKind(t)
	testenv.WriteFile(t, tree+"/keep.tmp", []byte("kept"))
	testenv.WriteFile(t, tree+"/drop.tmp", nil)
	server := dsyncMirror(t, tree, "--accept", "private", "--owners", "--hard-links", "--store-rules", "--include", "keep.tmp", "--exclude", "*.tmp")
	Deltafs(t, "inspect", server.Dir+"/dsync.list", "--check", tree)
	testenv.Check(t, os.Remove(tree+"/drop.tmp"))
	expectListedTree(t, MountSource(t, server.URL, "--no-verify").Dir, tree)
	if out := Deltafs(t, "inspect", server.Dir+"/dsync.list").Stdout; !strings.Contains(out, "FL Exclude N='*.tmp'") {
		t.Errorf("inspect printed\n%s", out)
	}
	testenv.WriteFile(t, tree+"/keep.tmp", []byte("KEPT"))
	if out := Fails(t, "differs", "inspect", server.Dir+"/dsync.list", "--check", tree).Stdout; out != "C keep.tmp\n" {
		t.Errorf("the check printed %q", out)
	}
}

func TestListingALazyDsyncMountFetchesOnlyTheList(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	tree := testenv.Tmpfs(t, 1<<30)
	_, err := gentree.Generate(tree, 1000, 1)
	testenv.Check(t, err)
	Deltafs(t, "publish", tree, tree, "--format", "dsync", "--name", "repo", "--version", "1")
	server := mirror.New(t, tree)
	m := MountSource(t, server.URL, "--lazy", "--no-verify")
	if lines := strings.Count(testenv.Run(t, "ls", "-lR", m.Dir), "\n-"); lines < 1000 {
		t.Errorf("listed %d files", lines)
	}
	if got := server.Names(); !slices.Equal(got, []string{"dsync.list", "sha512sum.txt"}) || m.Status().Complete {
		t.Errorf("fetched %q", got)
	}
	server.Reset()
	if m.Sync(); server.Bytes("dsync.list") > 0 {
		t.Error("a sync with nothing new fetched the list")
	}
}

func TestDsyncInsertionFetchesLittleMoreThanItself(t *testing.T) {
	bothModes(t, func(t *testing.T, flags ...string) {
		big := Incompressible(1, 5<<20)
		server := dsyncMirror(t, WriteTree(t, Files{"big": big}))
		m := MountSource(t, server.URL, flags...)
		m.ExpectBlobs(Files{"big": big}, "big")
		tree := Files{"big": big[:1000] + Incompressible(2, 5000) + big[1000:]}
		PublishDsync(t, server, WriteTree(t, tree), "2")
		report := m.Sync()
		m.ExpectBlobs(tree, "big")
		t.Logf("%d bytes of the file, %d in all", server.Bytes("big"), server.Bytes())
		if sent := server.Bytes("big"); sent > 5000+2*dsyncBlock || report.Reused < 5<<20-3*dsyncBlock {
			t.Errorf("%d bytes were sent; %+v", sent, report)
		}
	})
}

func TestDsyncAssemblesAnImageFromItsAggregates(t *testing.T) {
	bothModes(t, func(t *testing.T, flags ...string) {
		tree := Blobs(1)
		tree["cd.iso"] = Incompressible(99, 2048) + tree["dir/d"] + Incompressible(98, 2048) + tree["dir/e"]
		server := dsyncMirror(t, WriteTree(t, tree), "--aggregate", "cd.iso=dir/*")
		MountSource(t, server.URL, flags...).ExpectBlobs(tree, "dir/d", "dir/e", "cd.iso")
		if sent := server.Bytes("cd.iso"); sent > 4*dsyncBlock {
			t.Errorf("%d bytes of the image were sent", sent)
		}
	})
}

func TestDsyncListIsUpdatedBySlicesync(t *testing.T) {
	t.Parallel()
	tree := Files{}
	for i := range 600 {
		tree[fmt.Sprintf("%04d%s", i, strings.Repeat("x", 200))] = ""
	}
	server := mirror.New(t, t.TempDir())
	var m *Mount
	for version := range 4 {
		tree["0300"] = fmt.Sprint(version)
		PublishDsync(t, server, WriteTree(t, tree), fmt.Sprint(version))
		dump := server.Dir + "/.slicesync/dsync.list.slicesync"
		if version >= 2 {
			// Other publishers leave only the list and its dump.
			testenv.Check(t, os.Remove(server.Dir+"/sha512sum.txt"))
		}
		switch version {
		case 0:
			m = MountSource(t, server.URL, "--no-verify")
			continue
		case 3:
			testenv.WriteFile(t, dump, []byte("damaged"))
		}
		m.Sync()
		m.ExpectBlobs(tree, "0300")
		if sent, size := server.Bytes(), LengthOf(t, server.Dir+"/dsync.list"); version < 3 && sent > size/8 {
			t.Errorf("version %d: %d bytes were sent for a list of %d", version, sent, size)
		}
	}
}

func TestSignedIndexVouchesForADsyncList(t *testing.T) {
	t.Parallel()
	key, old := gnupg.NewKey(t), t.TempDir()
	sign := []string{"--sign-key", key.SecretFile()}
	server := dsyncMirror(t, WriteTree(t, Files{"a": "one"}), sign...)
	testenv.Check(t, os.CopyFS(old, os.DirFS(server.Dir)))
	m := MountSource(t, server.URL, "--keyring", key.Keyring)
	PublishDsync(t, server, WriteTree(t, Files{"a": "two"}), "2", sign...)
	list := testenv.ReadFile(t, server.Dir+"/dsync.list")

	forged := dsyncMirror(t, WriteTree(t, Files{"a": "bad"}))
	testenv.Run(t, "cp", "-r", forged.Dir+"/dsync.list", forged.Dir+"/.slicesync", server.Dir)
	Fails(t, "does not match its checksum", "sync", m.Dir)
	m.ExpectVersion("1")
	testenv.WriteFile(t, server.Dir+"/dsync.list", list)
	m.Sync()

	replaceMirror(t, server, old)
	Fails(t, "older", "sync", m.Dir)
	testenv.Check(t, os.Remove(server.Dir+"/sha512sum.txt"))
	Fails(t, "no signed index vouches", "sync", m.Dir)
	m.ExpectBlobs(Files{"a": "two"}, "a")
}

func TestBadDsyncListsAreRefusedByName(t *testing.T) {
	t.Parallel()
	server := dsyncMirror(t, WriteTree(t, Files{"up/file": "x", "ln": SymlinkTo + "/etc"}))
	testenv.Check(t, os.Remove(server.Dir+"/sha512sum.txt"))
	testenv.Check(t, os.RemoveAll(server.Dir+"/.slicesync"))
	m := MountSource(t, server.URL, "--no-verify")
	list := string(testenv.ReadFile(t, server.Dir+"/dsync.list"))
	body := list[:len(list)-5]
	for cause, bad := range map[string]string{
		`".." escapes the tree`: strings.Replace(list, "up/", "../", 1),
		`"/p" is absolute`:      strings.Replace(list, "up/", "/p/", 1),
		`"ln" is listed as a`:   strings.Replace(list, "up/", "ln/", 1),
		"unknown tag 99":        body + "c" + list[len(body):],
		"no trailer":            body,
		"not a dsync list":      "text",
	} {
		testenv.WriteFile(t, server.Dir+"/dsync.list", []byte(bad))
		if result := Fails(t, cause, "sync", m.Dir); !strings.Contains(result.Stderr, server.URL+"/dsync.list") {
			t.Errorf("the list is not named: %s", result.Stderr)
		}
	}
	m.ExpectBlobs(Files{"up/file": "x"}, "up/file")
}

// smallAndLarge has files that come whole, and files that come block by block.
func smallAndLarge(seed byte) Files {
	tree := Blobs(seed)
	tree["small"], tree["small2"] = Incompressible(seed, 100), Incompressible(seed+100, 100)
	return tree
}

func TestDsyncBadCopyTriesTheNextMirrorAndThenFails(t *testing.T) {
	t.Parallel()
	tree := smallAndLarge(1)
	first, second := dsyncMirror(t, WriteTree(t, tree)), mirror.New(t, t.TempDir())
	replaceMirror(t, second, first.Dir)
	Spoil(t, first.Dir+"/a", tree["a"])
	testenv.WriteFile(t, first.Dir+"/small", make([]byte, 100))
	flags := []string{"--no-verify", "--mirror", second.URL}
	MountSource(t, first.URL, flags...).ExpectBlobs(tree, "a", "small")

	for _, server := range []*mirror.Server{first, second} {
		Spoil(t, server.Dir+"/f", tree["f"])
		testenv.WriteFile(t, server.Dir+"/small2", make([]byte, 100))
	}
	Fails(t, "does not match", NewMount(t, first.URL, flags...).Args()...)
	m := MountSource(t, first.URL, append(flags, "--lazy")...)
	m.ExpectBlobs(tree, "a", "small")
	m.ExpectEIO("f", "does not match")
	m.ExpectEIO("small2", "does not match")
	if m.Sync(); m.Status().LastError == "" {
		t.Error("a sync that found nothing new erased the reason")
	}
}

func TestLazyDsyncMountOfflineReadsWhatIsPresentAndFailsInTime(t *testing.T) {
	t.Parallel()
	tree := smallAndLarge(1)
	server := dsyncMirror(t, WriteTree(t, tree))
	m := MountSource(t, server.URL, "--lazy", "--no-verify")
	m.ExpectBlobs(tree, "a", "small")
	m.Kill()
	server.Set(mirror.Faults{Offline: true})
	m.Start()
	m.ExpectBlobs(tree, "a", "small")
	m.ExpectEIO("small2", "small2")
	m.ExpectEIO("f", server.URL+"/f")
	server.Set(mirror.Faults{})
	testenv.Eventually(t, "the mirror to be used again", func() bool { return Try(t, "prefetch", m.Dir).Code == 0 })
	if !m.Status().Complete {
		t.Error("incomplete after a prefetch")
	}
}

func TestReaderWaitingForADsyncFileCanBeKilled(t *testing.T) {
	t.Parallel()
	tree := Files{"small": "content"}
	server := dsyncMirror(t, WriteTree(t, tree))
	m := MountSource(t, server.URL, "--lazy", "--no-verify")
	asked, answer := make(chan struct{}, 1), make(chan struct{})
	server.Set(mirror.Faults{Times: 1, Before: func(mirror.Request) { asked <- struct{}{}; <-answer }})
	victim := Command(t, "cat", m.Path("small"))
	testenv.Check(t, victim.Start())
	<-asked
	_ = victim.Process.Kill()
	_ = victim.Wait()
	close(answer)
	if reason := m.Status().LastError; reason != "" {
		t.Fatalf("the killed reader left only when its fetch failed: %s", reason)
	}
	m.ExpectBlobs(tree, "small")
}

func TestDsyncFileReplacedInPlaceNeverReachesTheOldSnapshot(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"small", "a"} {
		server := dsyncMirror(t, WriteTree(t, smallAndLarge(1)))
		m := MountSource(t, server.URL, "--lazy", "--no-verify")
		old, err := os.Open(m.Path(name))
		testenv.Check(t, err)
		defer old.Close()
		PublishDsync(t, server, WriteTree(t, smallAndLarge(2)), "2")
		for range 2 {
			if n, err := old.Read(make([]byte, 10)); !errors.Is(err, syscall.EIO) {
				t.Errorf("%s: read %d bytes, %v", name, n, err)
			}
			testenv.Eventually(t, "the miss to start a sync", func() bool { return m.Status().Version == "2" })
		}
		m.ExpectBlobs(smallAndLarge(2), name)
	}
}

func TestDsyncServerThatIgnoresRangeCostsOneDownload(t *testing.T) {
	bothModes(t, func(t *testing.T, flags ...string) {
		big := []byte(Incompressible(1, 1<<20))
		server := dsyncMirror(t, WriteTree(t, Files{"big": string(big)}))
		server.Set(mirror.Faults{IgnoreRange: true})
		m := MountSource(t, server.URL, flags...)
		for version := 2; ; version++ {
			m.ExpectBlobs(Files{"big": string(big)}, "big")
			if sent := server.Bytes("big"); sent > int64(len(big)) {
				t.Errorf("%d bytes were sent of %d", sent, len(big))
			}
			if version == 3 {
				break
			}
			for at := 0; at < len(big); at += 10 * dsyncBlock {
				big[at]++
			}
			PublishDsync(t, server, WriteTree(t, Files{"big": string(big)}), "2")
			m.Sync()
		}
	})
}

func TestRottenTreeStoreIsRepaired(t *testing.T) {
	t.Parallel()
	tree := Blobs(1)
	server := dsyncMirror(t, WriteTree(t, tree))
	m := MountSource(t, server.URL, "--no-verify")
	packs, _ := filepath.Glob(m.Cache + "/deltafs/*/store/*.pack")
	for _, pack := range packs {
		for _, name := range []string{"a", "c"} {
			if strings.Contains(string(testenv.ReadFile(t, pack)), tree[name][BlobSize/2:][:32]) {
				Spoil(t, pack, tree[name])
			}
		}
	}
	server.Reset()
	m.ExpectBlobs(tree, "a")
	Fails(t, "damaged", "verify", m.Dir)
	Deltafs(t, "verify", m.Dir, "--repair")
	Deltafs(t, "verify", m.Dir)
	if got := server.Names(); !slices.Equal(got, []string{"a", "c"}) || !m.Status().Complete {
		t.Errorf("fetched %q; %+v", got, m.Status())
	}
}

func TestFullDiskLeavesADsyncMountIntactAndRecovers(t *testing.T) {
	t.Parallel()
	tree := Blobs(1)
	server := dsyncMirror(t, WriteTree(t, tree))
	m := NewMount(t, server.URL, "--no-verify")
	// Room for the tree, and for each file of the next one twice: a changed file is put
	// together before it is stored. Whatever the failed update left would not fit as well.
	m.Cache = testenv.Tmpfs(t, 5<<20)
	m.Start()
	defer m.Unmount()
	PublishDsync(t, server, WriteTree(t, Files{"huge": Incompressible(9, 4<<20-1), "b": tree["b"]}), "2")
	Fails(t, "no space", "sync", m.Dir)
	m.ExpectBlobs(tree, "a", "f")
	PublishDsync(t, server, WriteTree(t, Blobs(2)), "3")
	m.Sync()
	m.ExpectBlobs(Blobs(2), "a", "f")
}
