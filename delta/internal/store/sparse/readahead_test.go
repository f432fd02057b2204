package sparse

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestGuessesAreBoundedByWhatWasAskedFor(t *testing.T) {
	simulate(t, 32<<20, func(t *testing.T, data content, origin *fakeOrigin) {
		origin.perRead = time.Microsecond // A link on which guessing costs no time.
		f := open(t, lazyConfig(t, data, origin))
		const block, library = 64 << 10, 1 << 20
		for off := 0; off < library; off += block {
			expect(t, f, data, off, block)
		}
		for i := range 30 {
			expect(t, f, data, (i*7%30+2)<<20, block)
		}
		time.Sleep(time.Minute)
		if asked, sent := int64(library+30*block), origin.sent.Load(); sent > 2*asked+2*freeGuesses {
			t.Errorf("%d bytes were sent for %d", sent, asked)
		}
	})
}

func TestScanInNoOrderTakesFewRequests(t *testing.T) {
	simulate(t, 16<<20, func(t *testing.T, data content, origin *fakeOrigin) {
		const block = 64 << 10
		origin.perRead = time.Microsecond
		f := open(t, lazyConfig(t, data, origin))
		began, blocks := time.Now(), len(data)/block
		for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(blocks) {
			expect(t, f, data, i*block, block)
		}
		if waits := int(time.Since(began) / origin.latency); waits > blocks/4 || origin.sent.Load() != int64(len(data)) {
			t.Errorf("%d waits for %d blocks, and %d bytes", waits, blocks, origin.sent.Load())
		}
	})
}
