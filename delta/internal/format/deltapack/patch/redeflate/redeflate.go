// Package redeflate splits a deflate stream (RFC 1951) into its text and a recipe, from which
// it makes the very same bytes again, whichever compressor wrote them.
//
// A [Model] guesses each token from the text, and the recipe lists only where it is wrong.
// For the compressor that a model imitates, that is nowhere. No library takes part, so the
// result is the same on every system. docs/formats/deltapack-patches.md specifies the recipe.
package redeflate

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"sync"

	"github.com/klauspost/compress/flate"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

// ErrCorrupt marks a stream or a recipe that breaks the rules, or that outgrows its space.
var ErrCorrupt = errors.New("damaged deflate stream or recipe")

// The types of block. The first three are those of deflate.
const (
	storedBlock = iota
	fixedBlock
	dynamicBlock
	// zlibBlock is a dynamic one with the codes that zlib gives to its tokens.
	zlibBlock
)

// What follows a run of right guesses, where it is not the length of a copy.
const (
	endOfBlock = iota
	aLiteral
)

// token is a literal, which is the zero value, or a copy.
type token struct{ length, distance uint16 }

func (t token) size() int { return max(int(t.length), 1) }

// maxBlockTokens bounds the memory for one block.
const maxBlockTokens = 1 << 22

var inflaters = sync.Pool{New: func() any { return flate.NewReader(nil) }}

// Inflate decompresses the stream that src starts with into dst, and returns both lengths.
// Its error is io.ErrUnexpectedEOF if src ends too early.
func Inflate(dst, src []byte) (plain, stored int, err error) {
	in, r := bytes.NewReader(src), inflaters.Get().(io.Reader)
	defer inflaters.Put(r)
	err = r.(flate.Resetter).Reset(in, nil)
	for n := 0; err == nil && plain < len(dst); plain += n {
		n, err = r.Read(dst[plain:])
	}
	if err == nil {
		_, err = io.ReadFull(r, make([]byte, 1))
	}
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return 0, 0, err
	case !errors.Is(err, io.EOF):
		return 0, 0, ErrCorrupt
	}
	return plain, len(src) - in.Len(), nil
}

// Coder holds the tables for one stream after another. It is not safe for concurrent use.
type Coder struct {
	chains chainGuesser
	table  tableGuesser
	tokens []token
	// last is the model that fitted the last stream.
	last Model
}

// Describe appends the recipe of a whole stream, whose text is plain.
func (c *Coder) Describe(recipe, stream, plain []byte, model Model) ([]byte, error) {
	d := description{recipe: recipe}
	err := c.describe(&d, stream, plain, model, len(plain)+1)
	return d.recipe, err
}

// Fit is like [Coder.Describe], with the model that suits the stream. If none does, it uses
// [Foreign] and says so.
func (c *Coder) Fit(recipe, stream, plain []byte) (_ []byte, model Model, foreign bool, err error) {
	const sample = 200 << 10
	best := description{misses: len(plain) + 1}
	for i, candidate := range []Model{c.last, 6, 9, GoFast, 1, 5, 4, 7, 8, 2, 3} {
		if candidate == 0 || i > 0 && candidate == c.last {
			continue
		}
		d := description{limit: best.misses}
		if err := c.describe(&d, stream, plain, candidate, sample); errors.Is(err, errUnfit) {
			continue
		} else if err != nil {
			return recipe, 0, false, err
		}
		if best, model = d, candidate; best.misses == 0 {
			break
		}
	}
	if foreign = model == 0; foreign {
		model = Foreign
	} else if c.last = model; len(plain) < sample {
		return append(recipe, best.recipe...), model, false, nil
	}
	recipe, err = c.Describe(recipe, stream, plain, model)
	return recipe, model, foreign, err
}

var errUnfit = errors.New("the model does not fit")

// description is a recipe in the making.
type description struct {
	recipe []byte
	// A trial, which has a limit, ends at so many wrong guesses, or if they are not rare.
	misses, guesses, limit int
}

func (d *description) add(numbers ...int) {
	for _, n := range numbers {
		d.recipe = binary.AppendUvarint(d.recipe, uint64(n))
	}
}

// describe stops at the first block that starts at or after a position of the text.
func (c *Coder) describe(d *description, stream, plain []byte, model Model, until int) (err error) {
	g, err := c.guesser(model, plain)
	if err != nil {
		return err
	}
	in := &bitReader{data: stream}
	for at, final := 0, 0; final == 0; {
		if at >= until {
			return nil
		}
		final = in.take(1)
		kind, size := in.take(2), 0
		if kind == storedBlock {
			padding := in.align()
			if size = in.take(16); in.take(16) != size^0xffff || size > len(plain)-at {
				return ErrCorrupt
			}
			in.skipBytes(size)
			d.add(final, padding, size)
		} else {
			if size, err = c.describeHeader(d, in, kind, final, plain[at:]); err != nil {
				return err
			}
			if err := d.addTokens(g, c.tokens, at, at+size == len(plain)); err != nil {
				return err
			}
		}
		if at += size; in.overrun() {
			return ErrCorrupt
		}
	}
	if d.add(in.align()); in.position() != 8*len(stream) {
		return ErrCorrupt
	}
	return nil
}

