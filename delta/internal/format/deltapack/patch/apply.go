// Package patch makes and applies the files that turn one deltapack version into the next.
//
// A patch builds each new object by editing old ones. It names objects by address, and
// sends nodes without the hashes in them, which whoever applies it computes. It never has
// to be complete: it may only declare a leaf, and a client may pass over the leaves that it
// cannot make. Those are then fetched from the packs.
//
// Leaves are made by windows, which lie in segments that can be read by themselves. Nodes
// are made by records. docs/formats/deltapack-patches.md specifies both.
package patch

import (
	"context"
	"fmt"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/base/offheap"
)

// The limits of a patch.
const (
	// maxStream bounds each of its streams once decompressed.
	maxStream = 32 << 20
	// maxText bounds the source and the target of one record.
	maxText = 16 << 20
	// maxKnown bounds the objects that a patch may name.
	maxKnown = 1 << 19
	// maxParts bounds the sources and the products of one record.
	maxParts  = 1024
	gzipLimit = 9
)

// The types of record.
const (
	recordEnd = iota
	recordOpen
	recordDeclare
	recordLeaves // Only patches 1 and 2 have this and the next.
	recordGzip
	recordNode
	recordWindows
)

// cursors hold the last ordinal that was named, by kind of object. Each is sent as a difference.
type cursors struct {
	opened       uint64
	source, made [object.Kinds]uint64
}

// Sink takes the objects that a patch makes, from one goroutine.
type Sink interface {
	// AddAs is given an object's hash and bytes, which it does not keep.
	AddAs(kind object.Kind, hash object.Hash, data []byte) error
	// Flush makes the objects readable.
	Flush() error
}

// Client is whoever applies a patch. Its functions are called from several goroutines.
type Client struct {
	// Old gives the old objects. It may fetch one that Has denies.
	Old     object.Source
	Has     func(object.Ref) bool
	NewSink func() Sink
	// Bytes is the size of the new version's files. A patch may not make much more than that.
	Bytes int64
	// Skipped, if set, is told why some leaves are left to be fetched.
	Skipped func(error)
	// Progress, if set, counts the old bytes that are patched.
	Progress Progress
}

type applier struct {
	*run
	sink              Sink
	segments          []*segment
	control, literals object.Decoder
	cursors
	// known has a reference of size 0 for an object that could not be made.
	known          map[object.Address]object.Ref
	source, target []byte
}

// Apply gives a client the objects that a patch makes from the version whose top is from.
// It fails if they lead to another top than to.
func Apply(ctx context.Context, file []byte, c Client, from, to object.Ref) error {
	var memory offheap.Arena
	defer memory.Free()
	segments, s, err := readFile(file, &memory)
	if err != nil {
		return err
	}
	read := func(p []byte, off int64) error {
		copy(p, file[off:])
		return nil
	}
	a := &applier{
		run: newRun(ctx, c, read), sink: c.NewSink(), segments: segments,
		known:   map[object.Address]object.Ref{from.Address: from},
		control: object.NewDecoder(s.control), literals: object.NewDecoder(s.literals),
	}
	records := [...]func() error{
		recordOpen: a.open, recordDeclare: a.declare, recordLeaves: a.makeLeaves, recordGzip: a.makeGzip,
		recordNode: a.makeNode, recordWindows: a.makeWindows,
	}
	for record := a.control.Number(recordWindows); record != recordEnd; record = a.control.Number(recordWindows) {
		if err := records[record](); err != nil {
			return err
		}
		if a.control.Require(len(a.known) <= maxKnown); ctx.Err() != nil {
			return ctx.Err()
		}
	}
	for _, stream := range []*object.Decoder{&a.control, &a.literals} {
		if err := stream.End("patch"); err != nil {
			return err
		}
	}
	if top, known := a.known[to.Address]; !known || top != to && top.Size > 0 {
		return object.Invalid("the patch does not lead to the version that the catalog names")
	}
	return a.sink.Flush()
}

func (a *applier) makeWindows() error {
	segments := a.segments
	a.segments = nil
	err := a.run.segments(segments, a.known)
	for _, s := range segments {
		for _, w := range s.windows {
			for _, target := range w.targets {
				if _, known := a.known[target]; !known {
					a.known[target] = object.Ref{Address: target}
				}
			}
		}
	}
	return err
}

func (a *applier) address(kind object.Kind, cursor *uint64) object.Address {
	*cursor += uint64(a.control.Signed())
	return object.AddressOf(kind, *cursor)
}

func (a *applier) lookUp(address object.Address) (object.Ref, error) {
	ref, known := a.known[address]
	if !known {
		return ref, object.Invalid("the patch names the unknown address %d", address)
	}
	return ref, nil
}

