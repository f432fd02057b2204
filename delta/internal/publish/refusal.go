package publish

import (
	"fmt"
	"slices"
	"strings"
)

// Risk is a reason to refuse a publication.
type Risk string

// The risks. A request may accept any but SigningKey.
const (
	// Private is a path that not everybody may read, and that the last version did not have so.
	Private Risk = "private"
	// Shrink is a version with fewer than half the entries of the last.
	Shrink Risk = "shrink"
	// Lossy is something of the tree that the format cannot hold.
	Lossy Risk = "lossy"
	// NewName is a further repository on a mirror.
	NewName Risk = "new-name"
	// ForeignIndex is building on what none of the given keys has signed.
	ForeignIndex Risk = "foreign-index"
	// SigningKey is a file that holds the secret of one of the given keys.
	SigningKey Risk = "signing-key"
)

// Refusal is one risk that a publication ran into.
type Refusal struct {
	Kind Risk `json:"kind"`
	// Paths are relative to the tree. A directory stands for all below it.
	Paths []string `json:"paths,omitempty"`
	// Message gives the cause and the ways on.
	Message string `json:"message"`
}

// RefusedError is the error of a publication that was refused. The mirror is as it was.
type RefusedError []Refusal

func (e RefusedError) Error() string {
	var messages []string
	for _, refusal := range e {
		messages = append(messages, refusal.Message)
	}
	return strings.Join(messages, "; ")
}

// refuse notes a risk, unless the request accepts it. remedy is the way on that avoids it.
func (j *Job) refuse(kind Risk, paths []string, cause, remedy string) {
	if kind != SigningKey {
		if slices.Contains(j.Accept, kind) {
			return
		}
		remedy += ", or give --accept " + string(kind)
	}
	j.report.Refused = append(j.report.Refused, Refusal{kind, paths, cause + ": " + remedy})
}

func (j *Job) refusal() error {
	if len(j.report.Refused) == 0 {
		return nil
	}
	return RefusedError(j.report.Refused)
}

// someOf names the first few paths.
func someOf(paths []string) string {
	const shown = 5
	var quoted []string
	for _, path := range paths[:min(len(paths), shown)] {
		if path == "." {
			quoted = append(quoted, `the tree's root (".")`)
		} else {
			quoted = append(quoted, fmt.Sprintf("%q", path))
		}
	}
	if len(paths) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(quoted, ", "), len(paths)-shown)
	}
	return strings.Join(quoted, ", ")
}
