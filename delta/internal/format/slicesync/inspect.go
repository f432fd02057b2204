package slicesync

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"hash/adler32"
	"io"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/snapshot"
)

// Inspect describes a dump or an ISO 9660 image.
func (Format) Inspect(_ context.Context, w io.Writer, path string) error {
	dump, err := slicedump.ReadFile(path)
	if errors.Is(err, slicedump.ErrNoDump) && fileimage.IsISO(path) {
		return inspectISO(w, path)
	} else if errors.Is(err, slicedump.ErrNoDump) {
		return format.ErrAbsent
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

func inspectISO(w io.Writer, path string) error {
	return fileimage.WithImage(path, func(_ io.Reader, tree snapshot.Snapshot) error {
		if err := snapshot.Walk(tree, tree.Root(), func(string, snapshot.Node, snapshot.Attr) error { return nil }); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		totals := tree.Totals()
		_, err := fmt.Fprintf(w, "ISO 9660 image\nLength:  %d bytes\nInodes:  %d\n", totals.Bytes, totals.Nodes)
		return err
	})
}
