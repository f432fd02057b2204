package speedupdate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"text/tabwriter"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// Inspect describes a repository's directory, or a package by either of its files.
func (Format) Inspect(_ context.Context, w io.Writer, path string) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	inspect := inspectPackage
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		inspect = inspectRepository
	}
	if err := inspect(table, path); err != nil {
		return err
	}
	return table.Flush()
}

func inspectRepository(w io.Writer, dir string) error {
	sums, err := sumfile.Load(dir)
	if err != nil {
		return err
	}
	repo, err := readRepository(dir, sums)
	if errors.Is(err, errNoRepository) {
		return format.ErrAbsent
	}
	if err != nil {
		return err
	}
	fmt.Fprintf(w, "Format:\tspeedupdate repository\nCurrent:\t%s\n", repo.current.Revision)
	for _, v := range repo.versions {
		fmt.Fprintf(w, "Version:\t%s\t%s\n", v.Revision, textfile.Printable(v.Description))
	}
	for _, e := range repo.packages {
		fmt.Fprintf(w, "Package:\t%s\t%d bytes\n", e.name(), e.Size)
	}
	return nil
}

func isPackageName(name string) bool {
	return strings.HasPrefix(name, "complete_") || strings.HasPrefix(name, "patch")
}

func inspectPackage(w io.Writer, path string) error {
	path = strings.TrimSuffix(path, metadataSuffix) + metadataSuffix
	if !isPackageName(filepath.Base(path)) {
		return format.ErrAbsent
	}
	file, err := os.Open(path)
	if err != nil {
		return format.ErrAbsent
	}
	defer file.Close()
	counts := map[operationType]int{}
	e, err := scanMetadata(file, func(op *operation) error {
		if op.Slice == nil {
			counts[op.Type]++
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	fmt.Fprintf(w, "Format:\tspeedupdate package\nFrom:\t%s\nTo:\t%s\nData:\t%d bytes\n",
		textfile.Printable(cmp.Or(e.From, "nothing (standalone)")), textfile.Printable(e.To), e.Size)
	for _, kind := range []operationType{opAdd, opPatch, opCheck, opRm, opMkdir, opRmdir} {
		fmt.Fprintf(w, "Operations:\t%d %s\n", counts[kind], kind)
	}
	return nil
}
