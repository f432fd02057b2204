package quota

import (
	"cmp"
	"maps"
	"slices"
)

// Holder has content that can be fetched again.
type Holder interface {
	// Victims lists that content, but for what is pinned. Neither it nor an eviction may
	// call Write. No pin is added between the listing and the evictions.
	Victims(pins Pins) []Victim
}

// Victim is content that is evicted as a whole.
type Victim struct {
	// LastUse is in nanoseconds since 1970.
	LastUse int64
	Bytes   int64
	Evict   func() error
}

// evict frees about that many bytes, the least recently used first.
func (q *Quota) evict(bytes int64) (freed int64) {
	victims := q.victimsFor(bytes)
	slices.SortStableFunc(victims, func(a, b Victim) int { return cmp.Compare(a.LastUse, b.LastUse) })
	for _, victim := range victims {
		if freed >= bytes {
			break
		}
		if victim.Evict() == nil {
			freed += victim.Bytes
		}
	}
	return freed
}

// victimsFor lists what may go to free some bytes. The pins of the least important
// generations give way while they leave readers less than their share. Those of the current
// one, during an update, do so only if nothing else frees enough.
func (q *Quota) victimsFor(bytes int64) []Victim {
	dirs, updating := q.config.Pinned()
	for ; ; dirs = dirs[:len(dirs)-1] {
		victims := q.victims(readPins(dirs))
		if len(dirs) <= 1 {
			return victims
		}
		free := bytesOf(victims)
		roomy := free+q.size.Load()-q.measure() >= q.size.Load()/readersShare
		if free >= bytes && (roomy || updating && len(dirs) == 2) {
			return victims
		}
	}
}

func (q *Quota) victims(pins Pins) (all []Victim) {
	if !q.Evicts() {
		return nil
	}
	q.mu.Lock()
	holders := slices.Collect(maps.Keys(q.holders))
	q.mu.Unlock()
	for _, h := range holders {
		all = append(all, h.Victims(pins)...)
	}
	return all
}

func bytesOf(victims []Victim) (bytes int64) {
	for _, victim := range victims {
		bytes += victim.Bytes
	}
	return bytes
}
