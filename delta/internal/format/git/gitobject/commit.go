package gitobject

import (
	"bytes"
	"strconv"
	"strings"
	"time"
)

// MaxCommitSize bounds a commit or a tag.
const MaxCommitSize = 1 << 20

// Signed is a signature, and the part of its object that it covers.
type Signed struct {
	// Signature is armored, or empty if there is none.
	Payload, Signature []byte
}

// Commit is a parsed commit. All its fields come from the signed payload.
type Commit struct {
	Signed
	Tree    ID
	Parents []ID
	// Time is the committer's, or zero if that cannot be read.
	Time    time.Time
	Subject string
}

// Tag is a parsed annotated tag. All its fields come from the signed payload.
type Tag struct {
	Signed
	Name   string
	Target ID
	// Time is the tagger's, or zero.
	Time time.Time
}

// ParseCommit parses a commit of a repository with that algorithm.
func ParseCommit(a Algorithm, data []byte) (c Commit, err error) {
	c.Signed = cutSignatureHeaders(a, data)
	headers, message, _ := strings.Cut(string(c.Payload), "\n\n")
	if c.Tree, err = firstHeader(a, headers, "tree "); err != nil {
		return c, err
	}
	for line := range strings.SplitSeq(headers, "\n") {
		if text, ok := strings.CutPrefix(line, "parent "); ok {
			parent, err := ParseID(text)
			if err != nil {
				return c, err
			}
			c.Parents = append(c.Parents, parent)
		}
	}
	c.Time = timeOf(headers, "committer")
	c.Subject, _, _ = strings.Cut(strings.TrimSpace(message), "\n")
	c.Subject = strings.TrimSpace(c.Subject)
	return c, nil
}

// ParseTag parses a tag of a repository with that algorithm.
func ParseTag(a Algorithm, data []byte) (t Tag, err error) {
	if end := bytes.LastIndex(data, []byte("\n-----BEGIN ")); end >= 0 {
		data, t.Signature = data[:end+1], data[end+1:]
	}
	t.Payload = cutSignatureHeaders(a, data).Payload
	headers, _, _ := strings.Cut(string(t.Payload), "\n\n")
	t.Name, t.Time = header(headers, "tag"), timeOf(headers, "tagger")
	t.Target, err = firstHeader(a, headers, "object ")
	return t, err
}

// cutSignatureHeaders takes out the signatures for all algorithms, and keeps that for a.
func cutSignatureHeaders(a Algorithm, data []byte) (s Signed) {
	own := [...]string{SHA1: "gpgsig", SHA256: "gpgsig-sha256"}[a]
	var field string
	for len(data) > 0 && data[0] != '\n' {
		line := data
		if end := bytes.IndexByte(data, '\n'); end >= 0 {
			line = data[:end+1]
		}
		data = data[len(line):]
		name, value, _ := bytes.Cut(line, []byte(" "))
		if len(name) > 0 { // Otherwise the line continues the field before.
			field = string(name)
		}
		if field == own {
			s.Signature = append(s.Signature, value...)
		} else if !strings.HasPrefix(field, "gpgsig") {
			s.Payload = append(s.Payload, line...)
		}
	}
	s.Payload = append(s.Payload, data...)
	return s
}

func firstHeader(a Algorithm, headers, prefix string) (ID, error) {
	line, _, _ := strings.Cut(headers, "\n")
	text, found := strings.CutPrefix(line, prefix)
	id, err := ParseID(text)
	if !found || err != nil || id.Algorithm != a {
		return ID{}, Invalid("a commit or tag starts with %.80q", line)
	}
	return id, nil
}

// header returns the value of any header but the first.
func header(headers, field string) string {
	_, line, _ := strings.Cut(headers, "\n"+field+" ")
	line, _, _ = strings.Cut(line, "\n")
	return line
}

// timeOf reads a header of the form "FIELD NAME <ADDRESS> SECONDS ZONE".
func timeOf(headers, field string) time.Time {
	const year9999 = 253402300799
	line := header(headers, field)
	text, _, _ := strings.Cut(strings.TrimSpace(line[strings.LastIndexByte(line, '>')+1:]), " ")
	seconds, err := strconv.ParseInt(text, 10, 64)
	if err != nil || seconds < 0 || seconds > year9999 {
		return time.Time{}
	}
	return time.Unix(seconds, 0)
}
