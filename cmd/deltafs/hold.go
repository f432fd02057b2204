package main

import (
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
)

func holdCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "hold DIR -- COMMAND [ARG...]",
		Short: "Run a command that sees one version until it ends",
		Long: `Run a command, and exit as it does. It and its children see one version of the mount on
DIR, while the mount moves on for everybody else. Any user who can read the mount may do this.`,
		Example: `  deltafs hold /opt/tools -- make
  deltafs hold /opt/tools --version 1.4 -- make`,
		Args: cobra.MinimumNArgs(2),
	}
	version := cmd.Flags().String("version", "", "show the command the version with this `NAME` or id (default: the one that it would see now)")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		m, err := mounttable.Reach(args[0])
		if err != nil {
			return err
		}
		// An open directory keeps an automount unit from unmounting, which would end the hold.
		if dir, err := os.Open(m.Dir); err == nil {
			defer dir.Close()
		}
		if _, err := control.Call(m, control.Request{Op: control.OpHold, Version: *version}, terminal.show); err != nil {
			return err
		}
		// The daemon knows the command's descendants by their parents, so orphans come here.
		if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
			return os.NewSyscallError("prctl", err)
		}
		err = runChild(args[1:])
		if _, alone := unix.Wait4(-1, nil, unix.WNOHANG, nil); alone == nil {
			_, _ = control.Call(m, control.Request{Op: control.OpStatus}, nil) // It then takes note of those that are left.
		}
		return err
	}
	return cmd
}

// runChild runs a command in the foreground. Its failure is an exitStatus.
func runChild(command []string) error {
	child := exec.Command(command[0], command[1:]...)
	child.Stdin, child.Stdout, child.Stderr = os.Stdin, os.Stdout, os.Stderr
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
	for {
		var status unix.WaitStatus
		switch pid, err := unix.Wait4(-1, &status, 0, nil); {
		case err != nil && !errors.Is(err, unix.EINTR):
			return os.NewSyscallError("wait4", err)
		case pid != child.Process.Pid: // An orphan has ended.
		case status.Signaled():
			return exitStatus(128 + int(status.Signal()))
		case status.ExitStatus() != 0:
			return exitStatus(status.ExitStatus())
		default:
			return nil
		}
	}
}
