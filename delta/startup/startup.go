// Package startup records which parts of a tree a command reads, and reads and writes
// that list, which is called a start-up profile.
//
// A profile is text, with one step on each line in the order of first use:
//
//	list "lib"
//	list "lib/python3.11"
//	read "bin/python3.11" 0 16384
//
// It names paths, so that it still applies to a later version of the tree.
package startup

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/deltafs/deltafs/internal/base/textfile"
)

// MaxSize bounds the text of a profile.
const MaxSize = 16 << 20

const heading = "# A start-up profile for deltafs: what a command read, in order.\n"

// Action is what a step does with its path.
type Action string

// The actions. A path that is looked at need not exist.
const (
	Look Action = "look"
	List Action = "list"
	Read Action = "read"
)

// Step is one use of a tree.
type Step struct {
	Action Action
	// Path is relative to the root, and passes through no symbolic link.
	Path string
	// Offset and Length are those of a read.
	Offset, Length int64
}

// Profile is the steps of one command.
type Profile []Step

// Text returns the profile's file.
func (p Profile) Text() []byte {
	text := []byte(heading)
	for _, step := range p {
		if text = fmt.Appendf(text, "%s %q", step.Action, step.Path); step.Action == Read {
			text = fmt.Appendf(text, " %d %d", step.Offset, step.Length)
		}
		text = append(text, '\n')
	}
	return text
}

// Parse reads a profile's file. Blank lines and those that start with # are ignored.
func Parse(text []byte) (p Profile, err error) {
	number := 0
	for line := range bytes.Lines(textfile.Decode(text)) {
		number++
		if line := strings.TrimSpace(string(line)); line != "" && line[0] != '#' {
			step, ok := parseStep(line)
			if !ok {
				return nil, fmt.Errorf(`line %d is not a step of a start-up profile, such as: read "bin/sh" 0 4096`, number)
			}
			p = append(p, step)
		}
	}
	return p, nil
}

func parseStep(line string) (step Step, ok bool) {
	action := strings.Fields(line)[0]
	rest := strings.TrimSpace(line[len(action):])
	quoted, err := strconv.QuotedPrefix(rest)
	if err == nil {
		step.Path, err = strconv.Unquote(quoted)
	}
	numbers := strings.Fields(rest[len(quoted):])
	if step.Action = Action(action); step.Action != Read || len(numbers) != 2 {
		return step, err == nil && len(numbers) == 0 && (step.Action == Look || step.Action == List)
	}
	const sizeBits = 62
	offset, errOffset := strconv.ParseUint(numbers[0], 10, sizeBits)
	length, errLength := strconv.ParseUint(numbers[1], 10, sizeBits)
	step.Offset, step.Length = int64(offset), int64(length)
	return step, err == nil && errOffset == nil && errLength == nil
}

// Reads reports whether any step reads a file.
func (p Profile) Reads() bool {
	return slices.ContainsFunc(p, func(step Step) bool { return step.Action == Read })
}
