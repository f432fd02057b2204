package engine

import "github.com/deltafs/deltafs/snapshot"

// shift leads from the nodes below an unchanged directory to those of the next version,
// which thus need not be read. The zero value leads nowhere.
type shift struct {
	first, end, nextFirst snapshot.Node
}

func (s *survey) shiftBetween(oldDir, nextDir snapshot.Node) shift {
	old, okOld := s.old.Snapshot.(snapshot.Spanner)
	next, okNext := s.next.Snapshot.(snapshot.Spanner)
	if !okOld || !okNext {
		return shift{}
	}
	first, end := old.Span(oldDir)
	nextFirst, nextEnd := next.Span(nextDir)
	if nextEnd-nextFirst != end-first {
		return shift{}
	}
	return shift{first, end, nextFirst}
}

// apply returns the next listing, or nil if the old one does not tell it. It has no
// numbers, since only the version that was mounted takes inode numbers from its image.
func (sh shift) apply(before []child) *listing {
	if sh == (shift{}) {
		return nil
	}
	next := &listing{children: make([]child, len(before))}
	for i, c := range before {
		if c.Node < sh.first || c.Node >= sh.end {
			return nil // A hard link leads outside, where nodes may have moved by any amount.
		}
		next.children[i].Entry = snapshot.Entry{Name: c.Name, Node: c.Node - sh.first + sh.nextFirst, Type: c.Type}
	}
	return next
}
