package vcdiff

// DJW is xdelta3's static Huffman coder. A section is cut into sectors, and each
// sector is coded with one of up to eight tables. The stream holds, in order:
// the number of tables, the sector size, the code lengths of every table, the
// table of every sector, and the sectors. Lengths and table choices are
// move-to-front and run-length coded, under a small Huffman code of their own.
const (
	djwTableCountBits = 3
	djwSectorBits     = 5
	djwSectorUnit     = 5
	djwMaxCodeLength  = 20

	djwLengthCountBits = 4 // how many symbols the code for lengths has,
	djwMinLengthCount  = 7 // above this number
	djwLengthCodeBits  = 4
	djwChoiceCodeBits  = 3
)

// djwLengthOrder is the initial move-to-front list of code lengths.
var djwLengthOrder = [...]byte{0, 4, 5, 6, 7, 8, 9, 10, 3, 11, 2, 12, 13, 1, 14, 15, 16, 17, 18, 19, 20}

var errDJW = corrupt("a DJW section does not decode")

// decodeDJW fills out, which is not empty, from a whole DJW stream.
func decodeDJW(out, packed []byte) error {
	in := &bitReader{data: packed}
	tables := make([]prefixCode, in.number(djwTableCountBits)+1)
	sectorSize := len(out)
	if len(tables) > 1 {
		sectorSize = (in.number(djwSectorBits) + 1) * djwSectorUnit
	}

	lengthCode := in.prefixCode(in.number(djwLengthCountBits)+djwMinLengthCount, djwLengthCodeBits)
	lengths, order := make([]byte, 256*len(tables)), djwLengthOrder
	in.moveToFront(lengths, &lengthCode, order[:], 256)
	for i := range tables {
		tables[i] = newPrefixCode(lengths[256*i:][:256])
	}

	choices := make([]byte, (len(out)+sectorSize-1)/sectorSize)
	if len(tables) > 1 {
		choiceCode := in.prefixCode(len(tables)+1, djwChoiceCodeBits)
		in.moveToFront(choices, &choiceCode, []byte{0, 1, 2, 3, 4, 5, 6, 7}, 0)
	}

	for _, choice := range choices {
		sector := out[:min(sectorSize, len(out))]
		for i := 0; i < len(sector) && !in.failed; i++ {
			sector[i] = in.symbol(&tables[choice])
		}
		out = out[len(sector):]
	}
	if in.failed || (in.position+7)/8 != len(packed) {
		return errDJW
	}
	return nil
}

// prefixCode is a canonical Huffman code: shorter codes come first, and codes of
// one length are in the order of their symbols.
type prefixCode struct {
	count   [djwMaxCodeLength + 1]int
	symbols []byte
}

func newPrefixCode(lengths []byte) prefixCode {
	code := prefixCode{symbols: make([]byte, 0, len(lengths))}
	for length := byte(1); length <= djwMaxCodeLength; length++ {
		for symbol, l := range lengths {
			if l == length {
				code.count[length]++
				code.symbols = append(code.symbols, byte(symbol))
			}
		}
	}
	return code
}

// bitReader takes bits from the low end of each byte, and builds values from
// their high end. After a failure it returns values that are wrong but in range.
type bitReader struct {
	data     []byte
	position int
	failed   bool
}

func (r *bitReader) bit() int {
	if r.position>>3 >= len(r.data) {
		r.failed = true
		return 0
	}
	bit := r.data[r.position>>3] >> (r.position & 7) & 1
	r.position++
	return int(bit)
}

func (r *bitReader) number(bits int) int {
	value := 0
	for range bits {
		value = value<<1 | r.bit()
	}
	return value
}

// prefixCode reads a code that is given by plain lengths of a fixed width.
func (r *bitReader) prefixCode(symbols, bits int) prefixCode {
	lengths := make([]byte, symbols)
	for i := range lengths {
		lengths[i] = byte(r.number(bits))
	}
	return newPrefixCode(lengths)
}

func (r *bitReader) symbol(code *prefixCode) byte {
	rank, shorter := 0, 0 // among the codes of this length; how many are shorter
	for _, count := range code.count[1:] {
		if rank = rank<<1 | r.bit(); rank < count {
			return code.symbols[shorter+rank]
		}
		rank -= count
		shorter += count
	}
	r.failed = true
	return 0
}

// moveToFront fills out. Symbols 0 and 1 are the digits 1 and 2 of a count of
// repeats of the front value, lowest digit first; a symbol n above them moves
// value n-1 to the front. With a stride, a zero repeats every stride values and
// is not coded again.
func (r *bitReader) moveToFront(out []byte, code *prefixCode, order []byte, stride int) {
	repeats, digit := 0, 0
	for i := 0; i < len(out) && !r.failed; i++ {
		if stride > 0 && i >= stride && out[i-stride] == 0 {
			continue
		}
		if repeats == 0 {
			if symbol := int(r.symbol(code)); symbol < 2 {
				repeats = (symbol + 1) << digit
				digit++
			} else {
				value := order[symbol-1]
				copy(order[1:], order[:symbol-1])
				order[0], repeats, digit = value, 1, 0
			}
		}
		out[i] = order[0]
		repeats--
	}
	r.failed = r.failed || repeats != 0
}
