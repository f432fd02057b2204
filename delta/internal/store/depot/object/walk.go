package object

import (
	"context"
	"errors"
	"slices"
)

// ErrSkip is returned by a [Source] to have a walk pass over a node.
var ErrSkip = errors.New("skip this node")

// Walk visits what lies at and below the roots, one level at a time, so that visit can
// fetch a level in a few requests before its nodes are read. Each node is entered once.
//
// It leaves out most of what also lies below the known roots, at a cost that follows
// the difference: a subtree is passed over when both sides have it at the same depth.
// The known side is read from its own source, and errors there only make the walk longer.
func Walk(ctx context.Context, src Source, roots []Ref, known Known, visit func(level []Ref) error) error {
	entered, passed := map[Hash]struct{}{}, map[Hash]struct{}{}
	for level, others := roots, known.Roots; len(level) > 0; {
		level, others = cancel(level, others)
		if err := visit(level); err != nil {
			return err
		}
		var err error
		if level, err = descend(ctx, src, level, entered); err != nil {
			return err
		}
		others, _ = descend(ctx, known.Source, others, passed)
	}
	return nil
}

// Gather returns a reference, at least once, to every object at and below the roots.
func Gather(ctx context.Context, src Source, roots ...Ref) ([]Ref, error) {
	var levels [][]Ref
	err := Walk(ctx, src, roots, Known{}, func(level []Ref) error {
		levels = append(levels, level)
		return nil
	})
	return slices.Concat(levels...), err
}

// Known is the trees that a walk need not visit. The zero value is none.
type Known struct {
	Source Source
	Roots  []Ref
}

// cancel removes what a and b have in common from both.
func cancel(a, b []Ref) (onlyA, onlyB []Ref) {
	if len(b) == 0 {
		return a, nil
	}
	common := make(map[Ref]bool, len(b))
	for _, ref := range b {
		common[ref] = false
	}
	for _, ref := range a {
		if _, shared := common[ref]; shared {
			common[ref] = true
		} else {
			onlyA = append(onlyA, ref)
		}
	}
	for _, ref := range b {
		if !common[ref] {
			onlyB = append(onlyB, ref)
		}
	}
	return onlyA, onlyB
}

// descend returns the references of those nodes of a level that are not yet entered.
func descend(ctx context.Context, src Source, level []Ref, entered map[Hash]struct{}) ([]Ref, error) {
	var next [][]Ref
	for _, ref := range level {
		if !ref.IsNode() {
			continue
		}
		if _, again := entered[ref.Hash]; again {
			continue
		}
		entered[ref.Hash] = struct{}{}
		n, err := ReadNode(src, ref)
		if errors.Is(err, ErrSkip) {
			continue
		}
		if err = errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
		next = append(next, n.Refs)
	}
	return slices.Concat(next...), nil
}
