package publisher

import (
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/snapshot"
)

// amendment makes a version by editing the pages of the current one.
type amendment struct {
	// edits removes paths. added is the highest one on the way to the request's Into that is new, if any.
	edits tree.Edits
	added string
	// replaced has the content of what is removed, and kept the totals of the rest.
	replaced []object.Ref
	kept     snapshot.Totals
}

// changes is [publish.Plan.Changes].
func (p *publication) changes(source snapshot.Snapshot) (changes *publish.Changes, err error) {
	if err := p.open(); err != nil || len(p.lostPacks) > 0 {
		return nil, err
	}
	if source == nil {
		changes, err = p.planAmendment()
	} else if origin, ok := source.(Origin); ok {
		changes, err = p.planCopy(origin)
	}
	if changes == nil || err != nil {
		p.amendment, p.copy = nil, nil
		return nil, ignoreDamage(err) // Reading all finds out what is lost.
	}
	changes.Current = publish.Size{Entries: p.latest.Totals.Nodes - 1, Bytes: p.latest.Totals.Bytes}
	return changes, nil
}

// planAmendment returns nil if a file loses only some of its names. Its others could be anywhere.
func (p *publication) planAmendment() (*publish.Changes, error) {
	current := p.current()
	if err := current.CheckRoot(); err != nil {
		return nil, err
	}
	a := &amendment{edits: tree.Edits{}, kept: current.Totals()}
	changes := &publish.Changes{Tree: current}
	for _, name := range append(slices.Clip(p.Remove), p.Into) {
		a.edits[name] = nil
	}
	delete(a.edits, "")
	links := map[snapshot.Node]uint32{}
	for _, name := range slices.Sorted(maps.Keys(a.edits)) {
		top, err := snapshot.Resolve(current, name)
		if errors.Is(err, fs.ErrNotExist) || a.removes(path.Dir(name)) {
			continue
		} else if err != nil {
			return nil, err
		}
		err = snapshot.Walk(current, top, func(_ string, node snapshot.Node, attr snapshot.Attr) error {
			changes.Gone.Add(attr)
			if attr.Nlink > 1 && attr.Mode.Type() != snapshot.TypeDir {
				if links[node]++; links[node] < attr.Nlink {
					return nil
				}
				delete(links, node)
			}
			if a.kept.Nodes--; attr.Mode.Type() == snapshot.TypeRegular {
				a.kept.Bytes -= attr.Size
			}
			return p.ctx.Err()
		})
		entry, errEntry := current.Entry(top)
		if err := errors.Join(err, errEntry); err != nil {
			return nil, err
		}
		a.replaced = entry.AppendRefs(a.replaced)
	}
	if len(links) > 0 {
		return nil, nil
	}
	for name := range strings.SplitSeq(p.Into, "/") {
		a.added = path.Join(a.added, name)
		node, err := snapshot.Resolve(current, a.added)
		if p.Into == "" || errors.Is(err, fs.ErrNotExist) || a.removes(a.added) {
			break
		}
		attr, errAttr := current.Stat(node)
		if err := errors.Join(err, errAttr); err != nil {
			return nil, err
		}
		changes.Gone.Add(attr)
		changes.Paths = append(changes.Paths, a.added)
	}
	p.amendment = a
	return changes, nil
}

// removes reports whether a path lies at or below one of the edits.
func (a *amendment) removes(name string) bool {
	_, removed := a.edits[name]
	return removed || name != "." && a.removes(path.Dir(name))
}

// amend stores what is added, and the pages that lead to the edits.
func (p *publication) amend(builder *tree.Builder, files *copier) (root tree.Entry, totals snapshot.Totals, err error) {
	a := p.amendment
	if totals = a.kept; a.added != "" {
		entry, added, err := builder.Subtree(p.ctx, a.added, p.Tree(), files)
		if err != nil {
			return root, totals, err
		}
		a.edits[a.added] = &entry
		totals = snapshot.Totals{Nodes: totals.Nodes + added.Nodes, Bytes: totals.Bytes + added.Bytes, Xattrs: min(totals.Xattrs, added.Xattrs)}
	}
	// A page that comes out as it was must keep its address.
	stocking := object.SourceFunc(func(ref object.Ref, use func([]byte)) error {
		files.held.add(ref, false)
		return p.archive.View(ref, use)
	})
	if root, err = p.current().Entry(p.current().Root()); err == nil {
		root, err = builder.Edit(stocking, root, a.edits)
	}
	return root, totals, err
}
