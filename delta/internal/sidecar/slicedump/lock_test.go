package slicedump

import (
	"crypto/sha512"
	"fmt"
	"path/filepath"
	"testing"
	"testing/synctest"

	"github.com/deltafs/deltafs/internal/base/dirlock"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

func TestScanLeavesWhatAPublisherListsMeanwhile(t *testing.T) {
	// With its file there, the dump is about to be written; without, to be removed.
	for _, first := range []string{"abc", DumpName("abc")} {
		base := t.TempDir()
		synctest.Test(t, func(t *testing.T) {
			publisher, err := dirlock.Exclusive(t.Context(), base)
			testenv.Check(t, err)
			testenv.WriteFile(t, filepath.Join(base, first), []byte("abc"))
			done := make(chan ScanResult)
			go func() {
				result, _ := (&Scanner{base: base, slice: 512}).Scan(t.Context())
				done <- result
			}()
			synctest.Wait()
			testenv.WriteFile(t, filepath.Join(base, DumpName("abc")), []byte(abcDump))
			testenv.WriteFile(t, filepath.Join(base, sumfile.Name), fmt.Appendf(nil, "%x  %s\n", sha512.Sum512([]byte(abcDump)), DumpName("abc")))
			testenv.Check(t, publisher.Close())
			if result := <-done; len(result.Removed) > 0 || string(testenv.ReadFile(t, filepath.Join(base, DumpName("abc")))) != abcDump {
				t.Errorf("%s: the scan has changed a listed dump: %+v", first, result)
			}
		})
	}
}
