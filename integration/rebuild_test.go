package integration

import (
	"bytes"
	"crypto/sha512"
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

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/compress/native"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// wholeImages is a mirror like Gentoo's, with dated images and no deltas, and a cache that follows it.
type wholeImages struct {
	*mirror.Server
	t           testing.TB
	tree, cache string
	days        *gentree.Tree
	key         *gnupg.Key // Nil leaves the index unsigned.
	day         int
	image       []byte // The newest.
}

func newWholeImages(t testing.TB, files int) *wholeImages {
	w := &wholeImages{Server: mirror.New(t, t.TempDir()), t: t, tree: t.TempDir(), cache: t.TempDir()}
	var err error
	w.days, err = gentree.Generate(w.tree, files, 7)
	testenv.Check(t, err)
	return w
}

// followWholeImages returns a mirror whose first day is cached, and whose tree is a day further.
func followWholeImages(t testing.TB, options string) *wholeImages {
	w := newWholeImages(t, 900)
	w.publish(w.squash(options))
	w.sync()
	testenv.Check(t, w.days.NextDay(0.01))
	return w
}

// squash uses small blocks, to give a small tree as many as a real one.
func (w *wholeImages) squash(options string) []byte {
	return testenv.ReadFile(w.t, mksquashfs(w.t, w.tree, strings.Fields("-mem 64M -b 16K -comp "+options)...))
}

func (w *wholeImages) name() string { return fmt.Sprintf("gentoo-%d.sqfs", 20260100+w.day) }

func (w *wholeImages) publish(image []byte) {
	w.day, w.image = w.day+1, image
	w.replace(image)
	index := fmt.Appendf(nil, "%x  %s\n", sha512.Sum512(image), w.name())
	if w.key != nil {
		index = w.key.ClearSign(index)
	}
	testenv.WriteFile(w.t, filepath.Join(w.Dir, "sha512sum.txt"), index)
	w.Reset()
}

// replace changes the newest image and not the index.
func (w *wholeImages) replace(image []byte) {
	path := filepath.Join(w.Dir, w.name())
	if err := os.WriteFile(path+".new", image, 0o644); err != nil || os.Rename(path+".new", path) != nil {
		w.t.Errorf("cannot replace %s: %v", path, err)
	}
}

func (w *wholeImages) syncArgs(flags ...string) []string {
	return append([]string{"sync", w.URL, "--cache", w.cache, "--no-verify", "--json"}, flags...)
}

// sync must leave the newest image in the cache, bit for bit.
func (w *wholeImages) sync(flags ...string) delta.Report {
	w.t.Helper()
	report := decode[delta.Report](w.t, deltafs(w.t, w.syncArgs(flags...)...).Stdout)
	w.expectCached(w.image)
	return report
}

func (w *wholeImages) expectCached(image []byte) {
	w.t.Helper()
	if !bytes.Equal(testenv.ReadFile(w.t, filepath.Join(w.cache, "gentoo-current.sqfs")), image) {
		w.t.Fatal("the cache holds another image")
	}
}

// share is what the server has sent, in whole downloads.
func (w *wholeImages) share() float64 { return float64(w.Bytes("*.sqfs")) / float64(len(w.image)) }

func (w *wholeImages) expectShare(limit float64) {
	w.t.Helper()
	if w.share() > limit {
		w.t.Errorf("%.3f whole downloads were sent, want at most %.2f", w.share(), limit)
	}
}

func (w *wholeImages) expectRoute(route string, limit float64, flags ...string) {
	w.t.Helper()
	if report := w.sync(flags...); report.Route != route {
		w.t.Errorf("route %q, want %q", report.Route, route)
	}
	w.expectShare(limit)
}

func TestMirrorWithoutDeltasIsRebuiltBitForBit(t *testing.T) {
	for _, options := range []string{"xz", "lzo -Xcompression-level 4", "gzip", "zstd", "lz4", "lz4 -Xhc -always-use-fragments"} {
		t.Run(options, func(t *testing.T) {
			w := followWholeImages(t, options)
			w.publish(w.squash(options))
			w.expectRoute("rebuild", 0.2)
		})
	}
}

func TestSyncAndStatusNameTheRebuild(t *testing.T) {
	w := newWholeImages(t, 900)
	w.key = gnupg.NewKey(t)
	w.publish(w.squash("lz4"))
	m := mountSource(t, w.URL, "--keyring", w.key.Keyring)
	testenv.Check(t, w.days.NextDay(0.01))
	w.publish(w.squash("lz4"))
	for _, verb := range []string{"sync", "status"} {
		if out := deltafs(t, verb, m.Dir).Stdout; !strings.Contains(out, "route rebuild") || !strings.Contains(out, "% saved") {
			t.Errorf("%s says %q", verb, out)
		}
	}
	if saved := int64(len(w.image)) - w.Bytes("*.sqfs"); m.Status().BytesReused != saved {
		t.Errorf("status claims %d bytes saved, and the server saw %d", m.Status().BytesReused, saved)
	}
	expectSameContent(t, m.Dir, w.tree)
}

func TestRebuildAfterMksquashfsOptionsChange(t *testing.T) {
	w := followWholeImages(t, "lz4")
	for _, options := range []string{"gzip -Xcompression-level 2", "gzip -b 32K -no-exports", "lz4 -noF"} {
		w.publish(w.squash(options))
		w.expectRoute("rebuild", 0.3)
	}
	// Nothing here writes lzma.
	w.publish(w.squash("lzma -noF"))
	w.sync()
	w.expectShare(1)
}

func TestRebuildWhenTheMirrorCompressesDifferently(t *testing.T) {
	w := followWholeImages(t, "lz4")
	image := w.squash("gzip -Xcompression-level 1")
	image[98] = 9 // The options now claim another level than the blocks have.
	w.publish(image)
	w.sync()
	w.expectShare(1)
}

func TestRebuildWithoutLibrariesCopiesAndFetches(t *testing.T) {
	t.Setenv(native.DisableVariable, "1")
	w := followWholeImages(t, "gzip -no-fragments")
	w.publish(w.squash("gzip -no-fragments"))
	w.expectRoute("rebuild", 0.25)
}

func TestRebuildYieldsToDownload(t *testing.T) {
	w := followWholeImages(t, "lz4")
	w.publish(w.squash("lz4"))
	w.expectRoute("download", 1, "--rebuild", "never")

	w.publish(w.squash("lz4 -keep-as-directory")) // No path is as it was.
	w.expectRoute("download", 1)

	for i, faults := range []mirror.Faults{{IgnoreRange: true}, {RejectRange: true}} {
		w.Set(faults)
		w.publish(w.squash(fmt.Sprint("lz4 -keep-as-directory -mkfs-time ", i)))
		w.expectRoute("download", 1, "--rebuild", "always")
	}
}

func TestRebuildSurvivesEditAtEqualSizeAndTime(t *testing.T) {
	// Uncompressed, the edited block keeps its length, so only the hash can tell.
	w := followWholeImages(t, "lz4 -noF")
	path := filepath.Join(w.tree, "profiles/repo_name")
	info, err := os.Stat(path)
	testenv.Check(t, err)
	testenv.WriteFile(t, path, []byte("GENTOO\n"))
	testenv.Check(t, os.Chtimes(path, time.Time{}, info.ModTime()))
	w.publish(w.squash("lz4 -noF"))
	if out := deltafs(t, w.syncArgs()...); !strings.Contains(out.Stderr, "guessed") {
		t.Errorf("the wrong guess is not mentioned in %q", out.Stderr)
	}
	w.expectCached(w.image)
	w.expectShare(1)
}

func TestSwitchAfterARebuildKeepsOnlyWhatStayed(t *testing.T) {
	w := newWholeImages(t, 900)
	w.publish(w.squash("xz"))
	m := mountSource(t, w.URL, "--no-verify")
	const edited, kept = "profiles/repo_name", "metadata/layout.conf"
	versions, inode := map[string]string{m.Status().Version: m.Read(edited)}, inodeOf(t, m.Path(kept))
	expectSameContent(t, m.Dir, w.tree)

	testenv.Check(t, w.days.NextDay(0.01))
	path := filepath.Join(w.tree, edited)
	info, err := os.Stat(path)
	testenv.Check(t, err)
	testenv.WriteFile(t, path, []byte("GENTOO\n"))
	testenv.Check(t, os.Chtimes(path, time.Time{}, info.ModTime()))
	w.publish(w.squash("xz"))
	first, second := m.Status().Version, m.Sync().Version
	versions[second] = "GENTOO\n"
	expectSameContent(t, m.Dir, w.tree)

	found, _ := filepath.Glob(filepath.Join(m.Cache, "deltafs/*/generations/*/runs"))
	if len(found) != 1 {
		t.Fatalf("the files of runs are %q", found)
	}
	runs := testenv.ReadFile(t, found[0])
	for _, content := range [][]byte{runs, runs[:len(runs)/2], nil} {
		testenv.WriteFile(t, found[0], content)
		for _, version := range []string{first, second} {
			m.KillServer() // Its successor does not remember the last switch.
			deltafs(t, "pin", m.Dir, version)
			if got := m.Read(edited); got != versions[version] || inodeOf(t, m.Path(kept)) != inode {
				t.Errorf("with %d bytes of runs, version %s reads %q, or %s has a new inode", len(content), version, got, kept)
			}
		}
	}
}

func TestImageReplacedDuringRebuild(t *testing.T) {
	for name, options := range map[string]string{"same size": "lz4", "other size": "lz4 -noI"} {
		t.Run(name, func(t *testing.T) {
			w := followWholeImages(t, "lz4")
			before, other := w.image, w.squash(options)
			clear(other[200:endian.LittleEndian.Uint64(other[64:])])
			w.publish(w.squash("lz4"))
			var requests atomic.Int32
			w.Set(mirror.Faults{Match: "*.sqfs", Before: func(mirror.Request) {
				if requests.Add(1) == 4 { // The size, the header and the tables are sent.
					w.replace(other)
				}
			}})
			fails(t, w.name(), w.syncArgs()...)
			w.expectCached(before)
			w.expectShare(1.1)

			w.Set(mirror.Faults{})
			w.replace(w.image)
			w.Reset()
			w.sync()
			w.expectShare(1)
		})
	}
}

func TestHostileTablesCostOneDownload(t *testing.T) {
	w := followWholeImages(t, "lz4 -noI")
	before, good := w.image, w.squash("lz4 -noI")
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
		w.publish(good)
		w.replace(hostile)
		fails(t, "hash", w.syncArgs()...)
		w.expectCached(before)
		w.expectShare(1.1)
	}

	t.Log("a second mirror has a good copy")
	second := mirror.New(t, t.TempDir())
	w.publish(good)
	testenv.Check(t, os.CopyFS(second.Dir, os.DirFS(w.Dir)))
	w.replace(slices.Concat(good[:tables], make([]byte, len(good)-tables)))
	w.sync("--mirror", second.URL)
	w.expectShare(1.1)
}

