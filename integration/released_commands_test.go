package integration

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/daemon/control"
	"github.com/deltafs/deltafs/internal/testenv"
)

// Each testdata/released/commands-*.txt lists what a release offered to scripts: its
// commands, flags, JSON fields and metrics. To add one, set DELTAFS_DESCRIBE_BINARY to
// that release's binary; the test then prints the list.

func TestReleasedCommandsFlagsAndFieldsRemain(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	if released := os.Getenv("DELTAFS_DESCRIBE_BINARY"); released != "" {
		fmt.Println(strings.Join(describeInterface(t, released), "\n"))
	}
	offered := describeInterface(t, binary)
	lists, _ := filepath.Glob("testdata/released/commands-*.txt")
	if len(lists) == 0 {
		t.Fatal("the lists are missing")
	}
	for _, list := range lists {
		for line := range strings.Lines(string(testenv.ReadFile(t, list))) {
			if line = strings.TrimSpace(line); !slices.Contains(offered, line) {
				t.Errorf("%s has %q, which is gone", list, line)
			}
		}
	}
}

func describeInterface(t *testing.T, program string) []string {
	helper := filepath.Join(t.TempDir(), "mount.deltafs")
	testenv.Check(t, os.Symlink(program, helper))
	lines := slices.Concat(describeCommand(t, program), describeCommand(t, helper), describeOutputs(t, program))
	slices.Sort(lines)
	return slices.Compact(lines)
}

var (
	subcommandLine = regexp.MustCompile(`(?m)^  ([a-z]+) `)
	flagLine       = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[a-z-]+)( \S+)?  `)
	metricLine     = regexp.MustCompile(`(?m)^# TYPE (.*)`)
)

// describeCommand reads the help of a command, and of those below it.
func describeCommand(t *testing.T, program string, words ...string) []string {
	name := strings.Join(append([]string{filepath.Base(program)}, words...), " ")
	help := succeed(t, program, append(slices.Clone(words), "--help")).Stdout
	commands, flags, _ := strings.Cut(help, "\nFlags:")
	lines := []string{name}
	for _, flag := range flagLine.FindAllStringSubmatch(flags, -1) {
		value := ""
		if flag[3] != "" {
			value = " VALUE"
		}
		if lines = append(lines, name+" "+flag[2]+value); flag[1] != "" {
			lines = append(lines, name+" "+flag[1]+value)
		}
	}
	_, commands, _ = strings.Cut(commands, "Available Commands:")
	for _, sub := range subcommandLine.FindAllStringSubmatch(commands, -1) {
		lines = append(lines, describeCommand(t, program, append(slices.Clone(words), sub[1])...)...)
	}
	return lines
}

// describeOutputs brings a mount into the states in which every field is printed.
func describeOutputs(t *testing.T, program string) (lines []string) {
	work, dir := t.TempDir(), t.TempDir()
	secret, keyring, mirror := filepath.Join(work, "secret"), filepath.Join(work, "keyring"), filepath.Join(work, "mirror")
	run := func(args ...string) string { return succeed(t, program, args).Stdout }
	publish := func(version int) {
		run(publishArgs(wordyTree(t, version), mirror, version, "--format", "speedupdate", "--sign-key", secret, "--description", "text")...)
	}
	run("keygen", secret, keyring)
	publish(1)
	run("mount", mirror, dir, "--keyring", keyring, "--cache", filepath.Join(work, "cache"))
	defer run("umount", dir)
	publish(2)
	for _, name := range []string{"sync", "status", "versions", "diff"} {
		lines = append(lines, describeJSON(t, name, run(name, dir, "--json"))...)
	}
	for _, metric := range metricLine.FindAllStringSubmatch(run("status", dir, "--prometheus"), -1) {
		lines = append(lines, "metric "+metric[1])
	}
	publish(3)
	hold, sync := command(t, program, "hold", dir, "--", "cat"), command(t, program, "sync", dir)
	input, err := hold.StdinPipe()
	testenv.Check(t, errors.Join(err, hold.Start()))
	status := func() string { return run("status", dir, "--json") }
	eventually(t, "the hold", func() bool { return decode[control.Status](t, status()).Holds == 1 })
	testenv.Check(t, sync.Start())
	eventually(t, "the waiting version", func() bool { return strings.Contains(status(), `"waiting"`) })
	lines = append(lines, describeJSON(t, "status", status())...)
	testenv.Check(t, errors.Join(input.Close(), hold.Wait(), sync.Wait()))
	return lines
}

// describeJSON lists the fields of an object, or of the objects in an array, with their types.
func describeJSON(t *testing.T, command, text string) (lines []string) {
	shape := "array"
	if strings.HasPrefix(text, "{") {
		shape, text = "object", "["+text+"]"
	}
	kinds := map[byte]string{'"': "string", 't': "boolean", 'f': "boolean", '[': "array", '{': "object", 'n': "null"}
	for _, object := range decode[[]map[string]json.RawMessage](t, text) {
		for field := range maps.Keys(object) {
			lines = append(lines, fmt.Sprintf("json %s %s: %s %s", command, shape, field, cmp.Or(kinds[object[field][0]], "number")))
		}
	}
	return lines
}
