package treeimage

import (
	"context"
	"errors"
	"fmt"
	"path"

	"github.com/deltafs/deltafs/snapshot"
)

// Graft gives each of dirs all that lies below the same path in base, at a cost that
// does not depend on how much that is. Their own attributes are still those added.
// It may be called once. Nothing may be added below dirs, and base must have no hard links.
func (b *Builder) Graft(ctx context.Context, base *Image, dirs map[string]bool) error {
	if base.store.lostMetadata.Load() {
		return errors.New("the older tree is damaged")
	}
	kept, found := base.manifest.totals, 0
	kept.Nodes-- // The builder counts the root.
	err := base.store.walk(ctx, "", &base.manifest.root, func(parent string, r *record) (bool, error) {
		name := path.Join(parent, string(r.name))
		if name != "" {
			kept.Nodes--
			kept.Bytes -= r.content.Size
		}
		if r.mode.Type() != snapshot.TypeDir || !dirs[name] {
			return true, nil
		}
		found++
		b.dir(name).graft = new(*r)
		return false, nil
	})
	if err != nil {
		return err
	}
	if found < len(dirs) {
		return errors.New("the older tree lacks a directory")
	}
	b.grafted = found > 0
	b.totals.Nodes += kept.Nodes
	b.totals.Bytes += kept.Bytes
	if b.entries += int(kept.Nodes); b.entries > MaxEntries {
		return fmt.Errorf("the tree has more than %d entries", MaxEntries)
	}
	return nil
}
