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
		return merge(w, p.base, p.patches, p.packages, scratch)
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
	newest := p.patches[len(p.patches)-1]
	return addLike(builder, newest, write)
}

// addLike adds a file of packages that has the type, time and compression of another.
func addLike(builder *repodata.Builder, like repodata.File, write func(io.Writer) error) error {
	stream, err := like.Content()
	if err != nil {
		return err
	}
	stream.Close()
	return builder.Add(like.Record, string(like.Type)+".xml", stream.Compression, write)
}

// lostZchunkForm recognises a zchunk file that the DeltaRepo tool decompressed
// while wrapping it.
func (p Part) lostZchunkForm() bool {
	const magic = "\x00ZCK1"
	if !p.base.Wrapped || path.Ext(p.name) != ".zck" {
		return false
	}
	stream, err := p.base.Stored()
	if err != nil {
		return false // copying the file reports it
	}
	defer stream.Close()
	head, _ := io.ReadAll(io.LimitReader(stream, int64(len(magic))))
	return string(head) != magic
}
