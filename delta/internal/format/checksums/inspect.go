package checksums

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/sidecar/zsync"
	"github.com/deltafs/deltafs/delta/internal/sumlist"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/filesystem/container"
)

var _ format.Inspector = Format{}

// Inspect describes a checksum list, a zsync sidecar, or a file with a filesystem inside.
func (Format) Inspect(_ context.Context, w io.Writer, path string) error {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return format.ErrAbsent
	}
	if slices.Contains(sumlist.Names, filepath.Base(path)) {
		return inspectList(w, path)
	}
	if err := inspectSidecar(w, path); !errors.Is(err, format.ErrAbsent) {
		return err
	}
	return inspectContainer(w, path)
}

func inspectList(w io.Writer, path string) error {
	list, err := sumlist.ReadFile(path)
	if err != nil {
		return err
	}
	out := bufio.NewWriter(w)
	fmt.Fprintf(out, "checksum list of %d files; no signature was checked\n", len(list.Sums))
	if expires := list.Stamp.Expires; !expires.IsZero() {
		fmt.Fprintf(out, "Expires: %s\n", expires.Format(time.RFC3339))
	}
	for _, name := range slices.SortedFunc(maps.Keys(list.Sums), compareNames) {
		fmt.Fprintf(out, "%.6x  %s\n", list.Sums[name], textfile.Printable(name))
	}
	return out.Flush()
}

func inspectSidecar(w io.Writer, path string) error {
	sidecar, err := zsync.ReadFile(path)
	if errors.Is(err, zsync.ErrNotSidecar) {
		return format.ErrAbsent
	} else if err != nil {
		return err
	}
	out := bufio.NewWriter(w)
	fmt.Fprintf(out, "zsync sidecar of %s\nLength:  %d bytes\nBlocks:  %d of %d bytes, with sums of %d and %d bytes\n",
		textfile.Printable(sidecar.Filename), sidecar.Length, sidecar.Blocks(), sidecar.BlockSize, sidecar.WeakSize, sidecar.StrongSize)
	if sidecar.SHA1 != nil {
		fmt.Fprintf(out, "SHA-1:   %x\n", sidecar.SHA1)
	}
	if sidecar.SHA256 != nil {
		fmt.Fprintf(out, "SHA-256: %x\n", sidecar.SHA256)
	}
	for _, url := range sidecar.URLs {
		fmt.Fprintf(out, "URL:     %s\n", textfile.Printable(url))
	}
	return out.Flush()
}

func inspectContainer(w io.Writer, path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	switch location, err := container.Find(file, info.Size(), container.Choice{}); {
	case errors.Is(err, container.ErrUnsupported) || errors.Is(err, container.ErrChoice):
		return fmt.Errorf("%s: %w", path, err)
	case err != nil || location.Offset == 0:
		return format.ErrAbsent
	default:
		_, err := fmt.Fprintf(w, "file with %s inside\nOffset:  %d bytes\nLength:  %d bytes\n", location.Kind, location.Offset, location.Length)
		return err
	}
}
