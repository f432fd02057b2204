package squashfs

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	diskfile "github.com/diskfs/go-diskfs/backend/file"
	diskfs "github.com/diskfs/go-diskfs/filesystem/squashfs"

	"github.com/deltafs/deltafs/internal/compress/blockcodec"
	"github.com/deltafs/deltafs/internal/compress/native"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
	"github.com/deltafs/deltafs/snapshot"
)

// peerOptions holds the options of mksquashfs that match each of ours.
var peerOptions = map[blockcodec.Kind]string{
	blockcodec.LZ4: "-comp lz4", blockcodec.LZO: "-comp lzo -Xcompression-level 4",
	blockcodec.Zstd: "-comp zstd", blockcodec.Gzip: "-comp gzip", blockcodec.XZ: "-comp xz",
}

func writeTo(ctx context.Context, path string, source snapshot.Snapshot, options Options) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = Write(ctx, file, source, options)
	return errors.Join(err, file.Close())
}

func write(t testing.TB, source snapshot.Snapshot, options Options) string {
	t.Helper()
	image := filepath.Join(t.TempDir(), "ours.sqfs")
	testenv.Check(t, writeTo(t.Context(), image, source, options))
	return image
}

func generate(t testing.TB, files int) (string, *gentree.Tree) {
	t.Helper()
	dir := t.TempDir()
	tree, err := gentree.Generate(dir, files, 1)
	testenv.Check(t, err)
	return dir, tree
}

func TestOthersReadOurImages(t *testing.T) {
	source := openTree(t, oddTree(t))
	for _, options := range []Options{
		{}, {Compression: blockcodec.LZO, BlockSize: 4096}, {Compression: blockcodec.Zstd, BlockSize: 1 << 20}, {Compression: blockcodec.Gzip}, {Compression: blockcodec.XZ},
	} {
		t.Run(options.Compression.String(), func(t *testing.T) {
			image := write(t, source, options)
			assertSameTree(t, source, openTree(t, testenv.LoopMount(t, image)))
			unpacked := filepath.Join(testenv.Tmpfs(t, 64<<20), "tree")
			testenv.Run(t, "unsquashfs", "-d", unpacked, image)
			assertSameTree(t, source, openTree(t, unpacked))
			r := openImage(t, image)
			assertSameTree(t, source, r)
			assertBlocksRecompress(t, r, testenv.ReadFile(t, image))
			if !bytes.Equal(testenv.ReadFile(t, image), testenv.ReadFile(t, write(t, r, options))) {
				t.Error("the same tree from another source gives other bytes")
			}
		})
	}
}

func TestKernelReadsWhatGoEncodersWrite(t *testing.T) {
	t.Setenv(native.DisableVariable, "1")
	dir, _ := generate(t, 60)
	source := openTree(t, dir)
	for _, kind := range []blockcodec.Kind{blockcodec.Gzip, blockcodec.Zstd, blockcodec.XZ} {
		assertSameTree(t, source, openTree(t, testenv.LoopMount(t, write(t, source, Options{Compression: kind}))))
	}
	if err := writeTo(t.Context(), filepath.Join(t.TempDir(), "x"), source, Options{Compression: blockcodec.LZO}); !errors.Is(err, blockcodec.ErrUnavailable) {
		t.Errorf("LZO without its library: %v", err)
	}
}

func TestEmptyTree(t *testing.T) {
	source := openTree(t, t.TempDir())
	image := write(t, source, Options{})
	assertSameTree(t, source, openTree(t, testenv.LoopMount(t, image)))
	testenv.Check(t, readEverything(testenv.ReadFile(t, image)))
	testenv.Run(t, "unsquashfs", "-l", image)
}

func TestSizeIsNearMksquashfsAndDiskfsReadsIt(t *testing.T) {
	dir, _ := generate(t, 400)
	for kind, options := range peerOptions {
		image := write(t, openTree(t, dir), Options{Compression: kind})
		if ours, theirs := len(testenv.ReadFile(t, image)), len(testenv.ReadFile(t, mksquashfs(t, dir, options))); ours > theirs*11/10 {
			t.Errorf("%v: %d bytes against %d", kind, ours, theirs)
		}
		if kind != blockcodec.LZ4 && kind != blockcodec.LZO {
			assertDiskfsReads(t, image, dir)
		}
	}
}

