// Package graph finds the cheapest chains of deltas between versions.
package graph

import (
	"cmp"
	"container/heap"
	"slices"
)

// Ways holds the cheapest chain of edges to each node that can be reached.
type Ways[N comparable, E any] struct {
	// Reached lists the nodes, the starts included, cheapest first.
	Reached []N
	last    map[N]*step[N, E]
}

// step is the end of a chain. A start has no previous step, and no edge.
type step[N comparable, E any] struct {
	previous    *step[N, E]
	edge        E
	node        N
	cost        int64
	hops, start int
}

// Graph describes edges whose cost may be dear to learn.
type Graph[N comparable, E any] struct {
	Leaving func(N) []E
	Target  func(E) N
	// Cost is negative for an edge that cannot be used. It is asked only of edges
	// that can be reached for less than the goal, and that lead somewhere new.
	Cost func(E) int64
}

// Cheapest returns the cheapest chain from any start to goal, as [Search] chooses it.
func (g Graph[N, E]) Cheapest(goal N, starts ...N) (chain []E, found bool) {
	ways := g.explore(starts, func(node N) bool { return node == goal })
	return ways.To(goal), ways.last[goal] != nil
}

// Search finds the way to every node. Of equal chains the shorter wins, then the
// one from the earlier start.
func Search[N comparable, E any](edges []E, describe func(E) (from, to N, cost int64), starts ...N) Ways[N, E] {
	leaving := map[N][]E{}
	for _, edge := range edges {
		from, _, _ := describe(edge)
		leaving[from] = append(leaving[from], edge)
	}
	return Graph[N, E]{
		Leaving: func(node N) []E { return leaving[node] },
		Target:  func(edge E) N { _, to, _ := describe(edge); return to },
		Cost:    func(edge E) int64 { _, _, cost := describe(edge); return cost },
	}.explore(starts, func(N) bool { return false })
}

// explore runs Dijkstra's algorithm until it reaches a goal.
func (g Graph[N, E]) explore(starts []N, isGoal func(N) bool) Ways[N, E] {
	var queue frontier[N, E]
	for i, node := range starts {
		heap.Push(&queue, &step[N, E]{node: node, start: i})
	}
	ways := Ways[N, E]{last: map[N]*step[N, E]{}}
	for queue.Len() > 0 {
		at := heap.Pop(&queue).(*step[N, E])
		if ways.last[at.node] != nil {
			continue
		}
		ways.last[at.node], ways.Reached = at, append(ways.Reached, at.node)
		if isGoal(at.node) {
			break
		}
		for _, edge := range g.Leaving(at.node) {
			to := g.Target(edge)
			if ways.last[to] != nil || slices.Contains(starts, to) {
				continue
			}
			if cost := g.Cost(edge); cost >= 0 {
				heap.Push(&queue, &step[N, E]{at, edge, to, at.cost + cost, at.hops + 1, at.start})
			}
		}
	}
	return ways
}

// To returns the cheapest chain to a node. It is empty for a start, and for a node
// that cannot be reached.
func (w Ways[N, E]) To(goal N) (chain []E) {
	for at := w.last[goal]; at != nil && at.previous != nil; at = at.previous {
		chain = append(chain, at.edge)
	}
	slices.Reverse(chain)
	return chain
}

// frontier is a heap of steps, the cheapest first.
type frontier[N comparable, E any] []*step[N, E]

func (f frontier[N, E]) Len() int      { return len(f) }
func (f frontier[N, E]) Swap(i, j int) { f[i], f[j] = f[j], f[i] }
func (f *frontier[N, E]) Push(x any)   { *f = append(*f, x.(*step[N, E])) }

func (f frontier[N, E]) Less(i, j int) bool {
	a, b := f[i], f[j]
	return cmp.Or(cmp.Compare(a.cost, b.cost), cmp.Compare(a.hops, b.hops), cmp.Compare(a.start, b.start)) < 0
}

func (f *frontier[N, E]) Pop() any {
	last := (*f)[len(*f)-1]
	*f = (*f)[:len(*f)-1]
	return last
}
