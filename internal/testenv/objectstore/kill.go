package objectstore

import (
	"net/http"
	"net/http/httptest"
	"os/exec"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// KillAtWrite runs cmd, and kills it once the store has carried out the fatal'th of the
// requests that isWrite selects. It reports false if cmd ended well before that.
func (b *Bucket) KillAtWrite(t testing.TB, cmd *exec.Cmd, fatal int64, isWrite func(*http.Request) bool) (killed bool) {
	t.Helper()
	var writes atomic.Int64
	var serving sync.RWMutex
	b.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		serving.RLock()
		defer serving.RUnlock()
		if !isWrite(r) || writes.Add(1) != fatal {
			store.ServeHTTP(w, r)
			return
		}
		store.ServeHTTP(httptest.NewRecorder(), r)
		_ = cmd.Process.Kill()
	})
	serving.Lock()
	err := cmd.Start()
	serving.Unlock()
	testenv.Check(t, err)
	killed = cmd.Wait() != nil
	serving.Lock()
	defer serving.Unlock()
	if b.Intercept(nil); killed && writes.Load() < fatal {
		t.Fatalf("%q failed by itself: %v", cmd.Args, cmd.ProcessState)
	}
	return killed
}
