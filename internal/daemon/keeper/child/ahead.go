package child

import (
	"os"
	"path"
	"slices"
	"syscall"
)

// A mount is three starts of this binary: the command, the keeper and the server. So that
// they overlap, each starts the next before most packages are initialised, going by its
// arguments alone. A child does nothing until it gets a message, so a wrong guess is harmless.

type guess struct {
	role Role
	dir  string
}

var (
	guessed guess
	ahead   *Process
)

func init() {
	if guessed = guessChild(os.Args); guessed.role == "" {
		return
	}
	// Any error comes again when the child is needed.
	if program, err := OpenProgram(OwnBinary); err == nil {
		ahead, _ = Start(program, guessed.role, guessed.dir)
		_ = program.Close()
	}
}

// Claim returns the child that was started ahead from [OwnBinary], if it is the one
// described. Otherwise it discards that, and returns nil, as all later calls do.
func Claim(role Role, dir string) *Process {
	p := ahead
	if ahead = nil; p != nil && guessed != (guess{role, dir}) {
		p.Discard()
		return nil
	}
	return p
}

// Forgo discards the child that was started ahead, unless it has been claimed.
func Forgo() { Claim("", "") }

// IsHelper reports whether a program was called by a name that mount(8) uses.
func IsHelper(name string) bool { return hasPrefix(path.Base(name), "mount.") }

// RoleOf returns the role that a command line asks for, or "".
func RoleOf(argv []string) Role {
	if len(argv) == 3 && !IsHelper(argv[0]) && (Role(argv[1]) == Keeper || Role(argv[1]) == Server) {
		return Role(argv[1])
	}
	return ""
}

// guessChild returns the child that a command line is likely to need, if any.
func guessChild(argv []string) guess {
	var args []string
	switch {
	case len(argv) < 3:
	case RoleOf(argv) == Keeper:
		return guess{Server, argv[2]}
	case IsHelper(argv[0]):
		args = argv[1:]
	case argv[1] == "mount":
		args = argv[2:]
	}
	var dir string
	for _, arg := range args {
		if hasPrefix(arg, "-") {
			break
		}
		dir = arg
	}
	needsNone := func(arg string) bool { return hasPrefix(arg, "--foreground") || arg == "--help" || arg == "-h" }
	// With a colon it may be a source, whose URL may hold credentials.
	if dir == "" || slices.Contains([]byte(dir), ':') || slices.ContainsFunc(args, needsNone) {
		return guess{}
	}
	if !path.IsAbs(dir) {
		here, _ := syscall.Getwd()
		dir = path.Join(here, dir)
	}
	return guess{Keeper, path.Clean(dir)}
}
