package engine

import (
	"encoding/binary"
	"syscall"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
)

var native = binary.NativeEndian

type opcode uint32

// The requests that get more than ENOSYS, numbered as in linux/fuse.h.
const (
	opLookup      opcode = 1
	opForget      opcode = 2
	opGetAttr     opcode = 3
	opReadlink    opcode = 5
	opRead        opcode = 15
	opStatFs      opcode = 17
	opRelease     opcode = 18
	opGetXattr    opcode = 22
	opListXattr   opcode = 23
	opInit        opcode = 26
	opReadDir     opcode = 28
	opReleaseDir  opcode = 29
	opInterrupt   opcode = 36
	opIoctl       opcode = 39
	opBatchForget opcode = 42
	opReadDirPlus opcode = 44
	opLseek       opcode = 46
)

func (op opcode) isForget() bool { return op == opForget || op == opBatchForget }

const (
	inHeaderSize  = int(unsafe.Sizeof(fuse.InHeader{}))
	outHeaderSize = int(unsafe.Sizeof(fuse.OutHeader{}))
	// minReadBuffer is the least room that the kernel accepts for a request.
	minReadBuffer = 8192
	// maxRead is the most that the kernel may ask for at once.
	maxRead = 128 << 10
)

// view returns the start of b, which must be aligned, as one of the protocol's structures.
func view[T any](b []byte) *T {
	var none T
	return (*T)(unsafe.Pointer(&b[:unsafe.Sizeof(none)][0]))
}

func bytesOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

// writeReply fills in the header at the start of message and sends it. ENOENT means
// that the request has had its answer.
func writeReply(device int, unique uint64, status fuse.Status, message []byte) error {
	*view[fuse.OutHeader](message) = fuse.OutHeader{Length: uint32(len(message)), Status: -int32(status), Unique: unique}
	_, err := syscall.Write(device, message)
	return err
}
