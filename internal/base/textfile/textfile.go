// Package textfile reads text as people and their editors save it, and makes
// foreign text safe to show.
package textfile

import (
	"bytes"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	unicodeenc "golang.org/x/text/encoding/unicode"
)

// Decode returns data as UTF-8 with LF line ends and no byte-order mark. It
// recognises UTF-16 by its mark, or by the NULs among leading ASCII characters.
// Other bytes pass through unchanged.
func Decode(data []byte) []byte {
	if order, ok := utf16Order(data); ok {
		if decoded, err := unicodeenc.UTF16(order, unicodeenc.UseBOM).NewDecoder().Bytes(data); err == nil {
			data = decoded
		}
	}
	data = bytes.TrimPrefix(data, []byte("\uFEFF"))
	data = bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n"))
	if !bytes.Contains(data, []byte("\n")) {
		data = bytes.ReplaceAll(data, []byte("\r"), []byte("\n"))
	}
	return data
}

func utf16Order(data []byte) (unicodeenc.Endianness, bool) {
	switch {
	case len(data) < 4:
		return unicodeenc.LittleEndian, false
	case data[0] == 0xff && data[1] == 0xfe, data[0] != 0 && data[1] == 0 && data[2] != 0 && data[3] == 0:
		return unicodeenc.LittleEndian, true
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0 && data[1] != 0 && data[2] == 0 && data[3] != 0:
		return unicodeenc.BigEndian, true
	}
	return unicodeenc.LittleEndian, false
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
