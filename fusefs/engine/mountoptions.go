package engine

import (
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// genericOptions is what the kernel needs of [MountOptions.Generic].
type genericOptions struct {
	noSymfollow bool
	// contexts has SELinux's options, each after a comma.
	contexts string
	// propagation has the flags of calls that follow the mount.
	propagation []uintptr
}

var propagationFlags = map[string]uintptr{
	"shared": unix.MS_SHARED, "private": unix.MS_PRIVATE, "slave": unix.MS_SLAVE, "unbindable": unix.MS_UNBINDABLE,
}

func parseGeneric(options []string) (g genericOptions) {
	for _, option := range options {
		switch name, _, _ := strings.Cut(option, "="); name {
		case "symfollow", "nosymfollow":
			g.noSymfollow = name == "nosymfollow"
		case "context", "fscontext", "defcontext", "rootcontext":
			// A kernel without SELinux refuses these, so mount(8) drops them too.
			if _, err := os.Stat("/sys/fs/selinux/enforce"); err == nil {
				g.contexts += "," + option
			}
		default:
			// A new mount has none below it, so rshared is shared.
			if flag, ok := propagationFlags[strings.TrimPrefix(name, "r")]; ok {
				g.propagation = append(g.propagation, flag)
			}
		}
	}
	return g
}
