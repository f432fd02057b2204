package patchdir

import (
	"fmt"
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
	// gzipAs is the type of a gzipped copy of base, if the part is that.
	gzipAs repodata.Type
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

func missingPart(t repodata.Type, d *Delta) Part {
	return Part{err: d.fail(fmt.Errorf("%w: it keeps the %.64q file, and the repository has none", errOtherBase, t))}
}

func (p Part) patched(patch repodata.File, packages []repodata.Package) Part {
	p.name = string(patch.Type) + ".xml"
	p.patches, p.packages = append(slices.Clip(p.patches), patch), packages
	return p
}

func (p Part) gzipped(as repodata.Type) Part {
	p.gzipAs = as
	return p
}

// Whole returns the file that the part is an exact copy of, if there is one.
func (p Part) Whole() (repodata.File, bool) {
	return p.base, p.err == nil && len(p.patches) == 0 && p.gzipAs == ""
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
	write := func(w io.Writer) error { return p.WriteContent(w, scratchOf(builder)) }
	if p.gzipAs != "" {
		like := p.base.Record
		like.Type = p.gzipAs
		return builder.Add(like, p.name, filecodec.Gzip, write)
	}
	newest := p.patches[len(p.patches)-1]
	compression, err := compressionOf(newest)
	if err != nil {
		return err
	}
	return builder.Add(newest.Record, p.name, compression, write)
}

func compressionOf(file repodata.File) (filecodec.Kind, error) {
	stream, err := file.Content()
	if err != nil {
		return "", err
	}
	return stream.Compression, stream.Close()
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
