// Package lru is a cache bounded in bytes, in which simultaneous misses share one load.
package lru

import (
	"sync"
	"sync/atomic"
)

// entryOverhead is roughly what an entry costs beside its value.
const entryOverhead = 160

// Cache keeps the most recently used values. It is safe for concurrent use.
type Cache[K comparable, V any] struct {
	limit int64
	size  func(V) int
	// recycle, if set, takes each value that has left the cache and is not borrowed.
	recycle func(V)

	mu      sync.Mutex
	entries map[K]*entry[K, V]
	ring    entry[K, V] // ring.next is the newest loaded entry, ring.prev the oldest.
	used    int64
}

type entry[K comparable, V any] struct {
	key        K
	value      V
	err        error
	cost       int64
	loaded     sync.WaitGroup
	prev, next *entry[K, V] // Nil while loading.
	// users counts the borrowers, and the cache itself.
	users atomic.Int32
}

// New returns a cache of at most limit bytes, as size counts them.
func New[K comparable, V any](limit int64, size func(V) int) *Cache[K, V] {
	c := &Cache[K, V]{limit: limit, size: size, entries: map[K]*entry[K, V]{}}
	c.ring.prev, c.ring.next = &c.ring, &c.ring
	return c
}

// NewRecycling is like New, but hands each value to recycle once nobody needs it. Its
// values may only be borrowed.
func NewRecycling[K comparable, V any](limit int64, size func(V) int, recycle func(V)) *Cache[K, V] {
	c := New[K](limit, size)
	c.recycle = recycle
	return c
}

// Get returns the value of key, calling load if nobody has it or is loading it.
// An error reaches everyone who waited for that load and is then forgotten. A hit
// allocates nothing. load may use the cache, for other keys.
func (c *Cache[K, V]) Get(key K, load func() (V, error)) (V, error) {
	e := c.use(key, load) // Never released, so never recycled.
	return e.value, e.err
}

// Borrow is like Get, but the value is valid only while read runs.
func (c *Cache[K, V]) Borrow(key K, load func() (V, error), read func(V)) error {
	e := c.use(key, load)
	if e.err == nil {
		read(e.value)
		c.release(e)
	}
	return e.err
}

func (c *Cache[K, V]) use(key K, load func() (V, error)) *entry[K, V] {
	c.mu.Lock()
	if e, ok := c.entries[key]; ok {
		if e.next != nil {
			c.unlink(e)
			c.link(e)
		}
		e.users.Add(1)
		c.mu.Unlock()
		e.loaded.Wait()
		return e
	}
	e := &entry[K, V]{key: key}
	e.users.Store(1)
	e.loaded.Add(1)
	c.entries[key] = e
	c.mu.Unlock()

	e.value, e.err = load()
	c.settle(e)
	return e
}

func (c *Cache[K, V]) release(e *entry[K, V]) {
	if e.users.Add(-1) == 0 && c.recycle != nil {
		c.recycle(e.value)
	}
}

func (c *Cache[K, V]) settle(e *entry[K, V]) {
	defer e.loaded.Done()
	if e.err == nil {
		e.cost = int64(c.size(e.value)) + entryOverhead
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if e.err != nil || e.cost > c.limit {
		delete(c.entries, e.key)
		return
	}
	c.shrink(c.limit - e.cost)
	c.link(e)
	e.users.Add(1)
	c.used += e.cost
}

// Peek returns the value of key if it is loaded, and counts as a use of it. It is not
// for a cache that recycles.
func (c *Cache[K, V]) Peek(key K) (value V, found bool) {
	c.BorrowIfLoaded(key, func(loaded V) { value, found = loaded, true })
	return value, found
}

// BorrowIfLoaded calls read with the value of key, unless that would need a load.
func (c *Cache[K, V]) BorrowIfLoaded(key K, read func(V)) {
	c.mu.Lock()
	e, ok := c.entries[key]
	if !ok || e.next == nil {
		c.mu.Unlock()
		return
	}
	c.unlink(e)
	c.link(e)
	e.users.Add(1)
	c.mu.Unlock()
	read(e.value)
	c.release(e)
}

// Contains reports whether key is cached or being loaded.
func (c *Cache[K, V]) Contains(key K) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, ok := c.entries[key]
	return ok
}

// Remove drops the value of key, if it is loaded.
func (c *Cache[K, V]) Remove(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e, ok := c.entries[key]; ok && e.next != nil {
		c.drop(e)
	}
}

// Clear drops every loaded value.
func (c *Cache[K, V]) Clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.shrink(0)
}

// Bytes returns what the cache holds now.
func (c *Cache[K, V]) Bytes() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.used
}

func (c *Cache[K, V]) shrink(target int64) {
	for c.used > target {
		c.drop(c.ring.prev)
	}
}

func (c *Cache[K, V]) drop(e *entry[K, V]) {
	c.unlink(e)
	delete(c.entries, e.key)
	c.used -= e.cost
	c.release(e)
}

func (c *Cache[K, V]) link(e *entry[K, V]) {
	e.prev, e.next = &c.ring, c.ring.next
	e.prev.next, e.next.prev = e, e
}

func (c *Cache[K, V]) unlink(e *entry[K, V]) {
	e.prev.next, e.next.prev = e.next, e.prev
}
