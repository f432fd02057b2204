package patch

import (
	"encoding/hex"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

// New checksums in hex are most of what changes in many trees. Left among other text they
// take over half their length, so a patch moves them to a stream of their own, as bytes.
const (
	// escape is followed by a count of bytes to take from that stream, or by 0 for itself.
	escape = 1
	// minDigits keeps words and short numbers where they are.
	minDigits, maxDigits = 32, 2 * 255
)

func isDigit(c byte) bool { return '0' <= c && c <= '9' || 'a' <= c && c <= 'f' }

func splitDigits(literals []byte) (text, packed []byte) {
	for len(literals) > 0 {
		run := 0
		for run < min(len(literals), maxDigits) && isDigit(literals[run]) {
			run++
		}
		switch {
		case run >= minDigits:
			run -= run % 2
			packed, _ = hex.AppendDecode(packed, literals[:run])
			text = append(text, escape, byte(run/2))
		case literals[0] == escape:
			text, run = append(text, escape, 0), 1
		default:
			run = max(run, 1)
			text = append(text, literals[:run]...)
		}
		literals = literals[run:]
	}
	return text, packed
}

func joinDigits(text, packed []byte) ([]byte, error) {
	if len(text)+2*len(packed) > maxStream {
		return nil, object.Invalid("the patch has more than %d bytes of literals", maxStream)
	}
	literals, digits := make([]byte, 0, len(text)+2*len(packed)), object.NewDecoder(packed)
	for i := 0; i < len(text); i++ {
		switch {
		case text[i] != escape:
			literals = append(literals, text[i])
		case i+1 == len(text):
			digits.Require(false)
		case text[i+1] == 0:
			literals, i = append(literals, escape), i+1
		default:
			literals, i = hex.AppendEncode(literals, digits.Take(int(text[i+1]))), i+1
		}
	}
	return literals, digits.End("patch")
}
