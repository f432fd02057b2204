package rebuild

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"io/fs"
	"path"
	"slices"

	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

// recipe says how to make one block of the new image from the old one.
type recipe struct {
	block       squashfs.Block
	plainLength int
	pieces      []piece
	// twin is an old block that is believed to be the same. Its length is 0 if there is none.
	twin squashfs.Block
	// chosen marks a block that is to be made.
	chosen, made bool
	// sum is the SHA-256 of what was made. A block that was not may have one for each piece.
	sum       [sha256.Size]byte
	pieceSums [][sha256.Size]byte
}

// piece is part of an old file, and its place in a new block.
type piece struct {
	at, length int
	file       snapshot.Node
	from       int64
	retimed    bool
	// source is where it lies in the old image, if the two are alike and a block holds it.
	source squashfs.Place
}

func (r *recipe) needsCompressor() bool { return r.block.Compressed && r.twin.Length == 0 }

// The tables are untrusted, so the entries and blocks that they may list are bounded by
// those of the old image.
const (
	workPerOldItem = 16
	workAllowance  = 1 << 18
	minEntryBytes  = 9
)

var errTooMuch = errors.New("its tables list far more than the old image holds")

type planner struct {
	old, image *squashfs.Reader
	alike      bool // Equal content gives equal blocks in both.
	oldDirs    map[string]snapshot.Node
	recipes    map[squashfs.Block]*recipe
	workLeft   int64
	// Of the files with the same path and size as before, those whose time is the same, and the others.
	keptTimes, newTimes int
}

// plan returns, in order of offset, a recipe for each block of image that holds only
// files with the same path, size and time as in old. Where most times have changed, they
// are those of the build and do not count. Mixed has the blocks that hold such files beside
// others. It reads only image's tables.
func plan(ctx context.Context, old, image *squashfs.Reader) (recipes, mixed []*recipe, err error) {
	before, after := old.Header(), image.Header()
	p := &planner{
		old: old, image: image, alike: before.Compression == after.Compression && before.BlockSize == after.BlockSize,
		oldDirs: map[string]snapshot.Node{".": old.Root()}, recipes: map[squashfs.Block]*recipe{},
		workLeft: workAllowance + workPerOldItem*(old.Totals().Nodes+before.BytesUsed/int64(after.BlockSize)),
	}
	err = snapshot.Walk(image, image.Root(), func(name string, node snapshot.Node, attr snapshot.Attr) error {
		return cmp.Or(ctx.Err(), p.visit(name, node, attr))
	})
	if err != nil {
		return nil, nil, err
	}
	for _, r := range p.recipes {
		if p.newTimes <= p.keptTimes {
			r.pieces = slices.DeleteFunc(r.pieces, func(p piece) bool { return p.retimed })
		}
		if r.arrange() {
			recipes = append(recipes, r)
		} else if len(r.pieces) > 0 {
			mixed = append(mixed, r)
		}
	}
	slices.SortFunc(recipes, byOffset)
	for i := 1; i < len(recipes); i++ {
		if recipes[i].block.Offset < recipes[i-1].block.End() {
			return nil, nil, errors.New("its blocks overlap")
		}
	}
	return recipes, mixed, nil
}

func byOffset(a, b *recipe) int { return cmp.Compare(a.block.Offset, b.block.Offset) }

func (p *planner) visit(name string, node snapshot.Node, attr snapshot.Attr) error {
	switch attr.Mode.Type() {
	case snapshot.TypeDir:
		p.workLeft -= attr.Size / minEntryBytes
	case snapshot.TypeRegular:
		p.workLeft -= attr.Size / int64(p.image.Header().BlockSize)
	default:
		return nil
	}
	if p.workLeft < 0 {
		return errTooMuch
	}
	oldNode, oldAttr, err := p.findOld(name)
	if err != nil {
		return err
	}
	if attr.Mode.Type() == snapshot.TypeRegular {
		return p.addFile(node, attr, oldNode, oldAttr)
	}
	if oldAttr.Mode.Type() == snapshot.TypeDir {
		p.oldDirs[name] = oldNode
	}
	return nil
}

// findOld returns zero attributes for a path that the old image lacks.
func (p *planner) findOld(name string) (node snapshot.Node, attr snapshot.Attr, err error) {
	dir, ok := p.oldDirs[path.Dir(name)]
	if !ok {
		return 0, attr, nil
	}
	if node, err = p.old.Lookup(dir, path.Base(name)); err == nil {
		attr, err = p.old.Stat(node)
	} else if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return node, attr, err
}

func (p *planner) addFile(node snapshot.Node, attr snapshot.Attr, oldNode snapshot.Node, oldAttr snapshot.Attr) error {
	layout, err := p.image.Layout(node)
	if err != nil {
		return err
	}
	if layout.TailLength > 0 {
		r := p.recipe(layout.Fragment)
		r.plainLength = max(r.plainLength, layout.TailOffset+layout.TailLength)
	}
	if oldAttr.Mode.Type() != snapshot.TypeRegular || oldAttr.Size != attr.Size {
		return nil
	}
	retimed := oldAttr.Mtime != attr.Mtime
	if retimed {
		p.newTimes++
	} else {
		p.keptTimes++
	}
	var was squashfs.Layout
	if p.alike {
		if was, err = p.old.Layout(oldNode); err != nil {
			return err
		}
	}
	blockSize := int64(p.image.Header().BlockSize)
	for i, block := range layout.Blocks {
		var twin squashfs.Block
		if i < len(was.Blocks) {
			twin = was.Blocks[i]
		}
		if from := int64(i) * blockSize; block.Length > 0 {
			p.recipe(block).add(piece{length: int(min(blockSize, attr.Size-from)), file: oldNode, from: from, retimed: retimed, source: twin.Place(0)}, twin)
		}
	}
	if layout.TailLength > 0 {
		tail := piece{
			at: layout.TailOffset, length: layout.TailLength,
			file: oldNode, from: attr.Size - int64(layout.TailLength), retimed: retimed, source: was.Fragment.Place(was.TailOffset),
		}
		if was.TailOffset != layout.TailOffset {
			was.Fragment = squashfs.Block{}
		}
		p.recipe(layout.Fragment).add(tail, was.Fragment)
	}
	return nil
}

func (p *planner) recipe(block squashfs.Block) *recipe {
	r := p.recipes[block]
	if r == nil {
		r = &recipe{block: block}
		p.recipes[block] = r
	}
	return r
}

// add records a piece, which lay at the same place in the old block twin. The
// recipe keeps a twin only if all its pieces agree on it.
func (r *recipe) add(p piece, twin squashfs.Block) {
	if twin.Length != r.block.Length || twin.Compressed != r.block.Compressed || len(r.pieces) > 0 && twin != r.twin {
		twin = squashfs.Block{}
	}
	r.twin, r.pieces, r.plainLength = twin, append(r.pieces, p), max(r.plainLength, p.at+p.length)
}

// arrange orders the pieces, keeps one of each set of duplicates, and reports whether
// they fill the block.
func (r *recipe) arrange() bool {
	slices.SortStableFunc(r.pieces, func(a, b piece) int { return cmp.Compare(a.at, b.at) })
	r.pieces = slices.CompactFunc(r.pieces, func(a, b piece) bool { return a.at == b.at && a.length == b.length })
	filled := 0
	for _, p := range r.pieces {
		if p.at != filled {
			return false
		}
		filled += p.length
	}
	return filled == r.plainLength
}
