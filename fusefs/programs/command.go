package programs

import (
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
)

// command is what a process was started as.
type command struct {
	process
	executable string
	// script is the argument that names the script which it runs, if it runs one.
	script string
}

// maxCommLength is where the kernel cuts the name of a process.
const maxCommLength = 15

// interpreter describes the command line of a program that runs scripts.
type interpreter struct {
	name *regexp.Regexp
	// inline matches the flags after which no script's file follows, and valued those
	// that take the next argument.
	inline, valued *regexp.Regexp
}

var (
	shell        = interpreter{regexp.MustCompile(`^(ba|da|a|k|z)?sh$`), regexp.MustCompile(`^-[a-z]*[cs]`), regexp.MustCompile(`^[-+][a-z]*[oO]$`)}
	interpreters = []interpreter{
		shell,
		{regexp.MustCompile(`^(python|pypy)[0-9.]*t?$`), regexp.MustCompile(`^-[a-zA-V]*[cm]`), regexp.MustCompile(`^-[WX]$`)},
		{regexp.MustCompile(`^(perl|ruby|node|nodejs|bun|php|lua|luajit|julia|raku|tclsh|wish)[0-9.]*$`), regexp.MustCompile(`^-[a-z]{0,3}[eE]$`), regexp.MustCompile(`^-[Ir]$`)},
		{regexp.MustCompile(`^(fish|t?csh|expect|guile|pwsh)$`), regexp.MustCompile(`^--?[cC]`), regexp.MustCompile(`^-[lL]$`)},
	}
)

func (p process) command() command {
	arguments := strings.Split(strings.TrimSuffix(p.readMemory("cmdline"), "\x00"), "\x00")
	return command{p, path.Base(arguments[0]), p.scriptAmong(arguments)}
}

func (p process) scriptAmong(arguments []string) string {
	executable := path.Base(arguments[0])
	known := slices.IndexFunc(interpreters, func(i interpreter) bool { return i.name.MatchString(executable) })
	for i := 1; i < len(arguments); i++ {
		switch argument, name := arguments[i], path.Base(arguments[i]); {
		case known >= 0 && interpreters[known].inline.MatchString(argument):
			return ""
		case known >= 0 && interpreters[known].valued.MatchString(argument):
			i++
		case strings.HasPrefix(argument, "-"):
		// The kernel names a process after the file that has the #! line.
		case known >= 0, p.Name == name[:min(len(name), maxCommLength)] && name != executable:
			return argument
		default:
			return ""
		}
	}
	return ""
}

// name is what a user would call it.
func (c command) name() string {
	if c.script != "" {
		return path.Base(c.script)
	}
	return c.Name
}

// listedIn returns the name by which a list has c, if it has.
func (c command) listedIn(names []string) string {
	for _, name := range []string{c.name(), c.Name, c.executable} {
		if slices.Contains(names, name) {
			return name
		}
	}
	return ""
}

// inTree reports whether c runs a script of a kept version.
func (t *Table) inTree(c command, v Version) bool {
	switch {
	case c.script == "":
		return false
	case shell.name.MatchString(c.executable) && c.hasScriptOpen(t.mount.Device):
		return true
	case path.IsAbs(c.script):
		return strings.HasPrefix(path.Clean(c.script), t.mount.Dir+"/")
	}
	// It may have left the directory that it was started in, which its environment may still name.
	cwd, _ := os.Readlink(procPath(c.PID, "cwd"))
	_, started, _ := strings.Cut("\x00"+c.readMemory("environ"), "\x00PWD=")
	started, _, _ = strings.Cut(started, "\x00")
	return slices.ContainsFunc([]string{cwd, started}, func(dir string) bool {
		within, ok := strings.CutPrefix(path.Join(dir, c.script), t.mount.Dir+"/")
		return ok && t.tree.Has(v, within)
	})
}

// hasScriptOpen looks at the descriptors from which bash and the other shells read a script.
// That finds it by any path, and in any mount namespace.
func (c command) hasScriptOpen(device uint64) bool {
	return withTimeout(func() bool {
		return slices.ContainsFunc([]string{"fd/255", "fd/10"}, func(fd string) bool {
			_, ok := inodeBehind(procPath(c.PID, fd), device)
			return ok
		})
	})
}
