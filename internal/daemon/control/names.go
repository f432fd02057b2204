package control

import (
	"encoding/json"
	"strconv"
	"strings"
	"unicode/utf8"
)

// quotedMark starts a path that travels as a quoted Go string, because JSON holds only
// UTF-8. No path has that byte, so an older daemon fails instead of using another file.
const quotedMark = "\x00"

func encodePath(path string) string {
	if utf8.ValidString(path) {
		return path
	}
	return quotedMark + strconv.Quote(path)
}

func decodePath(text string) string {
	if quoted, ok := strings.CutPrefix(text, quotedMark); ok {
		if path, err := strconv.Unquote(quoted); err == nil {
			return path
		}
	}
	return text
}

// wireRequest is a request without its JSON methods.
type wireRequest Request

func (r wireRequest) withPaths(convert func(string) string) wireRequest {
	var paths []string
	for _, path := range r.Paths {
		paths = append(paths, convert(path))
	}
	r.Paths, r.Output = paths, convert(r.Output)
	return r
}

// MarshalJSON keeps the bytes of Paths and Output.
func (r Request) MarshalJSON() ([]byte, error) {
	return json.Marshal(wireRequest(r).withPaths(encodePath))
}

// UnmarshalJSON undoes [Request.MarshalJSON].
func (r *Request) UnmarshalJSON(data []byte) error {
	var wire wireRequest
	err := json.Unmarshal(data, &wire)
	*r = Request(wire.withPaths(decodePath))
	return err
}

func (r Reply) withPath(convert func(string) string) Reply {
	if r.Change != nil {
		r.Change = new(*r.Change)
		r.Change.Path = convert(r.Change.Path)
	}
	return r
}
