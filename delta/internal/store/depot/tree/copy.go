package tree

import (
	"context"

	"github.com/deltafs/deltafs/snapshot"
)

// PutExtents returns the content of a file whose chunks the sink has already.
func (b *Builder) PutExtents(ctx context.Context, snap snapshot.Snapshot, file snapshot.Node, extents []Extent) (Content, error) {
	ref, err := b.putLists(extents)
	if err != nil {
		return Content{}, err
	}
	content, err := (&scan{Builder: b, snap: snap}).read(ctx, file, snapshot.Attr{}) // Only the extended attributes.
	content.Ref = ref
	for _, e := range extents {
		if e.Ref.IsZero() {
			content.Sparse += e.Size
		}
	}
	return content, err
}
