package squashfs

import (
	"crypto/sha256"
	"errors"

	"github.com/deltafs/deltafs/snapshot"
)

// PartialSource is a source that fetches what it lacks. Neither a fingerprint nor
// reading ahead from one file to the next makes it fetch.
type PartialSource interface {
	// Has reports whether a range can be read without fetching.
	Has(off, length int64) bool
}

func (r *Reader) has(start, end int64) bool {
	partial, ok := r.source.(PartialSource)
	return !ok || partial.Has(start, end-start)
}

var errAbsent = errors.New("the block has not been fetched")

// Fingerprint hashes the stored bytes of a regular file without decompressing them.
// It has no answer for other nodes.
func (r *Reader) Fingerprint(node snapshot.Node) (snapshot.Fingerprint, bool) {
	in, err := r.inode(node)
	if err != nil || in.Mode.Type() != snapshot.TypeRegular {
		return snapshot.Fingerprint{}, false
	}
	var seed [16]byte
	le.PutUint64(seed[:], uint64(in.Size))
	le.PutUint16(seed[8:], uint16(r.sb.Compressor))
	le.PutUint16(seed[10:], r.sb.BlockLog)
	if in.fragment != noFragment {
		le.PutUint32(seed[12:], in.fragmentOffset+1)
	}
	var sum snapshot.Fingerprint
	copy(sum[copy(sum[:], Magic):], seed[:])

	list := in.blockList()
	for range in.blocks {
		block := list.next()
		if list.err != nil {
			return sum, false
		}
		hash, err := r.hashStored(block)
		if err != nil {
			return sum, false
		}
		sum = chain(sum, hash)
	}
	if in.fragment == noFragment {
		return sum, true
	}
	hash, err := r.fragmentHashes.Get(in.fragment, func() (snapshot.Fingerprint, error) {
		block, err := r.fragment(in.fragment)
		if err != nil {
			return snapshot.Fingerprint{}, err
		}
		return r.hashStored(block)
	})
	return chain(sum, hash), err == nil
}

func chain(sum, next snapshot.Fingerprint) snapshot.Fingerprint {
	var both [2 * len(sum)]byte
	copy(both[copy(both[:], sum[:]):], next[:])
	return sha256.Sum256(both[:])
}

// hashStored hashes a block's bytes and whether they are compressed. Holes hash to zero.
func (r *Reader) hashStored(block storedBlock) (hash snapshot.Fingerprint, err error) {
	if block.length() == 0 {
		return hash, nil
	}
	buffer := r.buffers.Get().(*[]byte)
	defer r.buffers.Put(buffer)
	stored, err := r.storedIfHere(block, *buffer)
	if err != nil {
		return hash, err
	}
	hash = sha256.Sum256(stored)
	if !block.compressed() {
		hash[0] ^= 1
	}
	return hash, nil
}

// storedIfHere reads a block's stored bytes into buffer, unless they would have to be fetched.
func (r *Reader) storedIfHere(block storedBlock, buffer []byte) ([]byte, error) {
	stored := buffer[:block.length()]
	switch {
	case len(stored) == 0:
		return stored, nil
	case !r.has(block.offset, block.end()):
		return nil, errAbsent
	}
	return stored, r.readFull(stored, block.offset)
}
