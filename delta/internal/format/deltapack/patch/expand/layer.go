package expand

import (
	"errors"
	"hash/maphash"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/redeflate"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/base/offheap"
)

const (
	// MaxSize bounds a text, whether its parts are compressed or expanded.
	MaxSize = 80 << 20
	// maxParts bounds those of one text.
	maxParts = 1 << 18
)

// Layer says which parts of a source and of a target are expanded.
type Layer struct {
	Source, Target []Expansion
	// SourceSize is that after expansion, and TargetSize that before.
	SourceSize, TargetSize int
}

// Expansion is a part that is replaced by its Plain bytes of content, and then Recipe bytes that
// describe a deflate stream. A source's part has a recipe only if its level is not 0.
type Expansion struct {
	Method
	// Gap is its distance from the part before. A patch has no Stored, and no other size for a source's part.
	Gap, Stored, Plain, Recipe int32
}

var coders = sync.Pool{New: func() any { return new(redeflate.Coder) }}

// Differing returns both texts with those parts expanded in which they differ, as far as
// the target's can be compressed again. If there are none, the layer is nil.
func Differing(source, target []byte, memory *offheap.Arena) (l *Layer, newSource, newTarget []byte) {
	var scratch offheap.Arena
	defer scratch.Free()
	room, seed := sync.OnceValue(func() []byte { return scratch.Bytes(MaxPlain) }), maphash.MakeSeed()
	var parts [2][]Part
	var sums [2][]uint64
	holders := map[uint64]int{}
	for side, text := range [][]byte{target, source} {
		Find(text, false, room, func(p Part, _ []byte) {
			sum := maphash.Bytes(seed, text[p.Offset:p.End()])
			parts[side], sums[side], holders[sum] = append(parts[side], p), append(sums[side], sum), holders[sum]|1<<side
		})
		if len(parts[side]) == 0 {
			return nil, source, target
		}
	}
	scratch.Free()
	cut := cutShort(source, parts[1], target, parts[0])
	for side := range parts {
		var differing []Part
		for i, p := range parts[side] {
			if holders[sums[side][i]] == 1<<side && (side == 0 || !cut[i]) && len(differing) < maxParts {
				differing = append(differing, p)
			}
		}
		if parts[side] = differing; len(differing) == 0 {
			return nil, source, target
		}
	}
	e := expander{Coder: coders.Get().(*redeflate.Coder)}
	defer coders.Put(e.Coder)
	l = &Layer{TargetSize: len(target)}
	if l.Target, newTarget = expandAll(target, parts[0], memory, e.explain); len(l.Target) == 0 {
		return nil, source, target
	}
	l.Source, newSource = expandAll(source, parts[1], memory, e.describe)
	l.SourceSize = len(newSource)
	return l, newSource, newTarget
}

// cutShort tells of which parts of a source the target has only the start or the end. Those
// are of use as they are.
func cutShort(source []byte, parts []Part, target []byte, whole []Part) map[int]bool {
	type edge [minStored]byte
	var filter [1 << 16]bool
	slot := func(b []byte) *bool { return &filter[le.Uint64(b)*0x9e3779b97f4a7c15>>48] }
	edges, cut := map[edge]int{}, map[int]bool{}
	for i, p := range parts {
		for _, b := range [][]byte{source[p.Offset:], source[p.End()-minStored:]} {
			edges[edge(b)], *slot(b) = i, true
		}
	}
	at := 0
	for _, next := range append(slices.Clip(whole), Part{Offset: len(target)}) {
		for ; at+minStored <= next.Offset; at++ {
			if *slot(target[at:]) {
				if i, found := edges[edge(target[at:])]; found {
					cut[i] = true
				}
			}
		}
		at = next.End()
	}
	return cut
}

