// Package textfile reads text as people and their editors save it, and makes
// foreign text safe to show.
package textfile

import (
	"bytes"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	unicodeenc "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Decode returns data as UTF-8 with LF line ends and no byte-order mark. With no mark,
// its bytes are taken as they are.
func Decode(data []byte) []byte {
	data, _, _ = transform.Bytes(unicodeenc.BOMOverride(transform.Nop), data) // It replaces what it cannot decode.
	data = bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n"))
	if !bytes.Contains(data, []byte("\n")) {
		data = bytes.ReplaceAll(data, []byte("\r"), []byte("\n"))
	}
	return data
}

// IsHTML reports whether data starts like a web page, which some servers send
// with status 200 in place of a missing file.
func IsHTML(data []byte) bool {
	start := bytes.ToLower(bytes.TrimSpace(Decode(data[:min(len(data), 512)])))
	return bytes.HasPrefix(start, []byte("<!doctype html")) || bytes.HasPrefix(start, []byte("<html"))
}

// Printable escapes control characters and invalid UTF-8, so that text from a
// mirror cannot drive a terminal or forge a log line.
func Printable(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if unicode.IsGraphic(r) && (r != utf8.RuneError || size > 1) {
			out.WriteString(text[:size])
		} else {
			quoted := strconv.Quote(text[:size])
			out.WriteString(quoted[1 : len(quoted)-1])
		}
		text = text[size:]
	}
	return out.String()
}

var unsafeCharacters = regexp.MustCompile(`[^A-Za-z0-9._+-]`)

// PlainWord returns text with nothing that a shell or a path gives a meaning to.
func PlainWord(text string) string { return unsafeCharacters.ReplaceAllString(text, "_") }

var (
	userAndPassword = regexp.MustCompile(`(\b[a-z0-9]+:/+)[^\s/]*@|(\b[a-z0-9]+:/+)[^\s/:@]+:\d*[^\d\s/]\S*@|[^\s/:@"]+:[^\s/@]+@`)
	urlQuery        = regexp.MustCompile(`(\b(?:https?|s3):/+[^\s?]*)\?[^\s"]*[^\s":,;]`)
)

// WithoutCredentials takes credentials out of a message that quotes a URL, as one does that
// was given where a path or a number belongs.
func WithoutCredentials(text string) string {
	return urlQuery.ReplaceAllString(userAndPassword.ReplaceAllString(text, "$1$2"), "$1")
}
