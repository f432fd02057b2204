package speedupdate

import (
	"context"
	"crypto/sha512"
	"errors"
	"fmt"
	"io"
	"maps"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// metadata is what a package can make.
type metadata struct {
	edge
	// recipes are by result, not by path: any file of that content can use one.
	recipes map[content]*recipe
	// footprint estimates the memory that it keeps, and that it adds to a tree's directories.
	footprint int64
}

// operationFootprint is about what an operation takes in memory, beside its strings.
const operationFootprint = 300

// file is a regular file of a version.
type file struct {
	path string
	content
	exe bool
}

func fileOf(f treeimage.File) file {
	return file{path: f.Path, content: content{digest(f.Hash.Sum()), f.Size}}
}

// tree is a version's files and directories, as the packages of a chain leave them.
type tree struct {
	files []file
	// dirs need not hold the directories that lead to a file.
	dirs map[string]bool
}

// parseMetadata reads the metadata of a listed package. If it succeeds and t is not nil, it
// moves t to the package's version: every package lists all files, but only those
// directories that come or go.
func parseMetadata(r io.Reader, e edge, t *tree) (*metadata, error) {
	p := metadataParser{metadata: &metadata{edge: e, recipes: map[content]*recipe{}}}
	if t != nil {
		p.tree = &tree{dirs: maps.Clone(t.dirs)}
	}
	described, err := scanMetadata(r, p.add)
	if err == nil && (described.From != e.From || described.To != e.To) {
		err = fmt.Errorf("it describes the package from %.140q to %.140q, not from %q to %q", described.From, described.To, e.From, e.To)
	}
	if err == nil && t != nil {
		*t = *p.tree
	}
	return p.metadata, err
}

// fetchMetadata parses a metadata file as it arrives, and checks it if sums lists it.
func fetchMetadata(ctx context.Context, client *fetch.Client, e edge, sums map[string]sumfile.Sum, t *tree) (m *metadata, err error) {
	sum, listed := sums[e.metadataName()]
	err = client.UntilGood(ctx, func(from *fetch.Client) error {
		body, err := from.Open(ctx, e.metadataName())
		if err != nil {
			return err
		}
		defer body.Close()
		hash := sha512.New()
		if m, err = parseMetadata(io.TeeReader(body, hash), e, t); err == nil && listed {
			if _, err = io.Copy(hash, io.LimitReader(body, maxMetadataSize)); err == nil && sumfile.Sum(hash.Sum(nil)) != sum {
				err = fmt.Errorf("it does not match its checksum in %s", sumfile.Name)
			}
		}
		return badMetadata(from, e, err)
	})
	return m, err
}

// badMetadata names the file in an error, and has another copy tried if that may help.
func badMetadata(from *fetch.Client, e edge, err error) error {
	if err == nil {
		return nil
	} else if err = fmt.Errorf("%s: %w", from.URL(e.metadataName()), err); isFatal(err) {
		return err
	}
	return fetch.BadCopy(err)
}

type metadataParser struct {
	*metadata
	tree *tree
	// sliced is the file whose slices may follow.
	sliced *recipe
	// unsliced is how much of that file no slice has made yet.
	unsliced int64
}

func (p *metadataParser) add(op *operation) error {
	op.Path = strings.ReplaceAll(op.Path, `\`, "/")
	if err := treeimage.CheckPath(op.Path); err != nil {
		return err
	}
	var err error
	switch {
	case op.SliceHandler != "" && op.SliceHandler != "sliced":
		err = fmt.Errorf("the slice handler %.40q is unknown", op.SliceHandler)
	case op.Type == opRm:
	case op.Type == opMkdir || op.Type == opRmdir:
		if p.tree != nil {
			p.tree.dirs[op.Path] = op.Type == opMkdir
			p.keep(op)
		}
	case op.Type != opAdd && op.Type != opPatch && op.Type != opCheck:
		err = fmt.Errorf("the operation %.40q is unknown", op.Type)
	case op.Slice != nil:
		err = p.addSlice(op)
	default:
		err = p.addFile(op)
	}
	if err != nil {
		return fmt.Errorf("%q: %w", op.Path, err)
	}
	return nil
}

func (p *metadataParser) keep(op *operation) {
	p.footprint += int64(operationFootprint + len(op.Path) + len(op.DataCompression) + len(op.PatchType))
}

func (p *metadataParser) addFile(op *operation) (err error) {
	r := &recipe{path: op.Path}
	if r.base, r.result, err = op.contents(); err != nil {
		return err
	}
	if r.result.size > treeimage.MaxFileSize {
		return fmt.Errorf("it is larger than %d bytes", int64(treeimage.MaxFileSize))
	}
	if p.tree != nil {
		p.tree.files = append(p.tree.files, file{op.Path, r.result, op.Exe})
	}
	if p.sliced, p.unsliced = nil, r.result.size; op.SliceHandler != "" {
		p.sliced = r
	}
	if r.base == r.result {
		return nil
	}
	if p.sliced != nil {
		p.keep(op)
	} else {
		op.LocalOffset = 0
		if err := p.addPiece(r, op); err != nil {
			return err
		}
	}
	if known := p.recipes[r.result]; known == nil || known.needsBase() && op.Type == opAdd {
		p.recipes[r.result] = r
	}
	return nil
}

func (p *metadataParser) addSlice(op *operation) error {
	if p.sliced == nil || p.sliced.path != op.Path {
		return errors.New("a slice does not follow an operation on its whole file")
	}
	return p.addPiece(p.sliced, op)
}

func (p *metadataParser) addPiece(r *recipe, op *operation) error {
	next := piece{compression: op.DataCompression, patch: op.PatchType, copied: op.Type == opCheck}
	if op.Type == opAdd {
		next.patch = patchRaw
	}
	base, result, err := op.contents()
	if err == nil && !next.copied {
		next.payload, err = op.payload()
	}
	if err != nil {
		return err
	}
	next.result, next.baseOffset, next.baseSize = result, int64(op.LocalOffset), base.size
	p.unsliced -= next.result.size
	switch {
	case next.payload.end() > int64(p.Size):
		return errors.New("its payload lies outside the package")
	case next.needsBase() && next.baseOffset+next.baseSize > r.base.size:
		return errors.New("a slice lies outside the old file")
	case p.unsliced < 0:
		return errors.New("its slices are longer than the file")
	case next.payload.size > next.maxPayload():
		return fmt.Errorf("a payload of %d bytes is above the limit for a result of %d", next.payload.size, next.result.size)
	}
	r.pieces = append(r.pieces, next)
	p.keep(op)
	return nil
}
