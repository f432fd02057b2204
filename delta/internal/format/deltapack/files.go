package deltapack

import (
	"context"
	"fmt"
	"io"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/fetch"
)

var _ format.Replicable = (*index)(nil)

// Files implements [format.Replicable]. A copy has every version.
func (x *index) Files(ctx context.Context, job *format.CopyJob) (files []format.File, err error) {
	layoutName := x.catalog.Layout.ID.Name(x.repository, packfile.LayoutFile)
	text, err := job.Client.GetListed(ctx, layoutName, x.catalog.Layout.Size, x.catalog.Layout.ID.Check)
	if err != nil {
		return nil, err
	}
	layout, err := packfile.DecodeLayout(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", job.Client.URL(layoutName), err)
	}
	for _, shelf := range layout {
		for _, pack := range shelf.Packs {
			files = append(files, checkedFile(pack.Name(x.repository), pack.Size, pack.Check))
		}
	}
	for _, v := range append([]packfile.Version{{Patch: x.backward().Patch}}, x.catalog.Versions...) {
		if v.Patch.Size > 0 {
			files = append(files, checkedFile(v.Patch.ID.Name(x.repository, packfile.PatchFile), v.Patch.Size, v.Patch.ID.Check))
		}
	}
	catalogName := packfile.Catalogs(x.sums.Sums)[x.repository]
	return append(files, format.FileOf(layoutName, format.Needed, text), format.ListedFile(catalogName, x.sums.Sums[catalogName]), format.SumsFile(x.sums)), nil
}

func checkedFile(name string, size int64, check func(data []byte) error) format.File {
	return format.File{Name: name, Expect: fetch.Expect{Size: size}, Check: func(_ context.Context, content *io.SectionReader) error {
		data := make([]byte, size)
		if _, err := io.ReadFull(content, data); err != nil {
			return err
		}
		return check(data)
	}}
}
