package patch

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

// ErrTooLarge reports two versions that differ by more than a patch may hold.
var ErrTooLarge = errors.New("the versions differ too much for a patch")

// maker collects the records of a patch. Its methods in pair.go choose what each new
// object is made from; those here see to it that everything named is known by then.
type maker struct {
	ctx context.Context
	src object.Source
	// parents has, for each object of the old version, a node that refers to it.
	parents map[object.Address]*object.Ref
	// known are the objects that the patch can name, and opened the old nodes that it reads for that.
	known  map[object.Address]struct{}
	opened map[object.Address]struct{}

	cursors
	matcher matcher
	// leaves has the records of leaves, which are written as they are found.
	leaves script
	search search
	nodes  []plannedNode
}

type plannedNode struct {
	ref     object.Ref
	sources []object.Ref
}

// Make returns the patch between the versions with the given tops, which must differ.
func Make(ctx context.Context, src object.Source, from, to object.Ref) ([]byte, error) {
	m := &maker{
		ctx: ctx, src: src, parents: map[object.Address]*object.Ref{},
		known: map[object.Address]struct{}{from.Address: {}}, opened: map[object.Address]struct{}{},
	}
	if err := m.findParents(from); err != nil {
		return nil, err
	}
	if err := m.pairVersions(from, to); err != nil {
		return nil, err
	}
	if err := m.writePostponed(from); err != nil {
		return nil, err
	}
	// A node is stored after all that it refers to, so addresses give a workable order.
	slices.SortFunc(m.nodes, func(a, b plannedNode) int { return cmp.Compare(a.ref.Address, b.ref.Address) })
	body := m.leaves
	for _, n := range m.nodes {
		var err error
		if body, err = m.writeNode(body, n); err != nil {
			return nil, err
		}
	}
	var opening []byte
	for _, address := range slices.Backward(slices.Sorted(maps.Keys(m.opened))) {
		opening = appendAddress(append(opening, recordOpen), address, &m.cursors.opened)
	}
	body.control = append(append(opening, body.control...), recordEnd)
	if err := m.checkLimits(body); err != nil {
		return nil, err
	}
	return body.file()
}

func (m *maker) findParents(node object.Ref) error {
	n, err := object.ReadNode(m.src, node)
	for i := 0; err == nil && i < len(n.Refs); i++ {
		if ref := n.Refs[i]; !m.isOld(ref) {
			if m.parents[ref.Address] = &node; ref.IsNode() {
				err = m.findParents(ref)
			}
		}
	}
	return err
}

func (m *maker) checkLimits(s script) error {
	if len(s.control) > maxStream || len(s.literals) > maxStream || len(m.known) > maxKnown {
		return ErrTooLarge
	}
	return m.ctx.Err()
}

func appendAddress(b []byte, address object.Address, cursor *uint64) []byte {
	b = binary.AppendVarint(b, int64(address.Ordinal()-*cursor))
	*cursor = address.Ordinal()
	return b
}

func (m *maker) isOld(ref object.Ref) bool {
	_, old := m.parents[ref.Address]
	return old
}

func (m *maker) isKnown(ref object.Ref) bool {
	_, known := m.known[ref.Address]
	return known
}

// settled reports whether an object needs no record, or has one.
func (m *maker) settled(ref object.Ref) bool { return ref.IsZero() || m.isOld(ref) || m.isKnown(ref) }

// reach opens the old nodes on the way to an old object.
func (m *maker) reach(ref object.Ref) error {
	if m.isKnown(ref) {
		return nil
	}
	return m.open(*m.parents[ref.Address])
}

func (m *maker) open(node object.Ref) error {
	if _, opened := m.opened[node.Address]; opened {
		return nil
	}
	if err := m.reach(node); err != nil {
		return err
	}
	n, err := object.ReadNode(m.src, node)
	for _, ref := range n.Refs {
		m.known[ref.Address] = struct{}{}
	}
	m.opened[node.Address] = struct{}{}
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
			err = m.reach(child)
		case child.IsNode():
			err = m.planList(child)
		default:
			m.declare(child)
		}
	}
	m.known[ref.Address], m.nodes = struct{}{}, append(m.nodes, plannedNode{ref, sources})
	return cmp.Or(err, m.checkLimits(m.leaves))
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
	m.leaves.control = ref.Append(append(m.leaves.control, recordDeclare))
	m.known[ref.Address] = struct{}{}
}

