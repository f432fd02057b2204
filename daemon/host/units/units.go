// Package units writes the systemd units for one mount. Unless its options say so, none
// waits for the network, which a cached version does not need, or holds up the boot.
package units

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/unit"

	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// Spec describes a mount. Its paths are absolute.
type Spec struct {
	Source string
	Dir    string
	// Options are mount options, each as it stands in a list.
	Options []string
	// Needs are the paths that must be reachable first, such as the cache.
	Needs []string
}

// File is a unit file.
type File struct{ Name, Text string }

const manual = "man:mount.deltafs(8)"

// Write saves units in dir, and returns their paths. It writes none if one would replace
// a unit that deltafs did not write.
func Write(dir string, files ...File) (paths []string, err error) {
	for _, file := range files {
		path := filepath.Join(dir, file.Name)
		if text, err := os.ReadFile(path); err == nil && !bytes.Contains(text, []byte("Documentation="+manual)) {
			return nil, fmt.Errorf("%s is a unit that deltafs did not write, or a masked one: move it away first", path)
		}
		paths = append(paths, path)
	}
	for i, file := range files {
		if err := durable.WriteFile(paths[i], []byte(file.Text), 0o666); err != nil {
			return nil, err
		}
	}
	return paths, nil
}

// Check refuses what a unit file cannot hold.
func (s Spec) Check() error {
	for _, text := range append([]string{s.Source, s.Dir}, s.Options...) {
		if textfile.Printable(text) != text || strings.TrimSpace(text) != text || strings.HasSuffix(text, `\`) {
			return fmt.Errorf("a unit cannot hold %q, which has a control character, is not UTF-8, or ends in a space or backslash", text)
		}
	}
	return nil
}

// Mount returns a .mount unit. Its timeout leaves room for a first download.
func (s Spec) Mount() File {
	return s.file(s.stem()+".mount", s.dependencies(), section("Mount",
		"What", literal(s.Source),
		"Where", literal(s.Dir),
		"Type", "deltafs",
		"Options", literal(strings.Join(append([]string{"nofail"}, s.Options...), ",")),
		"TimeoutSec", s.timeSpan("x-systemd.mount-timeout", "1h"),
	))
}

// Automount returns the .automount unit for the .mount unit. It unmounts after the
// idle time, unless that is zero.
func (s Spec) Automount(idle time.Duration) File {
	return s.file(s.stem()+".automount", nil, section("Automount",
		"Where", literal(s.Dir),
		"TimeoutIdleSec", s.timeSpan("x-systemd.idle-timeout", strconv.FormatFloat(idle.Seconds(), 'f', -1, 64)),
	))
}

// Service returns a unit that runs program in the foreground, and restarts it.
func (s Spec) Service(program string) File {
	command := []string{word(program), "mount", "--foreground"}
	arguments := []string{s.Source, s.Dir}
	if len(s.Options) > 0 {
		arguments = append(arguments, "-o", strings.Join(s.Options, ","))
	}
	for _, text := range arguments {
		command = append(command, argument(text))
	}
	return s.file("deltafs-"+s.stem()+".service", s.dependencies(), section("Service",
		"Type", "notify",
		"ExecStart", strings.Join(command, " "),
		"ExecReload", word(program)+" reload "+argument(s.Dir),
		// A stop detaches the mount, and leaves a process to serve its last users.
		"KillMode", "process",
		"OOMPolicy", "continue",
		"Restart", "on-failure",
		"RestartSec", "10",
	))
}

func (s Spec) stem() string { return unit.UnitNamePathEscape(s.Dir) }

func (s Spec) file(name string, dependencies []string, body *unit.UnitSection) File {
	head := []string{"Description", "deltafs on " + literal(s.Dir), "Documentation", manual}
	sections := []*unit.UnitSection{section("Unit", append(head, dependencies...)...), body, section("Install", s.installation()...)}
	text, _ := io.ReadAll(unit.SerializeSections(sections)) // It reads from memory.
	return File{name, string(text)}
}

func section(name string, keysAndValues ...string) *unit.UnitSection {
	s := &unit.UnitSection{Section: name}
	for i := 0; i < len(keysAndValues); i += 2 {
		s.Entries = append(s.Entries, &unit.UnitEntry{Name: keysAndValues[i], Value: keysAndValues[i+1]})
	}
	return s
}

// literal keeps systemd from finding specifiers in text.
func literal(text string) string { return strings.ReplaceAll(text, "%", "%%") }

// argument is word for a command line, where systemd also expands variables.
func argument(text string) string { return word(strings.ReplaceAll(text, "$", "$$")) }

// word returns text as one item of a list or a command line.
func word(text string) string {
	if strings.ContainsAny(text, ` "'\;`) {
		text = `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(text) + `"`
	}
	return literal(text)
}
