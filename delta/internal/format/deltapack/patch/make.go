package patch

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
)

// ErrTooLarge reports two versions that differ by more than a patch may hold.
var ErrTooLarge = errors.New("the versions differ too much for a patch")

// maker collects a patch. Its methods in pair.go, bases.go and jobs.go choose what each new
// object is made from; those here see to it that everything named is known by then.
type maker struct {
	ctx      context.Context
	src      object.Source
	progress Progress
	// parents has, for each object of the old version, a node that refers to it.
	parents map[object.Address]*object.Ref
	// known are the objects that the patch can name, and opened the old nodes that it reads for that.
	known, opened map[object.Address]bool

	oldRoot object.Ref
	// removed are the files that only the old version has, and holders its changed
	// directories, by the names in them.
	removed []tree.Entry
	holders map[string][]object.Ref
	// seen are the new objects that have been paired, and shared the old leaves in new files.
	seen, shared map[object.Address]bool
	files        map[object.Address]*file
	changes      []*change
	// pages are the new ones, each after those below it.
	pages []plannedNode

	cursors
	body  script
	nodes []plannedNode
}

type plannedNode struct {
	ref     object.Ref
	sources []object.Ref
}

// Progress is told, from any goroutine but one at a time, how many bytes are done.
type Progress func(done, total int64)

// Make returns the patch between the versions with the given tops, which must differ. It
// reads src from several goroutines. bytes is what clients will have for [Client.Bytes], and
// progress counts the bytes of files.
//
// src may answer [object.ErrSkip] for a directory or a file that both versions have. Nothing
// is then made from its content.
func Make(ctx context.Context, src object.Source, from, to object.Ref, bytes int64, progress Progress) ([]byte, error) {
	return makeWithin(ctx, src, from, to, bytes, progress, packfile.MaxPatchSize)
}

func makeWithin(ctx context.Context, src object.Source, from, to object.Ref, bytes int64, progress Progress, limit int) ([]byte, error) {
	m := &maker{
		ctx: ctx, src: src, progress: progress, parents: map[object.Address]*object.Ref{},
		known: map[object.Address]bool{from.Address: true}, opened: map[object.Address]bool{},
		holders: map[string][]object.Ref{}, files: map[object.Address]*file{},
		seen: map[object.Address]bool{}, shared: map[object.Address]bool{},
	}
	if err := m.findParents(from); err != nil {
		return nil, err
	}
	if err := m.pairVersions(from, to); err != nil {
		return nil, err
	}
	if len(m.seen) > maxKnown {
		return nil, ErrTooLarge
	}
	if err := m.chooseBases(); err != nil {
		return nil, err
	}
	jobs := m.planJobs()
	if err := m.lend(from, jobs); err != nil {
		return nil, err
	}
	// The rest is room for the records, which declare each leaf that finds no room here.
	const declaration, page = 48, 1 << 10
	rest := page * len(m.pages)
	for _, j := range jobs {
		rest += declaration * len(j.target.leaves)
	}
	// One share of the work that clients allow is left for the records.
	segments, err := m.encode(jobs, limit-min(rest, limit/2), (workFactor-1)*(bytes+spareBytes))
	if err != nil {
		return nil, err
	}
	records, err := m.writeRecords(segments)
	if err != nil {
		return nil, err
	}
	file, err := writeFile(segments, records)
	if err == nil && len(file) > limit {
		return nil, ErrTooLarge
	}
	return file, err
}

// writeRecords returns the records that go with the segments.
func (m *maker) writeRecords(segments []*segment) (script, error) {
	for _, s := range segments {
		for _, w := range s.windows {
			for _, source := range w.sources {
				if err := m.reach(source); err != nil {
					return script{}, err
				}
			}
			for _, target := range w.targets {
				if !m.isOld(object.Ref{Address: target}) {
					m.known[target] = true
				}
			}
		}
	}
	m.body.control = []byte{recordWindows}
	for _, page := range m.pages {
		if err := m.planNode(page.ref, page.sources); err != nil {
			return script{}, err
		}
	}
	// A node is stored after all that it refers to, so addresses give a workable order.
	slices.SortFunc(m.nodes, func(a, b plannedNode) int { return cmp.Compare(a.ref.Address, b.ref.Address) })
	for _, n := range m.nodes {
		if err := m.writeNode(n); err != nil {
			return script{}, err
		}
	}
	var opening []byte
	for _, address := range slices.Backward(slices.Sorted(maps.Keys(m.opened))) {
		opening = appendAddress(append(opening, recordOpen), address, &m.cursors.opened)
	}
	m.body.control = append(append(opening, m.body.control...), recordEnd)
	return m.body, m.checkLimits()
}

