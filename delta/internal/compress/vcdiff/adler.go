package vcdiff

import "encoding/binary"

// checksum is Adler-32. It covers every byte of an image, changed or not, so it takes
// eight bytes a step where hash/adler32 takes one.
func checksum(b []byte) uint32 {
	const (
		modulus = 65521
		// The 16-bit lanes hold the sums of sums of this many bytes.
		stretch = 128
		lanes   = 0x00ff00ff00ff00ff
		pairs   = 0x0000ffff0000ffff
		ones    = 0x0001000100010001
	)
	sum, sumOfSums := uint64(1), uint64(0)
	for len(b) >= stretch {
		for n := 0; n < 1<<12 && len(b) >= stretch; n++ {
			// Each lane of even and odd sums one byte of the words. earlier sums those sums.
			var even, odd, earlierEven, earlierOdd uint64
			part := (*[stretch]byte)(b)
			for i := 0; i < stretch; i += 16 {
				first, second := binary.LittleEndian.Uint64(part[i:]), binary.LittleEndian.Uint64(part[i+8:])
				earlierEven, earlierOdd = earlierEven+even, earlierOdd+odd
				even, odd = even+first&lanes, odd+first>>8&lanes
				earlierEven, earlierOdd = earlierEven+even, earlierOdd+odd
				even, odd = even+second&lanes, odd+second>>8&lanes
			}
			earlier := earlierEven + earlierOdd
			earlier = earlier&pairs + earlier>>16&pairs
			// The top lane of a product is the sum of the lanes, each with a weight.
			sumOfSums += stretch*sum + 8*(earlier&0xffffffff+earlier>>32) +
				2*(even*0x0004000300020001>>48) + odd*0x0007000500030001>>48
			sum += (even + odd) * ones >> 48
			b = b[stretch:]
		}
		sum, sumOfSums = sum%modulus, sumOfSums%modulus
	}
	for _, c := range b {
		sum += uint64(c)
		sumOfSums += sum
	}
	return uint32(sumOfSums%modulus<<16 | sum%modulus)
}
