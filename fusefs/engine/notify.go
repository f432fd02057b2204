package engine

import (
	"bufio"
	"io"
	"os"
	"slices"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// A notification can wait in the kernel, unkillably, for a request to be answered. A
// server that was killed there could never exit and make way for the successor that would
// answer. So servers pass their notifications to the keeper, in batches.

// lane carries one batch at a time. There are several, so that the kinds of notification
// do not wait for each other.
type lane struct {
	mu     sync.Mutex
	device int
	// socket leads to the keeper. Without one, the lane writes to the device itself.
	socket *os.File
}

const (
	switchLane = iota
	storeLane
	listingLane
	laneCount
)

// batchHeaderSize is the room for its length with which a batch starts.
const batchHeaderSize = 8

// maxBatch is more than any batch that is sent.
const maxBatch = 4 << 20

func newBatch(reused []byte) []byte { return append(reused[:0], make([]byte, batchHeaderSize)...) }

// outcome is the kernel's answer to a notification.
type outcome = byte

const (
	// missed says that the kernel had nothing of the kind, or that the mount is gone.
	missed outcome = iota
	delivered
)

// send returns once the kernel has acted on a batch of count notifications.
func (l *lane) send(batch []byte, count int) []outcome {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.socket != nil && count > 0 {
		native.PutUint64(batch, uint64(len(batch)-batchHeaderSize))
		outcomes := make([]outcome, count)
		if _, err := l.socket.Write(batch); err == nil {
			if _, err := io.ReadFull(l.socket, outcomes); err == nil {
				return outcomes
			}
		}
		l.socket = nil // The keeper is gone, and a switch must still be complete.
	}
	return deliver(l.device, batch[batchHeaderSize:], nil)
}

// sendAndAnswer follows a batch with the empty reply to r, unless r has had that. The reader
// is thus spared the wait for the keeper's word to come back here.
func (l *lane) sendAndAnswer(r *request, batch []byte, count int) {
	if r.mayTakeLong(); r.answered {
		l.send(batch, count)
		return
	}
	reply := fuse.OutHeader{Length: uint32(outHeaderSize), Unique: r.Unique}
	r.answered = l.send(append(batch, bytesOf(&reply)...), count+1)[count] == delivered
}

// relay delivers the batches that come over socket, until that ends.
func relay(socket *os.File, device int) {
	in := bufio.NewReaderSize(socket, 64<<10)
	var messages, outcomes []byte
	for length := make([]byte, batchHeaderSize); ; {
		if _, err := io.ReadFull(in, length); err != nil || native.Uint64(length) > maxBatch {
			return
		}
		size := int(native.Uint64(length))
		messages = slices.Grow(messages[:0], size)[:size]
		if _, err := io.ReadFull(in, messages); err != nil {
			return
		}
		outcomes = deliver(device, messages, outcomes[:0])
		if _, err := socket.Write(outcomes); err != nil {
			return
		}
	}
}

// deliver writes each message to the kernel, and appends how it went to outcomes.
func deliver(device int, messages []byte, outcomes []outcome) []outcome {
	for len(messages) >= outHeaderSize {
		length := min(max(int(native.Uint32(messages)), outHeaderSize), len(messages))
		if _, err := syscall.Write(device, messages[:length]); err == nil {
			outcomes = append(outcomes, delivered)
		} else {
			outcomes = append(outcomes, missed)
		}
		messages = messages[length:]
	}
	return outcomes
}

// appendNotification starts a message, to which the caller appends tail more bytes.
// The code is one of go-fuse's, which are negated.
func appendNotification[T any](batch []byte, code int32, body T, tail int) []byte {
	fixed := bytesOf(&body)
	header := fuse.OutHeader{Length: uint32(outHeaderSize + len(fixed) + tail), Status: -code}
	return append(append(batch, bytesOf(&header)...), fixed...)
}

type invalidationKind int

const (
	// dropName takes a name out of a directory, and detaches what is mounted on it. It
	// needs the directory's lock, which lookups and listings hold while they wait.
	dropName invalidationKind = iota
	dropAttrs
	dropListing
	// dropIfUnused has the kernel forget an inode that nothing uses.
	dropIfUnused
)

// pruneMinor is the first version of the protocol that has dropIfUnused.
const pruneMinor = 45

// invalidation tells the kernel to drop something that it has cached of an inode.
type invalidation struct {
	kind invalidationKind
	id   uint64
	name string
	// subject is the node id that the name leads to, or id itself, where a miss matters.
	subject uint64
}

func (i invalidation) appendTo(batch []byte) []byte {
	switch i.kind {
	case dropName:
		body := fuse.NotifyInvalEntryOut{Parent: i.id, NameLen: uint32(len(i.name))}
		return append(append(appendNotification(batch, fuse.NOTIFY_INVAL_ENTRY, body, len(i.name)+1), i.name...), 0)
	case dropAttrs:
		return appendNotification(batch, fuse.NOTIFY_INVAL_INODE, fuse.NotifyInvalInodeOut{Ino: i.id, Off: -1}, 0)
	case dropListing:
		return appendNotification(batch, fuse.NOTIFY_INVAL_INODE, fuse.NotifyInvalInodeOut{Ino: i.id}, 0)
	default:
		return native.AppendUint64(appendNotification(batch, fuse.NOTIFY_PRUNE, fuse.NotifyPruneOut{Count: 1}, 8), i.id)
	}
}

// invalidate returns those invalidations that missed.
func (l *lane) invalidate(all []invalidation) (misses []invalidation) {
	var batch []byte
	for part := range slices.Chunk(all, invalidationsPerBatch) {
		batch = newBatch(batch)
		for _, i := range part {
			batch = i.appendTo(batch)
		}
		for n, outcome := range l.send(batch, len(part)) {
			if outcome == missed {
				misses = append(misses, part[n])
			}
		}
	}
	return misses
}

const invalidationsPerBatch = 256