// join returns the objects one after another, as the source or the target of a record.
func (m *maker) join(refs []object.Ref) (text []byte, err error) {
	for i := 0; err == nil && i < len(refs); i++ {
		text, err = appendSource(text, m.src, refs[i])
	}
	return text, err
}

// begin starts a record that has the given sources and edits.
func (m *maker) begin(s script, record byte, sources []object.Ref, edits script) (script, error) {
	s.control = object.AppendNumbers(append(s.control, record), uint64(len(sources)))
	for _, source := range sources {
		if err := m.reach(source); err != nil {
			return s, err
		}
		s.control = appendAddress(s.control, source.Address, &m.source[source.Address.Kind()])
	}
	s = script{append(s.control, edits.control...), append(s.literals, edits.literals...)}
	return s, m.checkLimits(s)
}

func (m *maker) diff(sources, targets []object.Ref) (edits script, size int, err error) {
	source, errSource := m.join(sources)
	target, errTarget := m.join(targets)
	if err := errors.Join(errSource, errTarget); err != nil {
		return edits, 0, err
	}
	return m.matcher.edits(script{}, source, target), len(target), nil
}

func (m *maker) writeNode(s script, n plannedNode) (script, error) {
	edits, _, err := m.diff(n.sources, []object.Ref{n.ref})
	if err == nil {
		s, err = m.begin(s, recordNode, n.sources, edits)
	}
	s.control = appendAddress(s.control, n.ref.Address, &m.made[object.Node])
	return s, err
}

// writeLeaves has leaves made from old ones. With onlyIfAlike it does nothing, and
// reports so, when over half of their bytes would have to be sent.
func (m *maker) writeLeaves(sources, targets []object.Ref, onlyIfAlike bool) (written bool, err error) {
	edits, size, err := m.diff(sources, targets)
	if err != nil || onlyIfAlike && len(edits.literals) > size/2 {
		return false, err
	}
	return true, m.recordLeaves(sources, targets, edits)
}

func (m *maker) recordLeaves(sources, targets []object.Ref, edits script) error {
	if len(edits.literals) == sizeOf(targets) {
		sources = nil
	}
	s, err := m.begin(m.leaves, recordLeaves, sources, edits)
	s.control = object.AppendNumbers(s.control, uint64(len(targets)-1))
	for i, ref := range targets {
		if i < len(targets)-1 {
			s.control = object.AppendNumbers(s.control, uint64(ref.Size))
		}
		s.control, m.known[ref.Address] = appendAddress(s.control, ref.Address, &m.made[object.Leaf]), struct{}{}
	}
	m.leaves = s
	return err
}

// writeGzip has the chunks of a gzip file made from those of another, if zlib reproduces it.
func (m *maker) writeGzip(sources, targets []object.Ref) (written bool, err error) {
	oldFile, errOld := m.join(sources)
	file, errNew := m.join(targets)
	if err := errors.Join(errOld, errNew); err != nil {
		return false, err
	}
	_, oldPlain, okOld := gunzip(oldFile)
	header, plain, okNew := gunzip(file)
	if !okOld || !okNew {
		return false, nil
	}
	edits := m.matcher.edits(script{}, oldPlain, slices.Concat(header, plain))
	if len(edits.literals) > len(header)+len(plain)/2 && len(targets) > 1 {
		return false, nil
	}
	level := findLevel(file, header, plain)
	if level == 0 {
		return false, nil
	}
	s, err := m.begin(m.leaves, recordGzip, sources, edits)
	s.control = object.AppendNumbers(s.control, uint64(len(header)), uint64(level), uint64(len(targets)))
	for _, ref := range targets {
		if s.control = ref.Append(s.control); !m.isOld(ref) {
			m.known[ref.Address] = struct{}{}
		}
	}
	m.leaves = s
	return true, err
}
