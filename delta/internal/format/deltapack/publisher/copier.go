package publisher

import (
	"cmp"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/snapshot"
)

// versionTree is a version of a deltapack mirror, which has the hashes of its files' chunks.
type versionTree interface {
	snapshot.Snapshot
	Extents(file snapshot.Node, from int64, visit func(tree.Extent) bool) error
	Profiles() ([]tree.Profile, error)
}

// extents returns those of a node of the tree, or none if it is no file or comes from no deltapack mirror.
func (p *publication) extents(file snapshot.Node) (extents []tree.Extent, err error) {
	origin, node := p.Origin(file)
	source, ok := origin.(versionTree)
	if !ok {
		return nil, nil
	}
	attr, err := source.Stat(node)
	if err == nil && attr.Mode.Type() == snapshot.TypeRegular && attr.Size > 0 {
		err = source.Extents(node, 0, func(e tree.Extent) bool {
			extents = append(extents, e)
			return true
		})
	}
	return extents, err
}

// lacks is [publish.Plan.Lacks].
func (p *publication) lacks(file snapshot.Node, size int64) (spans []byterange.Range, err error) {
	extents, err := p.extents(file)
	if len(extents) == 0 || err != nil {
		return []byterange.Range{{Length: size}}, err
	}
	held, err := p.stock()
	for _, e := range extents {
		if _, has := held.tree.find(object.Leaf, e.Ref.Hash, int(e.Size)); !has && !e.Ref.IsZero() && (p.copy == nil || p.isNew(e.Ref)) {
			spans = byterange.Append(spans, byterange.Range{Offset: e.Offset, Length: e.Size}, 0)
		}
	}
	return spans, err
}

// copier is a memo that also stores the files of another deltapack version, of which it reads
// only the chunks that the mirror lacks.
type copier struct {
	*memo
	p       *publication
	builder *tree.Builder
	// failure is set once a file could not be copied.
	failure error
}

// Recall implements [tree.Memo].
func (c *copier) Recall(node snapshot.Node) (tree.Content, bool) {
	c.digest.beginFile()
	extents, err := c.p.extents(node)
	if len(extents) == 0 && err == nil {
		return c.memo.Recall(node)
	}
	var content tree.Content
	if c.failure = cmp.Or(c.failure, err); c.failure == nil {
		content, c.failure = c.copy(node, extents)
	}
	return content, true
}

func (c *copier) copy(file snapshot.Node, extents []tree.Extent) (none tree.Content, err error) {
	for i, e := range extents {
		ref, has := c.held.find(object.Leaf, e.Ref.Hash, int(e.Size))
		if e.Ref.IsZero() {
			continue
		} else if !has {
			data := make([]byte, e.Size)
			if n, err := c.p.Tree().ReadAt(file, data, e.Offset); n < len(data) {
				return none, err
			}
			if ref, err = c.builder.Sink.Put(object.Leaf, data); err != nil || c.p.ctx.Err() != nil {
				return none, cmp.Or(err, c.p.ctx.Err())
			}
		}
		extents[i].Ref = ref
	}
	return c.builder.PutExtents(c.p.Tree(), file, extents)
}
