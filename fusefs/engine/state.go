package engine

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/snapshot"
)

// stateVersion covers all that passes between two binaries: the layout of this file's
// types, the notes, the order of the lent files and the relay's messages. A field may take
// unused room without a new version, if zero is a safe value for it.
const stateVersion = 1

const stateMagic = "deltafs\n"

// The state is one file in memory: the header, the slots, then chunks of records.
// Each part is a multiple of the largest page size.
const (
	headerSize   = 64 << 10
	maxSlots     = 8192
	fixedSize    = headerSize + maxSlots*int(unsafe.Sizeof(slot{}))
	chunkRecords = 8192
	chunkSize    = chunkRecords * int(unsafe.Sizeof(record{}))
)

type header struct {
	magic   [8]byte
	version uint32
	// minor is the kernel's version of the protocol.
	minor uint32
	// salt is random. It keeps one mount's file handles from being valid on another.
	salt uint32
	// current is the serial number of the version that is served, or zero before the
	// first. Storing it is the flip.
	current atomic.Uint32
	// settled is the last version whose switch has ended.
	settled atomic.Uint32
	// reliableDrops is set if dropping a name also drops its absence, and waits for
	// the lookups under way in its directory. Some kernels do neither.
	reliableDrops, probing atomic.Bool
	slotsUsed, recordsUsed atomic.Uint32
	// marks counts the marks given to directories while settling.
	marks atomic.Uint32
	// lastNumber is the last inode number that was counted out.
	lastNumber              atomic.Uint64
	requests, invalidations atomic.Uint64
	told                    toldLog
	// began has the start of the epochs of the current version and the next, which take turns.
	began [2]int64
	// passes counts the listings of kept versions, and added the versions
	// that were kept without ever being current.
	passes, added atomic.Uint32
	// noXattrs is set if the kernel is told to ask for no extended attributes, which is for good.
	noXattrs bool
}

// slot holds a request from the moment that the kernel hands it over until it has been
// answered. The kernel writes straight into it, so no kill can lose a request.
type slot struct {
	// length starts the message, and is zero in an empty slot.
	length atomic.Uint32
	opcode opcode
	unique atomic.Uint64
	_      [slotCapacity - 16]byte
	// signalled equals unique once the caller has had a signal.
	signalled atomic.Uint64
	replays   uint32
	_         uint32
}

// slotCapacity leaves room for any name that an image can hold.
const slotCapacity = 496

func (s *slot) message() []byte { return (*[slotCapacity]byte)(unsafe.Pointer(s))[:] }

// clear also makes sure that the slot's page is present and writable. If the kernel had
// to fault it in for a process that is being killed, it would fail the request.
func (s *slot) clear() {
	s.length.Store(0)
	s.replays = 0
}

// record is the part of an inode that a successor needs. It is guarded by tree.mu.
type record struct {
	// id is FUSE's node id: the record's index, and above it how often that was reused.
	id uint64
	// number is st_ino.
	number   uint64
	parentID uint64
	// place has the serial number zero in a free record.
	place
	// staged replaces place when its version becomes the current one. It stays set, so
	// that a successor can repeat a copy which a kill cut short.
	staged place
	attr   snapshot.Attr
	// base is the offset before the first entry of a directory's listing.
	base uint64
	// listedAt is base+1 once the kernel has offsets into that listing.
	listedAt uint64
	// lookups counts the kernel's references. A kill can only leave it too high.
	lookups uint32
	// searched marks a directory of which the kernel may have cached something.
	searched bool
	// openEnds counts how often a directory's listing has gained or lost an open end.
	openEnds uint8
	// epoch gives the ctime.
	epoch epoch
}

// place is where an inode is in one version.
type place struct {
	node snapshot.Node
	// position is its index in the parent's listing.
	position uint32
	serial   uint32
}

// set stores the serial number last, so a place that has one is whole.
func (p *place) set(to place) {
	p.node, p.position = to.node, to.position
	atomic.StoreUint32(&p.serial, to.serial)
}

func (p *place) unset() { atomic.StoreUint32(&p.serial, 0) }

// stage gives r its place in the next version. No request looks at that, so it needs no lock.
func (r *record) stage(next place) {
	r.staged.unset()
	r.staged.set(next)
}

// state is the memory that a keeper and its successive servers share.
type state struct {
	*header
	file     *os.File
	slots    []slot
	chunks   []*[chunkRecords]record
	mappings [][]byte
}

func memoryFile(name string) (*os.File, error) {
	fd, err := unix.MemfdCreate(name, unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	return os.NewFile(uintptr(fd), name), nil
}

func createState(file *os.File) (*state, error) {
	if err := file.Truncate(int64(fixedSize)); err != nil {
		return nil, err
	}
	s, err := mapState(file)
	if err != nil {
		return nil, err
	}
	copy(s.magic[:], stateMagic)
	s.version, s.salt = stateVersion, rand.Uint32()
	s.lastNumber.Store(firstCountedNumber - 1)
	return s, nil
}

// openState writes nothing.
func openState(file *os.File) (*state, error) {
	var start [len(stateMagic) + 4]byte
	if _, err := file.ReadAt(start[:], 0); err != nil || string(start[:len(stateMagic)]) != stateMagic {
		return nil, errors.New("what was handed over is not the state of a mount")
	}
	if version := native.Uint32(start[len(stateMagic):]); version != stateVersion {
		return nil, fmt.Errorf("the mount's state has version %d, and this program reads version %d; unmount it and mount it again", version, stateVersion)
	}
	return mapState(file)
}

func mapState(file *os.File) (*state, error) {
	s := &state{file: file}
	memory, err := s.mapPart(0, fixedSize)
	if err != nil {
		return nil, err
	}
	s.header = (*header)(unsafe.Pointer(&memory[0]))
	s.slots = unsafe.Slice((*slot)(unsafe.Pointer(&memory[headerSize])), maxSlots)
	return s, nil
}

func (s *state) mapPart(offset int64, size int) ([]byte, error) {
	memory, err := unix.Mmap(int(s.file.Fd()), offset, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("mapping the mount's state: %w", err)
	}
	s.mappings = append(s.mappings, memory)
	return memory, nil
}

// record returns the record of an index, growing the file if need be.
func (s *state) record(index uint32) (*record, error) {
	for len(s.chunks) <= int(index/chunkRecords) {
		offset := int64(fixedSize) + int64(len(s.chunks))*int64(chunkSize)
		info, err := s.file.Stat()
		if end := offset + int64(chunkSize); err == nil && info.Size() < end {
			err = s.file.Truncate(end)
		}
		if err != nil {
			return nil, fmt.Errorf("growing the mount's state: %w", err)
		}
		memory, err := s.mapPart(offset, chunkSize)
		if err != nil {
			return nil, err
		}
		s.chunks = append(s.chunks, (*[chunkRecords]record)(unsafe.Pointer(&memory[0])))
	}
	return &s.chunks[index/chunkRecords][index%chunkRecords], nil
}

func (s *state) unmap() {
	for _, memory := range s.mappings {
		_ = unix.Munmap(memory)
	}
	*s = state{}
}
