package patch

import (
	"encoding/binary"

	"github.com/deltafs/deltafs/delta/internal/compress/match"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

// script is the records of a patch, or a part of them.
type script struct{ control, literals []byte }

var nodeCosts = match.Costs{Literal: 5, Resume: 22, Return: 24, Jump: 24, JumpBit: 1}

// appendEdits returns s with the edits that make a node's skeleton from those of others.
func appendEdits(s script, source, target []byte) script {
	done, resume := 0, 0
	for _, c := range match.Find(source, target, nodeCosts) {
		s.literals = append(s.literals, target[done:c.At]...)
		s.control = object.AppendNumbers(s.control, uint64(c.At-done), uint64(c.Length))
		s.control = binary.AppendVarint(s.control, int64(c.From-resume))
		done, resume = c.End(), c.From+c.Length
	}
	s.literals = append(s.literals, target[done:]...)
	s.control = object.AppendNumbers(s.control, uint64(len(target)-done), 0)
	return s
}

// applyEdits appends to target what the next edits make of source. A fault shows in one of the decoders.
func applyEdits(target, source []byte, control, literals *object.Decoder) []byte {
	for resume := int64(0); ; {
		target = append(target, literals.Take(int(control.Int(int64(maxText-len(target)))))...)
		length := control.Int(int64(min(len(source), maxText-len(target))))
		if length == 0 {
			return target
		}
		from := resume + control.Signed()
		if from < 0 || from > int64(len(source))-length {
			control.Require(false)
			return target
		}
		target, resume = append(target, source[from:from+length]...), from+length
	}
}
