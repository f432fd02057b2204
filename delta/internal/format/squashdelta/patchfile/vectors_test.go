package patchfile

import (
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// These tests compare with files that the reference tools have written.

func readVector(t testing.TB, dir, old, delta, want string) vector {
	read := func(name string) []byte { return testenv.ReadFile(t, testenv.Vectors(t, "squashdelta", dir, name)) }
	return vector{read(old), read(delta), read(want)}
}

func upstreamVector(t testing.TB, compression string) vector {
	name := "01-sqfs-" + compression
	return readVector(t, "upstream", name+".in", name+".sqdelta", name+".out")
}

func dailyVector(t testing.TB, old, next string) vector {
	return readVector(t, "daily", "gentoo-"+old+".sqfs", "gentoo-"+old+"-"+next+".sqdelta", "gentoo-"+next+".sqfs")
}

func TestVectorsGiveTheirTargets(t *testing.T) {
	needLZO(t)
	for name, v := range map[string]vector{
		"lz4": upstreamVector(t, "lz4"), "lzo1": upstreamVector(t, "lzo1"), "lzo9": upstreamVector(t, "lzo9"),
		"day 2": dailyVector(t, "20261201", "20261202"), "day 3": dailyVector(t, "20261202", "20261203"),
	} {
		t.Run(name, func(t *testing.T) { v.check(t) })
	}
}

func TestVectorOfAnOldLibraryReportsItsBlocks(t *testing.T) {
	upstreamVector(t, "lz4hc").checkReportsBlocks(t)
}

func TestDeltasAreSmallerThanTheReferenceOnes(t *testing.T) {
	needLZO(t)
	for name, reference := range map[string]vector{
		"lz4": upstreamVector(t, "lz4"), "lzo9": upstreamVector(t, "lzo9"),
		"day 2": dailyVector(t, "20261201", "20261202"), "day 3": dailyVector(t, "20261202", "20261203"),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := makeVector(t, reference.old, reference.want)
			if len(v.delta) > len(reference.delta) {
				t.Errorf("%d bytes, against %d", len(v.delta), len(reference.delta))
			}
			v.check(t)
			v.checkWithXdelta3(t)
		})
	}
}
