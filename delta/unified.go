package delta

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"github.com/rogpeppe/go-internal/diff"

	"github.com/deltafs/deltafs/snapshot"
)

// maxDiffSize bounds the files whose lines are compared, which happens in memory.
const maxDiffSize = 8 << 20

var (
	errBinary = errors.New("binary")
	errHuge   = errors.New("too large to compare")
)

// UnifiedDiff returns the changes to the content at a path, as patch -p1 reads them. What is
// not a regular file counts as absent. Files that are binary or too large get one line that
// says so.
func UnifiedDiff(old, next snapshot.Snapshot, path string) (string, error) {
	before, oldName, errOld := textAt(old, "a/", path)
	after, nextName, errNext := textAt(next, "b/", path)
	for _, reason := range []error{errHuge, errBinary} {
		if errors.Is(errOld, reason) || errors.Is(errNext, reason) {
			return fmt.Sprintf("Files %s and %s are %v\n", oldName, nextName, reason), nil
		}
	}
	if err := errors.Join(errOld, errNext); err != nil {
		return "", fmt.Errorf("%q: %w", path, err)
	}
	// Its first line only repeats the names.
	_, patch, _ := strings.Cut(string(diff.Diff(oldName, before, nextName, after)), "\n")
	return patch, nil
}

// textAt returns a file's content, and its name in a patch.
func textAt(tree snapshot.Snapshot, prefix, path string) (text []byte, name string, err error) {
	var attr snapshot.Attr
	node, err := snapshot.Resolve(tree, path)
	if err == nil {
		attr, err = tree.Stat(node)
	}
	if errors.Is(err, fs.ErrNotExist) || err == nil && attr.Mode.Type() != snapshot.TypeRegular {
		return nil, "/dev/null", nil
	}
	name = patchName(prefix + path)
	if err != nil {
		return nil, name, err
	} else if attr.Size > maxDiffSize {
		return nil, name, errHuge
	}
	file, err := snapshot.Open(tree, node)
	if err != nil {
		return nil, name, err
	}
	// The start tells, so that a lazy tree need not fetch all of a binary file.
	content := bufio.NewReader(file)
	if start, _ := content.Peek(content.Size()); bytes.IndexByte(start, 0) >= 0 {
		return nil, name, errBinary
	}
	text, err = io.ReadAll(content)
	return text, name, err
}

// patchName quotes a name as C does, unless it is one plain word.
func patchName(name string) string {
	var quoted strings.Builder
	for _, b := range []byte(name) {
		if b < ' ' || b == '"' || b == '\\' {
			fmt.Fprintf(&quoted, `\%03o`, b)
		} else {
			quoted.WriteByte(b)
		}
	}
	if quoted.Len() == len(name) && !strings.Contains(name, " ") {
		return name
	}
	return `"` + quoted.String() + `"`
}