// describeHeader reads a block into c.tokens, and returns the size of its text.
func (c *Coder) describeHeader(d *description, in *bitReader, kind, final int, text []byte) (size int, err error) {
	start, lengths := in.position(), fixedLengths
	if kind == dynamicBlock {
		lengths, err = readHeader(in)
	} else if kind != fixedBlock {
		err = ErrCorrupt
	}
	if err != nil {
		return 0, err
	}
	headerBits := in.position() - start
	if c.tokens, size, err = readTokens(c.tokens[:0], in, lengths, len(text)); err != nil || kind == fixedBlock {
		d.add(kind<<1 | final)
		return size, err
	}
	var actual, usual bitWriter
	actual.copyBits(in.data, start, headerBits)
	writeZlibHeader(&usual, c.tokens, text)
	if usual.position() == headerBits && bytes.Equal(usual.finish(), actual.finish()) {
		d.add(zlibBlock<<1 | final)
	} else {
		d.add(dynamicBlock<<1|final, len(actual.finish()))
		d.recipe = append(d.recipe, actual.finish()...)
	}
	return size, nil
}

func (d *description) addTokens(g guesser, tokens []token, at int, endsText bool) error {
	const freeMisses, rareMiss = 4, 64
	hits := 0
	for _, t := range tokens {
		if d.guesses++; g.guess(at) == t {
			hits++
		} else if d.misses++; d.limit > 0 && (d.misses >= d.limit || d.misses > freeMisses+d.guesses/rareMiss) {
			return errUnfit
		} else {
			if t.length == 0 {
				d.add(hits+1, aLiteral)
			} else {
				d.add(hits+1, int(t.length), int(t.distance))
			}
			hits = 0
		}
		g.took(at, t)
		at += t.size()
	}
	if endsText {
		d.add(0)
	} else {
		d.add(hits+1, endOfBlock)
	}
	return nil
}

func number(recipe *object.Decoder, limit int) int { return int(recipe.Int(int64(limit))) }

// Rebuild writes the stream that a recipe describes into dst, and returns its length. It
// does not check that the recipe's copies are true to the text.
func (c *Coder) Rebuild(dst, plain, recipe []byte, model Model) (int, error) {
	g, err := c.guesser(model, plain)
	if err != nil {
		return 0, err
	}
	r, out, at := new(object.NewDecoder(recipe)), &bitWriter{data: dst[:0:len(dst)]}, 0
	for final := 0; final == 0; {
		header := number(r, zlibBlock<<1|1)
		kind := header >> 1
		final = header & 1
		if out.put(uint(min(kind, dynamicBlock)<<1|final), 3); kind == storedBlock {
			out.pad(number(r, 0x7f))
			size := number(r, min(len(plain)-at, 0xffff))
			out.put(uint(size|(size^0xffff)<<16), 32)
			out.data, at = append(out.finish(), plain[at:at+size]...), at+size
		} else if at, err = c.rebuildBlock(out, r, g, kind, plain, at); err != nil {
			return 0, err
		}
		if r.Failed() || len(out.data) > len(dst) {
			return 0, ErrCorrupt
		}
	}
	out.pad(number(r, 0x7f))
	if r.End("recipe") != nil || at != len(plain) || len(out.finish()) > len(dst) {
		return 0, ErrCorrupt
	}
	return len(out.data), nil
}

func (c *Coder) rebuildBlock(out *bitWriter, r *object.Decoder, g guesser, kind int, plain []byte, at int) (end int, err error) {
	lengths := fixedLengths
	if kind == dynamicBlock {
		in := &bitReader{data: r.Bytes(r.Len())}
		if lengths, err = readHeader(in); err != nil {
			return 0, err
		}
		out.copyBits(in.data, 0, in.position())
	}
	if end, err = c.followRecipe(r, g, at, len(plain)); err != nil {
		return 0, err
	}
	if kind == zlibBlock {
		lengths = writeZlibHeader(out, c.tokens, plain[at:])
	}
	writeTokens(out, c.tokens, plain[at:], lengths)
	return end, nil
}

// followRecipe puts the tokens of a block in c.tokens, and returns where its text ends.
func (c *Coder) followRecipe(r *object.Decoder, g guesser, at, size int) (int, error) {
	c.tokens = c.tokens[:0]
	take := func(t token) {
		g.took(at, t)
		c.tokens, at = append(c.tokens, t), at+t.size()
	}
	for {
		run := number(r, maxBlockTokens+1)
		hits := run - 1
		for ; hits != 0 && at < size && len(c.tokens) < maxBlockTokens && !r.Failed(); hits-- {
			take(g.guess(at))
		}
		if run == 0 && at == size {
			return at, nil
		}
		length := number(r, min(maxLength, size-at))
		switch {
		case r.Failed() || hits != 0 || length > aLiteral && length < minLength || len(c.tokens) > maxBlockTokens:
			return 0, ErrCorrupt
		case length == endOfBlock:
			return at, nil
		}
		var t token
		if length != aLiteral {
			if t = (token{uint16(length), uint16(number(r, min(at, maxDistance)))}); t.distance == 0 {
				return 0, ErrCorrupt
			}
		}
		g.guess(at)
		take(t)
	}
}
