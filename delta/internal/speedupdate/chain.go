package speedupdate

import (
	"container/heap"
	"slices"
)

// chain is packages that apply one after another.
type chain []edge

func (c chain) size() (size int64) {
	for _, e := range c {
		size += int64(e.Size)
	}
	return size
}

// ways holds, for each version that can be reached, the last package of the
// cheapest chain to it. A version to start from has the zero edge.
type ways map[string]edge

// search runs Dijkstra's algorithm from the given versions and from nothing. A
// package costs its size. Of equal chains the shorter wins, then the earlier start.
func search(packages []edge, starts ...string) ways {
	leaving := map[string][]edge{}
	for _, e := range packages {
		leaving[e.From] = append(leaving[e.From], e)
	}
	var queue frontier
	for rank, start := range append(slices.Clip(starts), "") {
		heap.Push(&queue, arrival{version: start, rank: int64(rank)})
	}
	found := ways{}
	for queue.Len() > 0 {
		at := heap.Pop(&queue).(arrival)
		if _, settled := found[at.version]; settled {
			continue
		}
		found[at.version] = at.by
		for _, e := range leaving[at.version] {
			heap.Push(&queue, arrival{e.To, e, at.cost + int64(e.Size), at.hops + 1, at.rank})
		}
	}
	return found
}

// to returns the cheapest chain to a version. It is empty if there is none.
func (w ways) to(goal string) chain {
	var c chain
	for e := w[goal]; e != (edge{}); e = w[e.From] {
		c = append(c, e)
	}
	slices.Reverse(c)
	return c
}

// without returns the packages that are not among the unwanted.
func without(packages, unwanted []edge) []edge {
	return slices.DeleteFunc(slices.Clone(packages), func(e edge) bool { return slices.Contains(unwanted, e) })
}

type arrival struct {
	version          string
	by               edge
	cost, hops, rank int64
}

// frontier is a heap of arrivals, the cheapest first.
type frontier []arrival

func (f frontier) Len() int      { return len(f) }
func (f frontier) Swap(i, j int) { f[i], f[j] = f[j], f[i] }
func (f *frontier) Push(x any)   { *f = append(*f, x.(arrival)) }

func (f frontier) Less(i, j int) bool {
	return slices.Compare([]int64{f[i].cost, f[i].hops, f[i].rank}, []int64{f[j].cost, f[j].hops, f[j].rank}) < 0
}

func (f *frontier) Pop() any {
	last := (*f)[len(*f)-1]
	*f = (*f)[:len(*f)-1]
	return last
}
