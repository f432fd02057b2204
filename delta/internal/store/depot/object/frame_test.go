package object

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestBytesThatLookRandomAreStillCompressedIfTheyRepeat(t *testing.T) {
	const size = 80_000
	noise := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	for _, period := range []int{size, size / 2, size / 10} {
		var in, out Frame
		in.Add(bytes.Repeat(noise[:period], size/period))
		stored, incompressible := in.AppendIncompressible(nil)
		if incompressible != (period == size) {
			t.Errorf("with a period of %d, the frame counts as incompressible: %v", period, incompressible)
		} else if !incompressible {
			var err error
			stored, err = in.AppendCompressed(nil, 9)
			testenv.Check(t, err)
		}
		if testenv.Check(t, out.Decompress(stored)); !bytes.Equal(out.Object(0), in.Object(0)) || len(stored) > period+100 {
			t.Errorf("with a period of %d, the frame takes %d bytes or is changed", period, len(stored))
		}
	}
}
