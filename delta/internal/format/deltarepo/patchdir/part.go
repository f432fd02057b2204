package patchdir

import (
	"io"
	"path"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
)

// Part is the recipe of one metadata file: an existing file, as it is or changed
// by per-package deltas.
type Part struct {
	// name has no checksum prefix.
	name string
	// base has no Source when the old repository lacks the type.
	base repodata.File
	// patches hold packages that add to base or override it, oldest first.
	patches  []repodata.File
	packages []repodata.Package
	// isGroupGz marks the gzipped copy of base, which is the group file.
	isGroupGz bool
	// err is why the file cannot be made.
	err error
}

func wholePart(file repodata.File) Part {
	name := file.PlainName()
	if file.Wrapped {
		name = strings.TrimSuffix(name, path.Ext(name))
		if file.OpenChecksum != nil {
			name = strings.TrimPrefix(name, file.OpenChecksum.Hex+"-")
		}
	}
	return Part{name: name, base: file}
}

func (p Part) patched(patch repodata.File, packages []repodata.Package) Part {
	p.name = string(patch.Type) + ".xml"
	p.patches, p.packages = append(slices.Clip(p.patches), patch), packages
	return p
}

// Whole returns the file that the part is an exact copy of, if there is one.
func (p Part) Whole() (repodata.File, bool) {
	return p.base, p.err == nil && len(p.patches) == 0 && !p.isGroupGz
}

// WriteContent writes the file's decompressed bytes.
func (p Part) WriteContent(w io.Writer, scratch Scratch) error {
	if p.err != nil {
		return p.err
	}
	if len(p.patches) > 0 {
		return p.merge(w, scratch)
	}
	return p.base.CopyContent(w)
}

func (p Part) addTo(builder *repodata.Builder) error {
	if p.err != nil {
		return p.err
	}
	if file, ok := p.Whole(); ok {
		return builder.Copy(file, p.name)
	}
	write := func(w io.Writer) error { return p.WriteContent(w, Scratch{builder.Dir, repodata.MaxFileSize}) }
	if p.isGroupGz {
		like := p.base.Record
		like.Type = repodata.GroupGz
		return builder.Add(like, p.name, filecodec.Gzip, write)
	}
	// The result has the time and the compression of the newest patch.
	newest, compression := p.patches[len(p.patches)-1], filecodec.Plain
	err := newest.ReadContent(func(content *repodata.Stream) error {
		compression = content.Compression
		return nil
	})
	if err != nil {
		return err
	}
	return builder.Add(newest.Record, p.name, compression, write)
}

// lostZchunkForm recognises a zchunk file that the DeltaRepo tool decompressed
// while wrapping it.
func (p Part) lostZchunkForm() (lost bool) {
	const magic = "\x00ZCK1"
	if p.base.Wrapped && path.Ext(p.name) == ".zck" {
		_ = p.base.ReadStored(func(stored *repodata.Stream) error { // Copying the file reports any error.
			head, err := io.ReadAll(io.LimitReader(stored, int64(len(magic))))
			lost = string(head) != magic
			return err
		})
	}
	return lost
}