func assertDiskfsReads(t *testing.T, image, dir string) {
	t.Helper()
	storage, err := diskfile.OpenFromPath(image, true)
	testenv.Check(t, err)
	defer storage.Close()
	theirs, err := diskfs.Read(storage, int64(len(testenv.ReadFile(t, image))), 0, 4096)
	testenv.Check(t, err)
	testenv.Check(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := fs.ReadFile(theirs, path)
		if !bytes.Equal(content, testenv.ReadFile(t, filepath.Join(dir, path))) {
			t.Fatalf("go-diskfs misreads %s: %v", path, err)
		}
		return err
	}))
}

func TestSmallChangeLeavesMostBlocks(t *testing.T) {
	dir, _ := generate(t, 3000)
	stored := func() map[string]BlockKind {
		image := write(t, openTree(t, dir), Options{})
		blocks, err := openImage(t, image).Blocks()
		testenv.Check(t, err)
		data, set := testenv.ReadFile(t, image), map[string]BlockKind{}
		for _, block := range blocks {
			set[string(data[block.Offset:block.End()])] = block.Kind
		}
		return set
	}
	before := stored()
	testenv.WriteFile(t, filepath.Join(dir, "aaa/first"), text(1, 3000))
	total, changed := map[BlockKind]int{}, map[BlockKind]int{}
	for block, kind := range stored() {
		total[kind]++
		if _, kept := before[block]; !kept {
			changed[kind]++
		}
	}
	t.Logf("%v of %v blocks changed, by kind", changed, total)
	if changed[FragmentBlock] > 3 || changed[InodeBlock] > total[InodeBlock]*2/5 {
		t.Error("that is too many")
	}
}

type withXattr struct{ snapshot.Snapshot }

func (withXattr) Xattrs(snapshot.Node) ([]snapshot.Xattr, error) {
	return []snapshot.Xattr{{Name: "system.posix_acl_default"}}, nil
}

func TestWhatCannotBeStoredIsReported(t *testing.T) {
	dir := t.TempDir()
	testenv.Check(t, os.Chtimes(dir, time.Unix(-5, 0), time.Unix(-5, 0)))
	var warnings string
	write(t, withXattr{openTree(t, dir)}, Options{Warn: func(message string) { warnings += message }})
	if !strings.Contains(warnings, "clamped") || !strings.Contains(warnings, "posix_acl") {
		t.Errorf("warnings: %s", warnings)
	}
}

func TestWriteStopsOnFailure(t *testing.T) {
	dir, _ := generate(t, 300)
	source, image := openTree(t, dir), filepath.Join(testenv.Tmpfs(t, 64<<10), "image")
	if err := writeTo(t.Context(), image, source, Options{}); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("full disk: %v", err)
	}
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	if err := writeTo(cancelled, image, source, Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: %v", err)
	}
	testenv.WriteFile(t, filepath.Join(dir, "profiles/repo_name"), []byte("another name\n"))
	if err := writeTo(t.Context(), filepath.Join(t.TempDir(), "image"), source, Options{}); err == nil || !strings.Contains(err.Error(), `repo_name" changed`) {
		t.Errorf("changed file: %v", err)
	}
}

// BenchmarkWrite reports time and size as ratios to mksquashfs, on the directory in
// DELTAFS_BENCH_TREE or a generated one.
func BenchmarkWrite(b *testing.B) {
	dir := os.Getenv("DELTAFS_BENCH_TREE")
	if dir == "" {
		dir, _ = generate(b, 20_000)
	}
	for kind, options := range peerOptions {
		b.Run(kind.String(), func(b *testing.B) {
			var ours, theirs time.Duration
			var image, peer string
			for b.Loop() {
				start := time.Now()
				tree := openTree(b, dir)
				image = write(b, tree, Options{Compression: kind})
				testenv.Check(b, tree.Verify())
				middle := time.Now()
				peer = mksquashfs(b, dir, options+" -mem 512M")
				ours, theirs = ours+middle.Sub(start), theirs+time.Since(middle)
			}
			b.ReportMetric(float64(ours)/float64(theirs), "time/mksquashfs")
			b.ReportMetric(float64(len(testenv.ReadFile(b, image)))/float64(len(testenv.ReadFile(b, peer))), "size/mksquashfs")
		})
	}
}
