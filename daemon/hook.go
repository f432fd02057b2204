package daemon

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

const (
	// hookTimeout bounds an --on-switch command, with all that it starts and waits for.
	hookTimeout = 10 * time.Minute
	// maxHookOutput is how much of what a failed one printed is logged.
	maxHookOutput = 500
)

// announce logs a switch and runs its hook, unless this server or an earlier one has.
// The hook's failure does not undo the switch, and the hook may cause another.
func (d *daemon) announce(ctx context.Context) {
	d.mu.Lock()
	before, after := d.memo.Announced, d.shown(nil).Version()
	if sameContent(before, after) || ctx.Err() != nil {
		d.mu.Unlock()
		return
	}
	waits := map[string]func() error{}
	for _, v := range slices.Backward(d.views) { // Those that it has replaced on a mount point are older.
		if !v.Fixed() && waits[v.Dir] == nil && (len(waits) == 0 || v.inPlace()) {
			waits[v.Dir] = startHook(ctx, v.View, before, after)
		}
	}
	d.memo.Announced, d.memo.Switches = after, d.memo.Switches+1
	d.remember()
	d.mu.Unlock()
	signal(d.switched)
	for dir, wait := range waits {
		d.events.record(slog.LevelInfo, fmt.Sprintf("switched %s from %s to %s", dir, before.Version, after.Version))
		if err := wait(); err != nil {
			d.log.Warn(fmt.Sprintf("the --on-switch command failed %v", err))
		}
	}
}

// startHook starts the --on-switch command, if there is one. Its output goes to a file
// in memory, since a pipe would kill it once this process had ended.
func startHook(ctx context.Context, c mountspec.View, before, after delta.Version) (wait func() error) {
	if c.OnSwitch == "" {
		return func() error { return nil }
	}
	fd, err := unix.MemfdCreate("on-switch", unix.MFD_CLOEXEC)
	if err != nil {
		return func() error { return fmt.Errorf("(%w)", err) }
	}
	output := os.NewFile(uintptr(fd), "on-switch")
	ctx, cancel := context.WithTimeout(ctx, hookTimeout)
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", c.OnSwitch)
	cmd.Env = append(os.Environ(), "DELTAFS_DIR="+c.Dir,
		"DELTAFS_VERSION="+textfile.PlainWord(after.Version), "DELTAFS_OLD_VERSION="+textfile.PlainWord(before.Version))
	cmd.Stdout, cmd.Stderr = output, output
	cmd.SysProcAttr = &unix.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return unix.Kill(-cmd.Process.Pid, unix.SIGKILL) }
	err = cmd.Start()
	return func() error {
		defer output.Close()
		defer cancel()
		if err == nil {
			err = cmd.Wait()
		}
		if err == nil {
			return nil
		}
		printed, _ := io.ReadAll(io.NewSectionReader(output, 0, maxHookOutput))
		return fmt.Errorf("(%w): %s", err, strings.TrimSpace(string(printed)))
	}
}
