// Package offheap allocates large, short-lived buffers beside Go's heap. They go back to the
// system at once, and do not raise the size at which the garbage collector next runs.
package offheap

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Below minMapped bytes, the heap is cheaper.
const minMapped = 1 << 20

// Arena owns buffers. The zero value is empty. It is not safe for concurrent use.
type Arena struct{ mappings [][]byte }

// Bytes returns n zeros. Pages that are never touched take no memory.
func (a *Arena) Bytes(n int) []byte {
	if n < minMapped {
		return make([]byte, n)
	}
	b, err := unix.Mmap(-1, 0, n, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return make([]byte, n)
	}
	_ = unix.Madvise(b, unix.MADV_HUGEPAGE) // Only faster.
	a.mappings = append(a.mappings, b)
	return b
}

// Words is like [Arena.Bytes].
func (a *Arena) Words(n int) []uint32 {
	if 4*n < minMapped {
		return make([]uint32, n)
	}
	return unsafe.Slice((*uint32)(unsafe.Pointer(unsafe.SliceData(a.Bytes(4*n)))), n)
}

// Free ends the life of all buffers: to touch one afterwards crashes. The arena may be used again.
func (a *Arena) Free() {
	for _, b := range a.mappings {
		_ = unix.Munmap(b) // It fails only for what was not mapped.
	}
	a.mappings = nil
}