// expandAll leaves out the parts that do not fit, and those for which complete returns false.
func expandAll(text []byte, parts []Part, memory *offheap.Arena, complete func(*Part, []byte, []byte) ([]byte, bool)) (done []Expansion, out []byte) {
	size, at := len(text), 0
	for _, p := range parts {
		size += p.Plain + 2*p.Stored
	}
	out = memory.Bytes(min(size, MaxSize))[:0]
	for _, p := range parts {
		start := len(out) + p.Offset - at
		room := cap(out) - start - (len(text) - p.End())
		if p.Plain > room {
			continue
		}
		stream, plain := text[p.Offset:p.End()], out[start:start+p.Plain]
		if _, _, err := p.decompress(plain, stream); err != nil {
			continue
		}
		if recipe, ok := complete(&p, stream, plain); ok && p.Plain+len(recipe) <= room {
			out = append(append(out, text[at:p.Offset]...)[:start+p.Plain], recipe...)
			done, at = append(done, Expansion{p.Method, int32(p.Offset - at), int32(p.Stored), int32(p.Plain), int32(len(recipe))}), p.End()
		}
	}
	return done, append(out, text[at:]...)
}

// expander remembers what it has learnt of a target's parts.
type expander struct {
	*redeflate.Coder
	recipe []byte
	// last has the level that last fitted, and misses counts the parts since.
	last   [codecs]uint8
	misses [codecs]int
	used   [codecs]bool
	// foreign and known sum the deflate streams that no model fits, and the others.
	foreign, known int
}

// explain finds how a target's part is compressed again.
func (e *expander) explain(p *Part, stream, plain []byte) (recipe []byte, ok bool) {
	const maxMisses = 4
	if p.Codec == Deflate {
		recipe, model, foreign, err := e.Fit(e.recipe[:0], stream, plain)
		if e.recipe, p.Level = recipe, uint8(model); foreign {
			e.foreign += len(stream)
		} else {
			e.known += len(stream)
		}
		e.used[Deflate] = e.used[Deflate] || err == nil
		return recipe, err == nil
	}
	if e.misses[p.Codec] == maxMisses {
		return nil, false
	}
	if !e.used[p.Codec] {
		e.last[p.Codec] = levels[p.Codec][0]
	}
	if p.Method, ok = p.findLevel(stream, plain, e.last[p.Codec]); ok {
		e.last[p.Codec], e.misses[p.Codec], e.used[p.Codec] = p.Level, 0, true
	} else {
		e.misses[p.Codec]++
	}
	return nil, ok
}

// describe gives a source's part a recipe where the target's recipes are long.
func (e *expander) describe(p *Part, stream, plain []byte) (recipe []byte, ok bool) {
	if p.Codec != Deflate || e.foreign <= e.known/8 {
		return nil, e.used[p.Codec]
	}
	recipe, err := e.Describe(e.recipe[:0], stream, plain, redeflate.Foreign)
	e.recipe, p.Level = recipe, uint8(redeflate.Foreign)
	return recipe, err == nil
}

// Append appends the layer as a patch has it.
func (l *Layer) Append(b []byte) []byte {
	b = object.AppendNumbers(b, uint64(l.SourceSize), uint64(l.TargetSize))
	for side, parts := range [][]Expansion{l.Source, l.Target} {
		b = object.AppendNumbers(b, uint64(len(parts)))
		// Like fields lie together, which compresses better.
		for _, p := range parts {
			b = object.AppendNumbers(b, uint64(p.Gap))
		}
		for _, p := range parts {
			b = object.AppendNumbers(b, uint64(p.Codec), uint64(p.Level), uint64(p.Options))
			if side == 1 {
				b = object.AppendNumbers(b, uint64(p.Recipe))
			}
		}
		for i := 0; side == 1 && i < len(parts); i++ {
			b = object.AppendNumbers(b, uint64(parts[i].Plain))
		}
	}
	return b
}

