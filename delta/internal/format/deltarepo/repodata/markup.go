package repodata

import (
	"bytes"
	"errors"
	"fmt"
)

const maxDepth = 64

var (
	// errIncomplete means that the bytes end inside a construct.
	errIncomplete = errors.New("malformed XML: the file ends early")
	errDeep       = fmt.Errorf("elements are nested more than %d deep", maxDepth)
	errLongToken  = fmt.Errorf("an XML tag or text is longer than the limit of %d bytes", maxTokenSize)
)

type tagKind int

const (
	startTag tagKind = iota
	emptyTag
	endTag
)

// tag is the place of one XML tag in a buffer.
type tag struct {
	kind       tagKind
	name       []byte
	start, end int
}

// nextTag finds the first tag at or after from. It passes over text, comments,
// CDATA and processing instructions. It is many times faster than encoding/xml,
// which gigabytes of file lists call for.
func nextTag(data []byte, from int) (tag, error) {
	for {
		skipped := bytes.IndexByte(data[from:], '<')
		start := from + skipped
		if skipped < 0 || start+1 >= len(data) {
			return tag{}, errIncomplete
		}
		if c := data[start+1]; c != '!' && c != '?' {
			return readTag(data, start)
		}
		size, err := asideSize(data[start:])
		if err != nil {
			return tag{}, err
		}
		from = start + size
	}
}

// asideSize measures the comment, CDATA, instruction or bare document type that data starts with.
func asideSize(data []byte) (int, error) {
	for _, aside := range [...][2]string{{"<?", "?>"}, {"<!--", "-->"}, {"<![CDATA[", "]]>"}} {
		if body, ok := bytes.CutPrefix(data, []byte(aside[0])); ok {
			size := bytes.Index(body, []byte(aside[1]))
			if size < 0 {
				return 0, errIncomplete
			}
			return len(aside[0]) + size + len(aside[1]), nil
		}
	}
	end := bytes.IndexByte(data, '>')
	if end < 0 {
		return 0, errIncomplete
	}
	if !bytes.HasPrefix(data, []byte("<!DOCTYPE")) || bytes.IndexByte(data[:end], '[') >= 0 {
		return 0, errors.New("malformed XML: entity and other declarations are not allowed")
	}
	return end + 1, nil
}

func readTag(data []byte, start int) (tag, error) {
	found, nameStart := tag{start: start}, start+1
	if data[nameStart] == '/' {
		found.kind = endTag
		nameStart++
	}
	i := nameStart
	for i < len(data) && data[i] > ' ' && data[i] != '>' && data[i] != '/' && data[i] != '<' {
		i++
	}
	found.name = data[nameStart:i]
	for ; i < len(data); i++ {
		switch c := data[i]; {
		case c == '<' || len(found.name) == 0:
			return tag{}, fmt.Errorf("malformed XML: bad tag %.40q", data[start:i+1])
		case c == '"' || c == '\'':
			size := bytes.IndexByte(data[i+1:], c)
			if size < 0 {
				return tag{}, errIncomplete
			}
			i += size + 1
		case c == '>':
			if data[i-1] == '/' && found.kind == startTag {
				found.kind = emptyTag
			}
			found.end = i + 1
			return found, nil
		}
	}
	return tag{}, errIncomplete
}
