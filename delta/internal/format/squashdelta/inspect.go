package squashdelta

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/squashdelta/patchfile"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

var _ format.Inspector = Format{}

// description is a list of labelled facts.
type description struct{ strings.Builder }

func (d *description) add(label, layout string, args ...any) {
	fmt.Fprintf(d, "%-12s %s\n", label+":", textfile.Printable(fmt.Sprintf(layout, args...)))
}

func sizeText(size int64) string {
	return fmt.Sprintf("%s (%d bytes)", humanize.Bytes(uint64(size)), size)
}

// Inspect implements format.Inspector, for a SquashFS image, a delta, an index, and
// a directory whose index lists images.
func (Format) Inspect(ctx context.Context, w io.Writer, path string) error {
	info, err := os.Stat(path)
	isMirror := err == nil && info.IsDir()
	if isMirror {
		path = filepath.Join(path, sumfile.Name)
	}
	file, err := bounded.Open(path)
	if isMirror && errors.Is(err, fs.ErrNotExist) {
		return format.ErrAbsent
	} else if err != nil {
		return err
	}
	defer file.Close()
	var d description
	switch {
	case isImage(file):
		err = d.image(ctx, file)
	case isDelta(file):
		err = d.delta(file)
	default:
		err = d.index(file, strings.Contains(strings.ToLower(filepath.Base(path)), "sha512sum"), isMirror)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	_, err = io.WriteString(w, d.String())
	return err
}

func (d *description) image(ctx context.Context, file bounded.File) error {
	reader, err := squashfs.Open(file, file.Size())
	if err != nil {
		return err
	}
	counts, content := map[snapshot.Mode]int{}, int64(0)
	names := 0
	err = snapshot.Walk(reader, reader.Root(), func(_ string, _ snapshot.Node, attr snapshot.Attr) error {
		names++
		if counts[attr.Mode.Type()]++; attr.Mode.Type() == snapshot.TypeRegular {
			content += attr.Size
		}
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	header := reader.Header()
	compression := header.Compression.Kind.String()
	if header.Compression.Level != 0 {
		compression += fmt.Sprintf(", level %d", header.Compression.Level)
	}
	files, dirs, links := counts[snapshot.TypeRegular], counts[snapshot.TypeDir], counts[snapshot.TypeSymlink]
	d.add("type", "SquashFS 4.0 image")
	d.add("size", "%s", sizeText(file.Size()))
	d.add("compression", "%s", compression)
	d.add("block size", "%d", header.BlockSize)
	d.add("tables", "%s", sizeText(header.BytesUsed-header.TablesStart))
	d.add("entries", "%d files, %d directories, %d symbolic links, %d others", files, dirs, links, names-files-dirs-links)
	d.add("content", "%s", sizeText(content))
	return nil
}

func (d *description) delta(file bounded.File) error {
	info, err := patchfile.Describe(file.SectionReader)
	if err != nil {
		return err
	}
	d.add("type", "SquashDelta delta")
	d.add("size", "%s", sizeText(file.Size()))
	d.add("compression", "%v", info.Compression)
	d.add("old blocks", "%d, which expand to %s", info.OldBlocks, sizeText(info.OldExpanded))
	d.add("stream", "VCDIFF, secondary compression %v, windows %d", info.Stream.Secondary, info.Stream.Windows)
	d.add("target", "%s expanded", sizeText(info.Stream.TargetSize))
	return nil
}

// index describes a list of checksums. One that is not named like an index may be
// any other text, and one found in a directory may vouch for another format.
func (d *description) index(file bounded.File, namedLikeOne, needsImages bool) error {
	data, err := io.ReadAll(io.LimitReader(file, sumfile.MaxSize+1))
	if err != nil {
		return err
	}
	sums, err := sumfile.Parse(data, nil)
	if err != nil && !namedLikeOne {
		return format.ErrAbsent
	} else if err != nil {
		return err
	}
	c, err := newCatalog(sums)
	if err != nil {
		return err
	}
	if needsImages && len(c.images) == 0 {
		return format.ErrAbsent
	}
	d.add("type", "checksum index")
	d.add("signature", "%s", map[bool]string{true: "present, not checked", false: "none"}[sums.Signed])
	if sums.Serial != 0 {
		d.add("serial", "%d", sums.Serial)
	}
	for _, name := range c.names() {
		d.repository(c.repository(name))
	}
	for _, name := range slices.Sorted(maps.Keys(sums.Sums)) {
		sum := sums.Sums[name]
		d.add("file", "%x  %s", sum[:8], name)
	}
	return nil
}

func (d *description) repository(r *repository) {
	d.add("repository", "%s", r.name)
	d.add("  versions", "%s", strings.Join(r.versions(), " "))
	switch version, hinted, err := r.currentVersion(); {
	case err != nil:
		d.add("  current", "unknown: %v", err)
	case hinted:
		d.add("  current", "%s, by a comment outside the signed text", version)
	default:
		d.add("  current", "%s", version)
	}
}
