package rebuild

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

func TestRunsHoldWhatStayedAndNothingElse(t *testing.T) {
	dir := t.TempDir()
	write := func(name, content string) {
		testenv.WriteFile(t, filepath.Join(dir, name), []byte(content))
		testenv.Check(t, os.Chtimes(filepath.Join(dir, name), time.Time{}, time.Unix(1, 0)))
	}
	squash := func() []byte {
		image := filepath.Join(t.TempDir(), "image")
		testenv.Run(t, "mksquashfs", append([]string{dir, image}, strings.Fields("-comp xz -b 4K -mem 64M")...)...)
		return testenv.ReadFile(t, image)
	}
	for i := range 200 {
		write(fmt.Sprint(100+i), strings.Repeat(fmt.Sprint(100+i), 100))
	}
	write("large", strings.Repeat("large", 3000))
	oldImage := squash()
	// One edit shares its block with a new file, so that block is fetched. The others are guessed wrongly.
	edits := map[string]string{
		"101": strings.Repeat("one", 100), "250": strings.Repeat("two", 100), "large": strings.Repeat("large", 2999) + "LARGE",
	}
	for name, content := range edits {
		write(name, content)
	}
	write("100 new", strings.Repeat("new", 200))
	nextImage := squash()

	old, oldErr := open(oldImage)
	next, nextErr := open(nextImage)
	testenv.Check(t, errors.Join(oldErr, nextErr))
	recipes, mixed, err := plan(t.Context(), old, next)
	testenv.Check(t, err)
	m := &maker{old: old, oldBytes: bytes.NewReader(oldImage), settings: next.Header().Compression}
	wrong := map[squashfs.Block]bool{}
	for _, r := range recipes {
		stored, err := m.produce(r, &buffers{})
		testenv.Check(t, err)
		r.made, r.sum = true, sha256.Sum256(stored)
		wrong[r.block] = !bytes.Equal(stored, nextImage[r.block.Offset:r.block.End()])
	}
	for _, r := range mixed {
		m.sumPieces(r, &buffers{})
	}
	runs, err := m.sharedRuns(t.Context(), bytes.NewReader(nextImage), int64(len(nextImage)), slices.Concat(recipes, mixed))
	testenv.Check(t, err)
	if len(runs) > 3*len(recipes) {
		t.Errorf("%d runs for %d blocks", len(runs), len(recipes))
	}
	match := next.MatcherWith(old, true, runs)
	entries, err := old.ReadDir(old.Root())
	testenv.Check(t, err)
	for _, entry := range entries {
		node, err := snapshot.Resolve(next, entry.Name)
		testenv.Check(t, err)
		layout, err := next.Layout(node)
		testenv.Check(t, err)
		// The neighbours of a wrong guess are left to the switch.
		if same := edits[entry.Name] == "" && !wrong[layout.Fragment]; match(node, entry.Node) != same {
			t.Errorf("%s: want %v", entry.Name, same)
		}
	}
}
