package slicesync

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const (
	squashSuffix = ".sqfs"
	isoSuffix    = ".iso"
)

var imageSuffixes = []string{squashSuffix, isoSuffix}

// Publish replaces NAME.sqfs in place, or NAME.iso when the source is such an
// image, and then its dump, its version and the index.
func (Format) Publish(ctx context.Context, p format.Publication) ([]format.PublishedFile, error) {
	index, err := sumfile.Load(p.Mirror)
	if err == nil {
		err = index.CheckSigner(p.Mirror, p.Signer)
	}
	if err != nil {
		return nil, err
	}
	name := p.Name + squashSuffix
	if fileimage.IsISO(p.Source) && p.Compression == "" {
		name = p.Name + isoSuffix
	}
	dumps := filepath.Dir(filepath.Join(p.Mirror, slicedump.DumpName(name)))
	if err := os.MkdirAll(dumps, 0o755); err != nil {
		return nil, err
	}
	durable.RemoveLeftovers(dumps)
	r := &replacement{mirror: p.Mirror, sums: map[string]sumfile.Sum{}}
	defer r.discard()
	if err := r.prepare(ctx, p, name); err != nil {
		return nil, err
	}
	if err := r.checkAgainst(index, p, name); err != nil {
		return nil, err
	}
	for _, suffix := range imageSuffixes {
		delete(index.Sums, p.Name+suffix+sumfile.VersionSuffix)
	}
	published := r.report[:2] // The image and its dump.
	return published, r.commit(ctx, index, p.Signer)
}

// replacement holds new files under temporary names. The format cannot change them
// in one step, so all that can fail comes before the first rename.
type replacement struct {
	mirror string
	files  []*durable.File
	sums   map[string]sumfile.Sum
	report []format.PublishedFile
}

func (r *replacement) prepare(ctx context.Context, p format.Publication, name string) error {
	image, err := r.add(name, func(out *os.File) error {
		if strings.HasSuffix(name, isoSuffix) {
			return fileimage.CopyImage(ctx, out, p.Source)
		}
		return fileimage.WriteSquashFS(ctx, out, p)
	})
	if err != nil {
		return err
	}
	dump, err := slicedump.NewDump(name, slicedump.SliceFor(image.Size()), image)
	if err != nil {
		return err
	}
	if err := r.addText(slicedump.DumpName(name), dump.Encode()); err != nil {
		return err
	}
	return r.addText(name+sumfile.VersionSuffix, []byte(p.Version+"\n"))
}

func (r *replacement) add(name string, write func(out *os.File) error) (*io.SectionReader, error) {
	file, err := durable.Create(filepath.Join(r.mirror, name), 0o644)
	if err != nil {
		return nil, err
	}
	r.files = append(r.files, file)
	if err := write(file.File); err != nil {
		return nil, err
	}
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, err
	}
	if r.sums[name], err = sumfile.SumReader(io.NewSectionReader(file, 0, size)); err != nil {
		return nil, err
	}
	r.report = append(r.report, format.PublishedFile{Name: name, Size: size})
	return io.NewSectionReader(file, 0, size), file.Sync()
}

func (r *replacement) addText(name string, text []byte) error {
	_, err := r.add(name, func(out *os.File) error {
		_, err := out.Write(text)
		return err
	})
	return err
}

// checkAgainst keeps the current version's content from changing.
func (r *replacement) checkAgainst(index *sumfile.Index, p format.Publication, name string) error {
	if version := name + sumfile.VersionSuffix; index.Sums[version] == r.sums[version] && index.Sums[name] != r.sums[name] {
		return fmt.Errorf("version %s of %s is already published in %s, with other content, and a version never changes: choose a new one",
			p.Version, p.Name, p.Mirror)
	}
	return nil
}

func (r *replacement) commit(ctx context.Context, index *sumfile.Index, signer *pgp.Signer) error {
	maps.Copy(index.Sums, r.sums)
	index.Serial++
	text, err := index.Marshal(ctx, signer)
	if err != nil {
		return err
	}
	if err := errors.Join(r.addText(sumfile.Name, text), ctx.Err()); err != nil {
		return err
	}
	for _, file := range r.files {
		if err := file.Commit(); err != nil {
			return err
		}
	}
	return nil
}

func (r *replacement) discard() {
	for _, file := range r.files {
		file.Discard()
	}
}
