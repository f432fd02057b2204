package dsync

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
)

// writer encodes a list exactly as dsync-flist does.
type writer struct {
	header
	data     []byte
	previous string // symlink target
}

func newWriter(h header) *writer {
	w := &writer{header: h, data: slices.Clone(magic)}
	w.data = le.AppendUint16(le.AppendUint16(w.data, 0), h.minor)
	w.numbers(uint64(h.epoch))
	w.data = append(w.data, byte(len(h.flags)))
	for _, f := range h.flags {
		w.data = le.AppendUint32(w.data, uint32(f))
	}
	return w
}

func (w *writer) numbers(numbers ...uint64) {
	for _, n := range numbers {
		w.data = binary.AppendUvarint(w.data, n)
	}
}

func (w *writer) text(s string) {
	w.numbers(uint64(len(s)))
	w.data = append(w.data, s...)
}

func (w *writer) write(rec *record) error {
	w.data = append(w.data, byte(rec.tag))
	if rec.tag.isEntry() {
		return w.writeEntry(rec)
	}
	switch rec.tag {
	case tagFilter:
		kind := byte(1)
		if rec.exclude {
			kind = 2
		}
		w.data = append(w.data, kind)
		w.text(rec.name)
	case tagUserMap, tagGroupMap:
		if w.numbers(rec.id); w.has(rec.tag, hasRealID) {
			w.numbers(rec.realID)
		}
		w.text(rec.name)
	case tagChecksums:
		w.numbers(uint64(rec.blocks.BlockSize), uint64(rec.blocks.Length))
		w.data = append(w.data, rec.blocks.Sums...)
	case tagAggregate:
		w.text(rec.name)
	case tagTrailer:
		w.data = le.AppendUint32(w.data, trailerSignature)
	}
	return nil
}

func (w *writer) writeEntry(rec *record) error {
	age := rec.mtime - w.epoch
	if age != int64(int32(age)) {
		return fmt.Errorf("the time of %q is more than 68 years from now, which a dsync list cannot hold", rec.name)
	}
	w.data = le.AppendUint32(w.data, uint32(age))
	if rec.tag == tagHardLink {
		w.numbers(rec.serial)
	}
	if w.hasPerm(rec.tag) {
		w.data = le.AppendUint16(w.data, rec.mode)
	}
	if w.has(rec.tag, hasOwner) {
		w.numbers(rec.user, rec.group)
	}
	if rec.tag == tagDevice {
		w.numbers(rec.device)
	}
	w.text(rec.name)
	switch {
	case rec.tag.isFile():
		if w.numbers(uint64(rec.size)); w.has(rec.tag, hasMD5) {
			w.data = append(w.data, rec.md5[:]...)
		}
	case rec.tag == tagSymlink:
		w.writeTarget(rec)
	}
	return nil
}

func (w *writer) writeTarget(rec *record) {
	rest, cut := strings.CutSuffix(rec.target, rec.name)
	shared := 0
	for shared < min(len(rest), len(w.previous), prefixMask) && rest[shared] == w.previous[shared] {
		shared++
	}
	compression := byte(shared)
	if cut {
		compression |= endsInName
	}
	w.data = append(w.data, compression)
	w.text(rest[shared:])
	w.previous = rec.target
}
