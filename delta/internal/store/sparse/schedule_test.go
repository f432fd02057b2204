package sparse

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// A reader whose bytes lie deep inside another's read-ahead must wait for it: the
// server sends all that it was asked for, whoever has stored it meanwhile.
func TestReadersInsideAnothersWindowFetchNothingTwice(t *testing.T) {
	simulate(t, 2<<20, func(t *testing.T, data content, origin *fakeOrigin) {
		const block = 128 << 10
		f := open(t, lazyConfig(t, data, origin))
		for off := 0; off < 2*block; off += block {
			expect(t, f, data, off, block)
		}
		var readers sync.WaitGroup
		for off := 2 * block; off < len(data); off += block {
			readers.Go(func() { expect(t, f, data, off, block) })
			synctest.Wait()
		}
		readers.Wait()
		time.Sleep(time.Minute)
		if sent := origin.sent.Load(); sent != int64(len(data)) {
			t.Errorf("%d bytes were sent of %d", sent, len(data))
		}
	})
}
