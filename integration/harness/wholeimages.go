package harness

import (
	"bytes"
	"crypto/sha512"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// WholeImages is a mirror like Gentoo's, with dated images and no deltas, and a cache that follows it.
type WholeImages struct {
	*mirror.Server
	T           testing.TB
	Tree, Cache string
	Days        *gentree.Tree
	Key         *gnupg.Key // Nil leaves the index unsigned.
	day         int
	Image       []byte // The newest.
}

func NewWholeImages(t testing.TB, files int) *WholeImages {
	w := &WholeImages{Server: mirror.New(t, t.TempDir()), T: t, Tree: t.TempDir(), Cache: t.TempDir()}
	var err error
	w.Days, err = gentree.Generate(w.Tree, files, 7)
	testenv.Check(t, err)
	return w
}

// Squash uses small blocks, to give a small tree as many as a real one.
func (w *WholeImages) Squash(options string) []byte {
	return testenv.ReadFile(w.T, Mksquashfs(w.T, w.Tree, strings.Fields("-mem 64M -b 16K -comp "+options)...))
}

func (w *WholeImages) Name() string { return fmt.Sprintf("gentoo-%d.sqfs", 20260100+w.day) }

func (w *WholeImages) Publish(image []byte) {
	w.day, w.Image = w.day+1, image
	w.Replace(image)
	index := fmt.Appendf(nil, "%x  %s\n", sha512.Sum512(image), w.Name())
	if w.Key != nil {
		index = w.Key.ClearSign(index)
	}
	testenv.WriteFile(w.T, filepath.Join(w.Dir, "sha512sum.txt"), index)
	w.Reset()
}

// Replace changes the newest image and not the index.
func (w *WholeImages) Replace(image []byte) {
	path := filepath.Join(w.Dir, w.Name())
	if err := os.WriteFile(path+".new", image, 0o644); err != nil || os.Rename(path+".new", path) != nil {
		w.T.Errorf("cannot replace %s: %v", path, err)
	}
}

func (w *WholeImages) SyncArgs(flags ...string) []string {
	return append([]string{"sync", w.URL, "--cache", w.Cache, "--no-verify", "--json"}, flags...)
}

// Sync must leave the newest image in the cache, bit for bit.
func (w *WholeImages) Sync(flags ...string) delta.Report {
	w.T.Helper()
	report := Decode[delta.Report](w.T, Deltafs(w.T, w.SyncArgs(flags...)...).Stdout)
	w.ExpectCached(w.Image)
	return report
}

func (w *WholeImages) ExpectCached(image []byte) {
	w.T.Helper()
	if !bytes.Equal(testenv.ReadFile(w.T, filepath.Join(w.Cache, "gentoo-current.sqfs")), image) {
		w.T.Fatal("the cache holds another image")
	}
}

// Share is what the server has sent, in whole downloads.
func (w *WholeImages) Share() float64 { return float64(w.Bytes("*.sqfs")) / float64(len(w.Image)) }

func (w *WholeImages) ExpectShare(limit float64) {
	w.T.Helper()
	if w.Share() > limit {
		w.T.Errorf("%.3f whole downloads were sent, want at most %.2f", w.Share(), limit)
	}
}

func (w *WholeImages) ExpectRoute(route string, limit float64, flags ...string) {
	w.T.Helper()
	if report := w.Sync(flags...); report.Route != route {
		w.T.Errorf("route %q, want %q", report.Route, route)
	}
	w.ExpectShare(limit)
}
