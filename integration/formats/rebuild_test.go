package formats

import (
	endian "encoding/binary"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/compress/native"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// followWholeImages returns a mirror whose first day is cached, and whose tree is a day further.
func followWholeImages(t testing.TB, options string) *WholeImages {
	w := NewWholeImages(t, 900)
	w.Publish(w.Squash(options))
	w.Sync()
	testenv.Check(t, w.Days.NextDay(0.01))
	return w
}

func TestMirrorWithoutDeltasIsRebuiltBitForBit(t *testing.T) {
	for _, options := range []string{"xz", "lzo -Xcompression-level 4", "gzip", "zstd", "lz4", "lz4 -Xhc -always-use-fragments"} {
		t.Run(options, func(t *testing.T) {
			w := followWholeImages(t, options)
			w.Publish(w.Squash(options))
			w.ExpectRoute("rebuild", 0.2)
		})
	}
}

func TestSyncAndStatusNameTheRebuild(t *testing.T) {
	w := NewWholeImages(t, 900)
	w.Key = gnupg.NewKey(t)
	w.Publish(w.Squash("lz4"))
	m := MountSource(t, w.URL, "--keyring", w.Key.Keyring)
	testenv.Check(t, w.Days.NextDay(0.01))
	w.Publish(w.Squash("lz4"))
	for _, verb := range []string{"sync", "status"} {
		if out := Deltafs(t, verb, m.Dir).Stdout; !strings.Contains(out, "route rebuild") || !strings.Contains(out, "% saved") {
			t.Errorf("%s says %q", verb, out)
		}
	}
	if saved := int64(len(w.Image)) - w.Bytes("*.sqfs"); m.Status().BytesReused != saved {
		t.Errorf("status claims %d bytes saved, and the server saw %d", m.Status().BytesReused, saved)
	}
	ExpectSameContent(t, m.Dir, w.Tree)
}

func TestRebuildAfterMksquashfsOptionsChange(t *testing.T) {
	w := followWholeImages(t, "lz4")
	for _, options := range []string{"gzip -Xcompression-level 2", "gzip -b 32K -no-exports", "lz4 -noF"} {
		w.Publish(w.Squash(options))
		w.ExpectRoute("rebuild", 0.3)
	}
	// Nothing here writes lzma.
	w.Publish(w.Squash("lzma -noF"))
	w.Sync()
	w.ExpectShare(1)
}

func TestRebuildWhenTheMirrorCompressesDifferently(t *testing.T) {
	w := followWholeImages(t, "lz4")
	image := w.Squash("gzip -Xcompression-level 1")
	image[98] = 9 // The options now claim another level than the blocks have.
	w.Publish(image)
	w.Sync()
	w.ExpectShare(1)
}

func TestRebuildWithoutLibrariesCopiesAndFetches(t *testing.T) {
	t.Setenv(native.DisableVariable, "1")
	w := followWholeImages(t, "gzip -no-fragments")
	w.Publish(w.Squash("gzip -no-fragments"))
	w.ExpectRoute("rebuild", 0.25)
}

func TestRebuildYieldsToDownload(t *testing.T) {
	w := followWholeImages(t, "lz4")
	w.Publish(w.Squash("lz4"))
	w.ExpectRoute("download", 1, "--rebuild", "never")

	w.Publish(w.Squash("lz4 -keep-as-directory")) // No path is as it was.
	w.ExpectRoute("download", 1)

	for i, faults := range []mirror.Faults{{IgnoreRange: true}, {RejectRange: true}} {
		w.Set(faults)
		w.Publish(w.Squash(fmt.Sprint("lz4 -keep-as-directory -mkfs-time ", i)))
		w.ExpectRoute("download", 1, "--rebuild", "always")
	}
}

func TestRebuildSurvivesEditAtEqualSizeAndTime(t *testing.T) {
	// Uncompressed, the edited block keeps its length, so only the hash can tell.
	w := followWholeImages(t, "lz4 -noF")
	path := filepath.Join(w.Tree, "profiles/repo_name")
	info, err := os.Stat(path)
	testenv.Check(t, err)
	testenv.WriteFile(t, path, []byte("GENTOO\n"))
	testenv.Check(t, os.Chtimes(path, time.Time{}, info.ModTime()))
	w.Publish(w.Squash("lz4 -noF"))
	if out := Deltafs(t, w.SyncArgs()...); !strings.Contains(out.Stderr, "guessed") {
		t.Errorf("the wrong guess is not mentioned in %q", out.Stderr)
	}
	w.ExpectCached(w.Image)
	w.ExpectShare(1)
}

func TestSwitchAfterARebuildKeepsOnlyWhatStayed(t *testing.T) {
	w := NewWholeImages(t, 900)
	w.Publish(w.Squash("xz"))
	m := MountSource(t, w.URL, "--no-verify")
	const edited, kept = "profiles/repo_name", "metadata/layout.conf"
	versions, inode := map[string]string{m.Status().Version: m.Read(edited)}, InodeOf(t, m.Path(kept))
	ExpectSameContent(t, m.Dir, w.Tree)

	testenv.Check(t, w.Days.NextDay(0.01))
	path := filepath.Join(w.Tree, edited)
	info, err := os.Stat(path)
	testenv.Check(t, err)
	testenv.WriteFile(t, path, []byte("GENTOO\n"))
	testenv.Check(t, os.Chtimes(path, time.Time{}, info.ModTime()))
	w.Publish(w.Squash("xz"))
	first, second := m.Status().Version, m.Sync().Version
	versions[second] = "GENTOO\n"
	ExpectSameContent(t, m.Dir, w.Tree)

	found, _ := filepath.Glob(filepath.Join(m.Cache, "deltafs/*/generations/*/runs"))
	if len(found) != 1 {
		t.Fatalf("the files of runs are %q", found)
	}
	runs := testenv.ReadFile(t, found[0])
	for _, content := range [][]byte{runs, runs[:len(runs)/2], nil} {
		testenv.WriteFile(t, found[0], content)
		for _, version := range []string{first, second} {
			m.KillServer() // Its successor does not remember the last switch.
			Deltafs(t, "pin", m.Dir, version)
			if got := m.Read(edited); got != versions[version] || InodeOf(t, m.Path(kept)) != inode {
				t.Errorf("with %d bytes of runs, version %s reads %q, or %s has a new inode", len(content), version, got, kept)
			}
		}
	}
}

func TestImageReplacedDuringRebuild(t *testing.T) {
	for name, options := range map[string]string{"same size": "lz4", "other size": "lz4 -noI"} {
		t.Run(name, func(t *testing.T) {
			w := followWholeImages(t, "lz4")
			before, other := w.Image, w.Squash(options)
			clear(other[200:endian.LittleEndian.Uint64(other[64:])])
			w.Publish(w.Squash("lz4"))
			var requests atomic.Int32
			w.Set(mirror.Faults{Match: "*.sqfs", Before: func(mirror.Request) {
				if requests.Add(1) == 4 { // The size, the header and the tables are sent.
					w.Replace(other)
				}
			}})
			Fails(t, w.Name(), w.SyncArgs()...)
			w.ExpectCached(before)
			w.ExpectShare(1.1)

			w.Set(mirror.Faults{})
			w.Replace(w.Image)
			w.Reset()
			w.Sync()
			w.ExpectShare(1)
		})
	}
}

func TestHostileTablesCostOneDownload(t *testing.T) {
	w := followWholeImages(t, "lz4 -noI")
	before, good := w.Image, w.Squash("lz4 -noI")
	tables := int(endian.LittleEndian.Uint64(good[64:]))
	for name, damage := range map[string]func(image []byte){
		"all is tables":   func(image []byte) { endian.LittleEndian.PutUint64(image[64:], 200) },
		"garbage":         func(image []byte) { copy(image[tables:], image[500:]) },
		"endless file":    func(image []byte) { copy(image[tables+2+28:], "\xff\xff\xff\xff") },
		"lying fragments": func(image []byte) { copy(image[tables+2+20:], "\x09\x00\x00\x00") },
	} {
		t.Log(name)
		hostile := slices.Clone(good)
		damage(hostile)
		w.Publish(good)
		w.Replace(hostile)
		Fails(t, "hash", w.SyncArgs()...)
		w.ExpectCached(before)
		w.ExpectShare(1.1)
	}

	t.Log("a second mirror has a good copy")
	second := mirror.New(t, t.TempDir())
	w.Publish(good)
	testenv.Check(t, os.CopyFS(second.Dir, os.DirFS(w.Dir)))
	w.Replace(slices.Concat(good[:tables], make([]byte, len(good)-tables)))
	w.Sync("--mirror", second.URL)
	w.ExpectShare(1.1)
}

func TestKilledRebuildResumes(t *testing.T) {
	w := followWholeImages(t, "lz4")
	w.Publish(w.Squash("lz4 -keep-as-directory"))
	w.Set(mirror.Faults{StallAfter: int64(len(w.Image)) / 2})
	cmd := Command(t, Binary, w.SyncArgs()...)
	testenv.Check(t, cmd.Start())
	testenv.Eventually(t, "the journal to list several pieces", func() (listed bool) {
		_ = filepath.WalkDir(w.Cache, func(path string, _ fs.DirEntry, _ error) error {
			info, err := os.Stat(path)
			listed = listed || err == nil && strings.HasSuffix(path, "rebuild-journal") && info.Size() >= 6*16
			return nil
		})
		return listed
	})
	testenv.Check(t, cmd.Process.Kill())
	_ = cmd.Wait()
	w.Set(mirror.Faults{})
	w.Reset()
	w.Sync()
	w.ExpectShare(0.75)
}