func TestKilledRebuildResumes(t *testing.T) {
	w := followWholeImages(t, "lz4")
	w.publish(w.squash("lz4 -keep-as-directory"))
	w.Set(mirror.Faults{StallAfter: int64(len(w.image)) / 2})
	cmd := command(t, binary, w.syncArgs()...)
	testenv.Check(t, cmd.Start())
	eventually(t, "the journal to list several pieces", func() (listed bool) {
		_ = filepath.WalkDir(w.cache, func(path string, _ fs.DirEntry, _ error) error {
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
	w.sync()
	w.expectShare(0.75)
}

// BenchmarkRebuild reports the cost of a day, between the two directories in
// DELTAFS_BENCH_DAYS, which a colon separates, or on a generated tree of Gentoo's size.
func BenchmarkRebuild(b *testing.B) {
	days := filepath.SplitList(os.Getenv("DELTAFS_BENCH_DAYS"))
	if len(days) != 2 {
		days = []string{newWholeImages(b, gentree.GentooFiles).tree, ""}
		next := newWholeImages(b, gentree.GentooFiles)
		testenv.Check(b, next.days.NextDay(0.01))
		days[1] = next.tree
	}
	for _, options := range []string{"xz", "lzo -Xcompression-level 4", "gzip", "zstd", "lz4"} {
		b.Run(strings.Fields(options)[0], func(b *testing.B) {
			squash := func(tree string) []byte {
				return testenv.ReadFile(b, mksquashfs(b, tree, strings.Fields("-comp "+options)...))
			}
			old, next := squash(days[0]), squash(days[1])
			for b.Loop() {
				b.StopTimer()
				w := &wholeImages{Server: mirror.New(b, b.TempDir()), t: b, cache: b.TempDir()}
				w.publish(old)
				w.sync()
				w.publish(next)
				b.StartTimer()
				cmd := command(b, binary, w.syncArgs()...)
				b.Log(finish(b, cmd).Stderr)
				w.expectCached(next)
				b.ReportMetric(float64(len(next))/1e6, "image-MB")
				b.ReportMetric(100*w.share(), "%fetched")
				b.ReportMetric(float64(len(w.Requests())), "requests")
				b.ReportMetric((cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds(), "CPU-s")
			}
		})
	}
}