func (a *applier) readNode(address object.Address) (object.Links, error) {
	ref, err := a.lookUp(address)
	if err != nil {
		return object.Links{}, err
	}
	return object.ReadNode(a.Old, ref)
}

func (a *applier) open() error {
	n, err := a.readNode(a.address(object.Node, &a.opened))
	if !a.spend(0, int64(len(n.Body)+len(n.Refs)*len(object.Hash{}))) {
		return errExcessive
	}
	for _, ref := range n.Refs {
		a.known[ref.Address] = ref
	}
	return err
}

func (a *applier) declare() error {
	ref := a.control.Ref()
	a.known[ref.Address] = ref
	return nil
}

// readSources joins a record's old objects in a.source. Of a node it takes the skeleton.
func (a *applier) readSources(kind object.Kind) error {
	a.source = a.source[:0]
	for range a.control.Count(maxParts) {
		ref, err := a.lookUp(a.address(kind, &a.cursors.source[kind]))
		if err == nil {
			a.source, err = appendSource(a.source, a.Old, ref)
		}
		if err != nil {
			return err
		}
		if len(a.source) > maxText {
			return object.Invalid("a record of the patch reads more than %d bytes", maxText)
		}
	}
	if !a.spend(0, int64(len(a.source))) {
		return errExcessive
	}
	return nil
}

func appendSource(b []byte, src object.Source, ref object.Ref) ([]byte, error) {
	if ref.IsNode() {
		n, err := object.ReadNode(src, ref)
		return n.AppendSkeleton(b), err
	}
	err := src.View(ref, func(data []byte) { b = append(b, data...) })
	return b, err
}

func (a *applier) edit(source []byte) []byte {
	a.target = applyEdits(a.target[:0], source, &a.control, &a.literals)
	return a.target
}

func (a *applier) made(kind object.Kind, data []byte) error {
	if len(data) == 0 || len(data) > object.MaxSize {
		return object.Invalid("the patch makes an object of %d bytes", len(data))
	}
	if !a.spend(int64(len(data)), 0) {
		return errExcessive
	}
	ref := object.Ref{Hash: object.Sum(data), Address: a.address(kind, &a.cursors.made[kind]), Size: int32(len(data))}
	a.known[ref.Address] = ref
	return a.sink.AddAs(kind, ref.Hash, data)
}

func (a *applier) makeLeaves() error {
	if err := a.readSources(object.Leaf); err != nil {
		return err
	}
	text := a.edit(a.source)
	for range a.control.Count(maxParts) {
		length := a.control.Int(int64(len(text)))
		if err := a.made(object.Leaf, text[:length]); err != nil {
			return err
		}
		text = text[length:]
	}
	return a.made(object.Leaf, text)
}

// makeGzip is told the hashes of its products. Those that this system's zlib does not
// reproduce are known all the same, and are left to be fetched.
func (a *applier) makeGzip() error {
	if err := a.readSources(object.Leaf); err != nil {
		return err
	}
	_, plain, ok := gunzip(a.source)
	if !ok {
		return object.Invalid("the patch takes a file for gzip that is not")
	}
	text := a.edit(plain)
	headerSize, level := a.control.Int(int64(len(text))), a.control.Int(gzipLimit)
	file, _ := regzip(text[:headerSize], text[headerSize:], int(level))
	if !a.spend(int64(len(file)), int64(len(plain)+len(text))) {
		return errExcessive
	}
	for range a.control.Count(maxParts) {
		ref := a.control.Ref()
		chunk := file[:min(int(ref.Size), len(file))]
		a.known[ref.Address], file = ref, file[len(chunk):]
		if len(chunk) > 0 && object.Sum(chunk) == ref.Hash {
			if err := a.sink.AddAs(object.Leaf, ref.Hash, chunk); err != nil {
				return err
			}
		}
	}
	return nil
}

func (a *applier) makeNode() error {
	if err := a.readSources(object.Node); err != nil {
		return err
	}
	n, err := object.DecodeSkeleton(a.edit(a.source))
	if err != nil {
		return fmt.Errorf("in the patch: %w", err)
	}
	whole := true
	for i := range n.Refs {
		if n.Refs[i], err = a.lookUp(n.Refs[i].Address); err != nil {
			return err
		}
		whole = whole && n.Refs[i].Size > 0
	}
	if !a.spend(0, int64(len(a.target))) {
		return errExcessive
	}
	if !whole {
		address := a.address(object.Node, &a.cursors.made[object.Node])
		a.known[address] = object.Ref{Address: address}
		return nil
	}
	return a.made(object.Node, n.Append(a.target[:0]))
}
