package match

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

var costs = Costs{Literal: 4, Resume: 12, Return: 28, Jump: 32, JumpBit: 1}

func noise(seed byte, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// copied checks the copies, and sums their lengths.
func copied(t *testing.T, source, target []byte, copies []Copy) (sum int) {
	done := 0
	for _, c := range copies {
		if c.At < done || c.Length <= 0 || !bytes.Equal(target[c.At:c.End()], source[c.From:c.From+c.Length]) {
			t.Fatalf("the copy %+v is wrong", c)
		}
		sum, done = sum+c.Length, c.End()
	}
	return sum
}

func TestMovedPiecesAreFoundWhole(t *testing.T) {
	for _, size := range []int{3000, 3 * denseSource} {
		source, third := noise(1, size), size/3
		target := slices.Concat(source[2*third:], noise(2, 10*sparseAfter), source[:third])
		if copies := Find(source, target, costs); len(copies) != 2 || copied(t, source, target, copies) < 2*third {
			t.Errorf("in %d bytes: %v", size, copies)
		}
	}
}

func TestADiagonalIsKeptThroughChangesThatHideEverySeed(t *testing.T) {
	source := noise(1, 3*maxSteps)
	target := bytes.Clone(source[100:])
	for i := 50; i < len(target); i += 6 {
		target[i]++
	}
	if sum := copied(t, source, target, Find(source, target, costs)); sum < len(target)*82/100 {
		t.Errorf("%d of %d bytes are copied", sum, len(target))
	}
}

func TestCopiesKeepToTheirBounds(t *testing.T) {
	source := noise(1, 3000)
	m := New(source, costs)
	defer m.Close()
	if copies := m.Next(source, 1000, 2000); !slices.Equal(copies, []Copy{{1000, 1000, 1000}}) {
		t.Errorf("%v", copies)
	}
}

func FuzzFind(f *testing.F) {
	f.Add([]byte("the same old text, again and again"), []byte("the same new text, again and again and again"))
	f.Add(make([]byte, 100), make([]byte, 300))
	f.Fuzz(func(t *testing.T, source, target []byte) { copied(t, source, target, Find(source, target, costs)) })
}
