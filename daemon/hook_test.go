package daemon

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
)

func TestEndingAHookEndsWhatItStarted(t *testing.T) {
	fifo := filepath.Join(t.TempDir(), "fifo")
	testenv.Check(t, syscall.Mkfifo(fifo, 0o600))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	wait := startHook(ctx, mountspec.View{Dir: fifo, OnSwitch: `(sleep 90; true) >"$DELTAFS_DIR"; true`}, delta.Version{}, delta.Version{})
	held, err := os.Open(fifo)
	testenv.Check(t, err)
	defer held.Close()
	if cancel(); wait() == nil {
		t.Error("the hook succeeded")
	}
	testenv.Check(t, held.SetReadDeadline(time.Now().Add(time.Minute)))
	if _, err := io.ReadAll(held); err != nil {
		t.Errorf("a process of the hook lives on: %v", err)
	}
}
