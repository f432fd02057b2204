// Package rolling finds the blocks of a wanted file in old data, at any offset.
//
// A [Table] holds a weak and a strong checksum for each block. The weak one rolls:
// moving its window by a byte costs a few additions. A [Finder] slides that
// window over old data and confirms each hit with the strong checksum.
package rolling

import (
	"bytes"
	"crypto/md5"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"hash/adler32"
	"io"
	"slices"

	"golang.org/x/crypto/md4" //nolint:staticcheck // The dsync format prescribes it.
)

const (
	// SumSize is the length of one block's checksums: the weak one, big-endian,
	// then the strong one.
	SumSize = weakSize + strongSize
	// MaxBlockSize bounds the memory that a search needs.
	MaxBlockSize = 64 << 20

	weakSize   = 4
	strongSize = 16
	readSize   = 128 << 10
	maxBlocks  = 1<<31 - 1
	// rsyncShortBlock stands for the weak checksum of a short last block.
	rsyncShortBlock = 0xdeadbeef
)

// Algorithm is a pair of a weak and a strong checksum.
type Algorithm uint8

const (
	// AdlerMD5 is slicesync's pair.
	AdlerMD5 Algorithm = iota
	// RsyncMD4 is dsync's pair.
	RsyncMD4
)

// AppendSum appends the checksums of block, which may be a file's short last one.
func (a Algorithm) AppendSum(sums, block []byte, blockSize int) []byte {
	weak := a.weak(block)
	if a == RsyncMD4 && len(block) < blockSize {
		weak = rsyncShortBlock
	}
	strong := a.strong(block)
	return append(binary.BigEndian.AppendUint32(sums, weak), strong[:]...)
}

func (a Algorithm) weak(block []byte) uint32 {
	if a == AdlerMD5 {
		return adler32.Checksum(block)
	}
	low, high := rsyncSums(block)
	return high<<16 | low
}

func (a Algorithm) newStrong() hash.Hash {
	if a == AdlerMD5 {
		return md5.New()
	}
	return md4.New()
}

func (a Algorithm) strong(block []byte) [strongSize]byte {
	if a == AdlerMD5 {
		return md5.Sum(block)
	}
	h := md4.New()
	h.Write(block)
	return [strongSize]byte(h.Sum(nil))
}

// Table describes a file by the checksums of its blocks.
type Table struct {
	Algorithm Algorithm
	BlockSize int
	// Length is the size of the file. The last block may be short.
	Length int64
	// Sums holds SumSize bytes for each block, in file order.
	Sums []byte
}

// Validate checks a table from outside. The other methods rely on it.
func (t *Table) Validate() error {
	if t.BlockSize < 1 || t.BlockSize > MaxBlockSize {
		return fmt.Errorf("block size %d is not between 1 and %d", t.BlockSize, MaxBlockSize)
	}
	if t.Length < 0 || t.Length/int64(t.BlockSize) >= maxBlocks {
		return fmt.Errorf("length %d is out of range", t.Length)
	}
	want := (t.Length + int64(t.BlockSize) - 1) / int64(t.BlockSize)
	if int64(len(t.Sums)) != want*SumSize {
		return fmt.Errorf("%d block checksums where %d bytes need %d", t.Blocks(), t.Length, want)
	}
	return nil
}

// Blocks counts the blocks.
func (t *Table) Blocks() int { return len(t.Sums) / SumSize }

// Span returns where a block lies in the file.
func (t *Table) Span(block int) (off int64, length int) {
	off = int64(block) * int64(t.BlockSize)
	return off, int(min(int64(t.BlockSize), t.Length-off))
}

// Matches reports whether data is the content of a block.
func (t *Table) Matches(block int, data []byte) bool {
	if _, length := t.Span(block); length != len(data) {
		return false
	}
	strong := t.Algorithm.strong(data)
	return bytes.Equal(strong[:], t.Sums[block*SumSize:][weakSize:SumSize])
}

// Compute reads a file to its end and returns its table.
func Compute(algorithm Algorithm, blockSize int, file io.Reader) (*Table, error) {
	table := &Table{Algorithm: algorithm, BlockSize: blockSize}
	if err := table.Validate(); err != nil {
		return nil, err
	}
	size := blockSize * max(1, readSize/blockSize)
	buffer := bytes.NewBuffer(make([]byte, 0, size+bytes.MinRead))
	for {
		// Unlike io.ReadFull, this keeps the end of the file apart from a reader that broke off.
		n, err := io.CopyN(buffer, file, int64(size))
		for block := range slices.Chunk(buffer.Next(size), blockSize) {
			table.Sums = algorithm.AppendSum(table.Sums, block, blockSize)
		}
		if table.Length += n; errors.Is(err, io.EOF) {
			return table, nil
		} else if err != nil {
			return nil, err
		}
		buffer.Reset()
	}
}
