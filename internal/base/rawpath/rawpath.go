// Package rawpath keeps the bytes of paths where the standard library demands UTF-8.
package rawpath

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Valid is [fs.ValidPath] for a name that need not be UTF-8.
func Valid(name string) bool { return fs.ValidPath(strings.ToValidUTF8(name, "_")) }

// Value is what [JSON] returns.
type Value struct{ v any }

// JSON wraps a value to encode, or a pointer to decode into, so that every string in it
// keeps its bytes. A byte that is not UTF-8 is written as a lone surrogate, \udc80 to
// \udcff, as Python does with file names. A reader that does not know that sees U+FFFD.
func JSON(v any) *Value { return &Value{v} }

// mark and two hex digits stand for a byte while package json has the text. It is a
// noncharacter, and one that a string really holds is treated as three stray bytes.
const mark = "\uFDD0"

var (
	marked = regexp.MustCompile(mark + `[89a-f][0-9a-f]`)
	// escape matches a lone surrogate last, after what only looks like one.
	escape = regexp.MustCompile(`(?i)\\\\|\\ud[89ab]..\\u....|\\udc[89a-f][0-9a-f]`)
)

// MarshalJSON implements [json.Marshaler].
func (w *Value) MarshalJSON() ([]byte, error) {
	data, err := encode(w.v)
	if err != nil || !bytes.Contains(data, []byte(`\ufffd`)) {
		return data, err
	}
	copied := w.v
	convert(reflect.ValueOf(&copied).Elem(), markBytes)
	data, err = encode(copied)
	return escapeMarks(data), err
}

// UnmarshalJSON implements [json.Unmarshaler].
func (w *Value) UnmarshalJSON(data []byte) error {
	if !bytes.Contains(data, []byte(`\udc`)) {
		return json.Unmarshal(data, w.v)
	}
	data = bytes.ReplaceAll(data, []byte(mark), []byte(markBytes(mark)))
	err := json.Unmarshal(escape.ReplaceAllFunc(data, func(found []byte) []byte {
		if len(found) != len(`\udc80`) {
			return found
		}
		return append([]byte(mark), bytes.ToLower(found[4:])...)
	}), w.v)
	convert(reflect.ValueOf(w.v).Elem(), unmarkBytes)
	return err
}

// encode leaves the escaping of HTML to the caller's encoder.
func encode(v any) ([]byte, error) {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(v)
	return out.Bytes(), err
}

func escapeMarks(data []byte) []byte {
	return marked.ReplaceAllFunc(data, func(found []byte) []byte { return append([]byte(`\udc`), found[len(mark):]...) })
}

func markBytes(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if r == utf8.RuneError && size == 1 || text[:size] == mark {
			size = 1
			fmt.Fprintf(&out, "%s%02x", mark, text[0])
		} else {
			out.WriteString(text[:size])
		}
		text = text[size:]
	}
	return out.String()
}

func unmarkBytes(text string) string {
	return marked.ReplaceAllStringFunc(text, func(found string) string {
		b, _ := strconv.ParseUint(found[len(mark):], 16, 8)
		return string([]byte{byte(b)})
	})
}

// convert replaces each string that JSON sees in v, which must be addressable. What v
// only refers to is copied first.
func convert(v reflect.Value, replace func(string) string) {
	converted := func(old reflect.Value) reflect.Value {
		copied := reflect.New(old.Type()).Elem()
		copied.Set(old)
		convert(copied, replace)
		return copied
	}
	switch kind := v.Kind(); {
	case kind == reflect.Struct:
		for field, value := range v.Fields() {
			if (field.IsExported() || field.Anonymous) && field.Tag.Get("json") != "-" {
				convert(value, replace)
			}
		}
	case !v.CanSet() || v.IsZero():
	case kind == reflect.String:
		v.SetString(replace(v.String()))
	case v.Type() == reflect.TypeFor[json.RawMessage]():
		v.SetBytes(escapeMarks(v.Bytes()))
	case kind == reflect.Pointer:
		v.Set(converted(v.Elem()).Addr())
	case kind == reflect.Interface:
		v.Set(converted(v.Elem()))
	case kind == reflect.Slice || kind == reflect.Array:
		if kind == reflect.Slice {
			v.Set(reflect.AppendSlice(v.Slice3(0, 0, 0), v))
		}
		for i := range v.Len() {
			convert(v.Index(i), replace)
		}
	case kind == reflect.Map:
		copied := reflect.MakeMap(v.Type())
		for key, value := range v.Seq2() {
			copied.SetMapIndex(converted(key), converted(value))
		}
		v.Set(copied)
	}
}
