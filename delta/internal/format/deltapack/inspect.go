package deltapack

import (
	"context"
	"fmt"
	"io"
	"path/filepath"
	"text/tabwriter"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

var _ format.Inspector = Format{}

// Inspect implements [format.Inspector], for catalogs.
func (Format) Inspect(_ context.Context, w io.Writer, path string) error {
	if filepath.Ext(path) != "."+string(packfile.CatalogFile) {
		return format.ErrAbsent
	}
	data, err := bounded.ReadFile(path, packfile.MaxCatalogSize)
	if err != nil {
		return err
	}
	catalog, err := packfile.DecodeCatalog(data)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "deltapack catalog, with sizes in bytes")
	fmt.Fprintln(table, "VERSION\tPUBLISHED\tENTRIES\tFILES\tNEW PACKS\tPATCH\tDESCRIPTION")
	for _, v := range catalog.Versions {
		fmt.Fprintf(table, "%s\t%s\t%d\t%d\t%d\t%d\t%s\n", v.Name, time.Unix(v.Published, 0).UTC().Format(time.RFC3339),
			v.Totals.Nodes, v.Totals.Bytes, v.Added, v.Patch.Size, textfile.Printable(v.Description))
	}
	return table.Flush()
}