func (m *maker) findParents(node object.Ref) error {
	n, err := object.ReadNode(m.src, node)
	if errors.Is(err, object.ErrSkip) {
		return nil
	}
	for i := 0; err == nil && i < len(n.Refs); i++ {
		if ref := n.Refs[i]; !m.isOld(ref) {
			if m.parents[ref.Address] = &node; ref.IsNode() {
				err = m.findParents(ref)
			}
		}
	}
	return err
}

func (m *maker) checkLimits() error {
	if len(m.body.control) > maxStream || len(m.body.literals) > maxStream || len(m.known) > maxKnown {
		return ErrTooLarge
	}
	return m.ctx.Err()
}

func appendAddress(b []byte, address object.Address, cursor *uint64) []byte {
	b = binary.AppendVarint(b, int64(address.Ordinal()-*cursor))
	*cursor = address.Ordinal()
	return b
}

func (m *maker) isOld(ref object.Ref) bool { return m.parents[ref.Address] != nil }

// settled reports whether an object needs no record, or has one.
func (m *maker) settled(ref object.Ref) bool {
	return ref.IsZero() || m.isOld(ref) || m.known[ref.Address]
}

// reach opens the old nodes on the way to an old object.
func (m *maker) reach(address object.Address) error {
	if m.known[address] {
		return nil
	}
	return m.open(*m.parents[address])
}

func (m *maker) open(node object.Ref) error {
	if m.opened[node.Address] {
		return nil
	}
	if err := m.reach(node.Address); err != nil {
		return err
	}
	n, err := object.ReadNode(m.src, node)
	for _, ref := range n.Refs {
		m.known[ref.Address] = true
	}
	m.opened[node.Address] = true
	return err
}

// planNode has a node made from some old ones, once all that it refers to is known.
func (m *maker) planNode(ref object.Ref, sources []object.Ref) error {
	if m.settled(ref) {
		return nil
	}
	for _, source := range sources {
		if err := m.open(source); err != nil {
			return err
		}
	}
	n, err := object.ReadNode(m.src, ref)
	for i := 0; err == nil && i < len(n.Refs); i++ {
		switch child := n.Refs[i]; {
		case m.settled(child):
			err = m.reach(child.Address)
		case child.IsNode():
			err = m.planList(child)
		default:
			m.declare(child)
		}
	}
	m.known[ref.Address], m.nodes = true, append(m.nodes, plannedNode{ref, sources})
	return cmp.Or(err, m.checkLimits())
}

// planList has a node, usually a list of chunks, made from the old ones that hold its first and last old item.
func (m *maker) planList(ref object.Ref) error {
	n, err := object.ReadNode(m.src, ref)
	if err != nil {
		return err
	}
	var sources []object.Ref
	if old := slices.DeleteFunc(n.Refs, func(item object.Ref) bool { return !m.isOld(item) }); len(old) > 0 {
		sources = slices.Compact([]object.Ref{*m.parents[old[0].Address], *m.parents[old[len(old)-1].Address]})
	}
	return m.planNode(ref, sources)
}

func (m *maker) declare(ref object.Ref) {
	m.body.control = ref.Append(append(m.body.control, recordDeclare))
	m.known[ref.Address] = true
}

func (m *maker) writeNode(n plannedNode) error {
	source, errSource := appendLeaves(nil, m.src, n.sources)
	target, errTarget := appendSource(nil, m.src, n.ref)
	m.body.control = object.AppendNumbers(m.body.control, recordNode, uint64(len(n.sources)))
	for _, ref := range n.sources {
		m.body.control = appendAddress(m.body.control, ref.Address, &m.source[object.Node])
	}
	m.body = appendEdits(m.body, source, target)
	m.body.control = appendAddress(m.body.control, n.ref.Address, &m.made[object.Node])
	return cmp.Or(errSource, errTarget, m.checkLimits())
}