// Read reads what [Layer.Append] wrote.
func Read(d *object.Decoder) *Layer {
	l := &Layer{SourceSize: int(d.Int(MaxSize)), TargetSize: int(d.Int(MaxSize))}
	for side, list := range []*[]Expansion{&l.Source, &l.Target} {
		parts := make([]Expansion, d.Count(maxParts))
		for i := range parts {
			parts[i].Gap = int32(d.Int(MaxSize))
		}
		for i := range parts {
			parts[i].Method = Method{Codec(d.Number(0xff)), uint8(d.Number(0xff)), uint32(d.Number(1<<32 - 1))}
			if side == 1 {
				parts[i].Recipe = int32(d.Int(MaxSize))
			}
		}
		for i := 0; side == 1 && i < len(parts); i++ {
			parts[i].Plain = int32(d.Int(MaxPlain))
		}
		*list = parts
	}
	return l
}

// Memory estimates what libraries take for [Layer.Compress].
func (l *Layer) Memory() (most int) {
	for _, s := range l.Target {
		most = max(most, s.Memory(int(s.Plain)))
	}
	return most
}

// Work returns what starting a library for each of the target's parts costs, in bytes gone through.
func (l *Layer) Work() (work int64) {
	const clearedPerByte = 16
	for _, s := range l.Target {
		work += int64(s.Memory(0) / clearedPerByte)
	}
	return work
}

var errMisfit = errors.New("a compressed part is not as the patch says")

// buffer is a writer that never grows.
type buffer []byte

func (b *buffer) room() []byte { return (*b)[len(*b):cap(*b)] }

func (b *buffer) Write(p []byte) (int, error) {
	if len(p) > len(b.room()) {
		return 0, errMisfit
	}
	*b = append(*b, p...)
	return len(p), nil
}

// convert returns a text of the given size, in which replace has replaced each of
// the parts. That returns how many bytes it took.
func convert(text []byte, parts []Expansion, size int, memory *offheap.Arena, replace func(*redeflate.Coder, *buffer, Expansion, []byte) (int, error)) ([]byte, error) {
	coder := coders.Get().(*redeflate.Coder)
	defer coders.Put(coder)
	out := buffer(slices.Clip(memory.Bytes(size))[:0])
	for _, s := range parts {
		if int(s.Gap) >= len(text) {
			return nil, errMisfit
		}
		if _, err := out.Write(text[:s.Gap]); err != nil {
			return nil, err
		}
		taken, err := replace(coder, &out, s, text[s.Gap:])
		if err != nil {
			return nil, err
		}
		text = text[int(s.Gap)+taken:]
	}
	if _, err := out.Write(text); err != nil || len(out) != size {
		return nil, errMisfit
	}
	return out, nil
}

// Expand returns a source with its parts expanded.
func (l *Layer) Expand(source []byte, memory *offheap.Arena) ([]byte, error) {
	var recipe []byte
	return convert(source, l.Source, l.SourceSize, memory, func(coder *redeflate.Coder, out *buffer, s Expansion, rest []byte) (int, error) {
		room := out.room()
		plain, stored, err := s.decompress(room, rest)
		if *out = (*out)[:len(*out)+plain]; err != nil || s.Codec != Deflate || s.Level == 0 {
			return stored, err
		}
		if recipe, err = coder.Describe(recipe[:0], rest[:stored], room[:plain], redeflate.Model(s.Level)); err == nil {
			_, err = out.Write(recipe)
		}
		return stored, err
	})
}

// Compress returns a target with its parts compressed. A library may give other bytes than
// the publisher's did.
func (l *Layer) Compress(target []byte, memory *offheap.Arena) ([]byte, error) {
	return convert(target, l.Target, l.TargetSize, memory, func(coder *redeflate.Coder, out *buffer, s Expansion, rest []byte) (int, error) {
		size := int(s.Plain + s.Recipe)
		if size > len(rest) || s.Plain == 0 {
			return 0, errMisfit
		}
		if s.Codec != Deflate {
			return size, s.compress(out, rest[:s.Plain])
		}
		n, err := coder.Rebuild(out.room(), rest[:s.Plain], rest[s.Plain:size], redeflate.Model(s.Level))
		*out = (*out)[:len(*out)+n]
		return size, err
	})
}
