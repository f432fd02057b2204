package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/internal/daemon/control"
	"github.com/deltafs/deltafs/internal/host/mounttable"
)

// heldVariable lists the devices of the mounts that a process's ancestors hold.
const heldVariable = "DELTAFS_HELD"

func holdCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "hold DIR -- COMMAND [ARG...]",
		Short: "Run a command, with no switch until it ends",
		Long: `Run a command, with no switch of the mount on DIR until it ends, and exit as it does.
Updates are still fetched meanwhile, and take effect afterwards.`,
		Args: cobra.MinimumNArgs(2),
		RunE: func(_ *cobra.Command, args []string) error {
			m, err := mounttable.Reach(args[0])
			if err != nil {
				return err
			}
			hold, err := control.Hold(m)
			if err != nil {
				return err
			}
			defer hold.Close()
			return runHeld(m, args[1:])
		},
	}
}

func runHeld(m mounttable.Mount, command []string) error {
	// An open directory keeps an automount unit from unmounting, which would end the hold.
	if dir, err := os.Open(m.Dir); err == nil {
		defer dir.Close()
	}
	return runChild(command, append(os.Environ(), heldVariable+"="+strings.TrimSpace(os.Getenv(heldVariable)+" "+m.Device)))
}

// runChild runs a command in the foreground. Its failure is an exitStatus.
func runChild(command, environment []string) error {
	child := exec.Command(command[0], command[1:]...)
	child.Stdin, child.Stdout, child.Stderr, child.Env = os.Stdin, os.Stdout, os.Stderr, environment
	signals := make(chan os.Signal, 1)
	for _, s := range []os.Signal{syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGHUP} {
		if !signal.Ignored(s) { // As under nohup, where the child must ignore it too.
			signal.Notify(signals, s)
		}
	}
	if err := child.Start(); err != nil {
		return err
	}
	go func() {
		for s := range signals {
			// The terminal sends the other two to the child as well.
			if s == syscall.SIGTERM || s == syscall.SIGHUP {
				_ = child.Process.Signal(s)
			}
		}
	}()
	err := child.Wait()
	exit, failed := errors.AsType[*exec.ExitError](err)
	if !failed {
		return err
	}
	if status, ok := exit.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return exitStatus(128 + int(status.Signal()))
	}
	return exitStatus(exit.ExitCode())
}

// refuseInsideHold keeps a held command from waiting for its own end.
func refuseInsideHold(dir string) error {
	m, err := mounttable.Find(dir)
	if err == nil && slices.Contains(strings.Fields(os.Getenv(heldVariable)), m.Device) {
		return fmt.Errorf("%s cannot switch while this command runs under deltafs hold; run it outside", dir)
	}
	return nil
}
