package child

import (
	"path"
	"slices"
	"syscall"
)

// IsHelper reports whether a program was called by a name that mount(8) uses.
func IsHelper(name string) bool { return hasPrefix(path.Base(name), "mount.") }

// RoleOf returns the role that a command line asks for, or "".
func RoleOf(argv []string) Role {
	if len(argv) == 3 && !IsHelper(argv[0]) && (Role(argv[1]) == Keeper || Role(argv[1]) == Server) {
		return Role(argv[1])
	}
	return ""
}

// guessDir returns where a command line is likely to mount in the background. It
// returns "" for one that must not be delegated.
func guessDir(argv []string) (dir string) {
	var args []string
	switch {
	case len(argv) < 3:
	case IsHelper(argv[0]):
		args = argv[1:]
	case argv[1] == "mount":
		args = argv[2:]
	}
	for _, arg := range args {
		if hasPrefix(arg, "-") {
			break
		}
		dir = arg
	}
	// With a colon it may be a source, whose URL may hold credentials.
	if dir == "" || slices.Contains([]byte(dir), ':') || slices.ContainsFunc(args, needsThisProcess) {
		return ""
	}
	if !path.IsAbs(dir) {
		here, _ := syscall.Getwd()
		dir = path.Join(here, dir)
	}
	return path.Clean(dir)
}

func needsThisProcess(arg string) bool {
	return hasPrefix(arg, "--foreground") || hasPrefix(arg, "/proc/") || hasPrefix(arg, "/dev/fd/")
}
