package singleimage

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"hash/adler32"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/sidecar/zsync"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/container"
	"github.com/deltafs/deltafs/snapshot/iso9660"
)

// Inspect describes a dump or an ISO 9660 image.
func (Slicesync) Inspect(ctx context.Context, w io.Writer, path string) error {
	dump, err := slicedump.ReadFile(path)
	if errors.Is(err, slicedump.ErrNoDump) {
		return inspectISO(ctx, w, path)
	} else if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	out := bufio.NewWriter(w)
	fmt.Fprintf(out, "slicesync dump of %s\nLength:  %d bytes\nSlices:  %d of %d bytes\nSHA-1:   %x\n\n%12s  %-8s  %s\n",
		textfile.Printable(dump.Filename), dump.Length, dump.Blocks(), dump.BlockSize, dump.SHA1, "Offset", "Adler-32", "MD5")
	for slice := range dump.Blocks() {
		off, _ := dump.Span(slice)
		sum := dump.Sums[slice*rolling.SumSize:][:rolling.SumSize]
		fmt.Fprintf(out, "%12d  %x  %x\n", off, sum[:adler32.Size], sum[adler32.Size:])
	}
	return out.Flush()
}

func inspectISO(ctx context.Context, w io.Writer, path string) error {
	isISO := false
	err := fileimage.WithImage(path, func(_ io.Reader, tree snapshot.Snapshot) error {
		if _, isISO = tree.(*iso9660.Reader); !isISO {
			return nil
		} else if err := fileimage.CheckImage(ctx, tree); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		_, err := fmt.Fprintf(w, "ISO 9660 image\nLength:  %d bytes\nInodes:  %d\n", tree.Totals().Bytes, tree.Totals().Nodes)
		return err
	})
	if !isISO {
		return format.ErrAbsent
	}
	return err
}

// Inspect describes a checksum list, a zsync sidecar, or a file with a filesystem inside.
func (Checksums) Inspect(_ context.Context, w io.Writer, path string) error {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return format.ErrAbsent
	}
	if slices.Contains(listNames, filepath.Base(path)) {
		return inspectList(w, path)
	}
	if err := inspectSidecar(w, path); !errors.Is(err, format.ErrAbsent) {
		return err
	}
	return inspectContainer(w, path)
}

func inspectList(w io.Writer, path string) error {
	list, err := readListFile(path)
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
	file, err := bounded.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	switch location, err := container.Find(file, file.Size(), container.Choice{}); {
	case errors.Is(err, container.ErrChoice): // Only a mount has to choose.
		_, err := fmt.Fprintf(w, "disk with several filesystems\nMount:   %s\n", err)
		return err
	case errors.Is(err, container.ErrUnsupported):
		return fmt.Errorf("%s: %w", path, err)
	case err != nil || location.Offset == 0:
		return format.ErrAbsent
	default:
		_, err := fmt.Fprintf(w, "file with %s inside\nOffset:  %d bytes\nLength:  %d bytes\n", location.Kind, location.Offset, location.Length)
		return err
	}
}
