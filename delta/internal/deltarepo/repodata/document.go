package repodata

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding/ianaindex"

	"github.com/deltafs/deltafs/internal/textfile"
)

// maxDocumentTags bounds what a document that is held in memory decodes into.
const maxDocumentTags = 2 * MaxPackages

// DecodeDocument parses a small XML document, however an editor saved it.
func DecodeDocument[T any](data []byte) (*T, error) {
	if textfile.IsHTML(data) {
		return nil, errors.New("it is an HTML page, not repository metadata")
	}
	if bytes.Count(data, []byte("<")) > maxDocumentTags {
		return nil, fmt.Errorf("it has more than %d XML tags", maxDocumentTags)
	}
	decoder := xml.NewDecoder(bytes.NewReader(textfile.Decode(data)))
	decoder.CharsetReader = decodeCharset
	document := new(T)
	switch err := decoder.Decode(document); {
	case errors.Is(err, io.EOF):
		return nil, errors.New("malformed XML: it has no root element")
	case err != nil:
		return nil, fmt.Errorf("malformed XML: %.200s", textfile.Printable(err.Error()))
	}
	return document, nil
}

func decodeCharset(name string, text io.Reader) (io.Reader, error) {
	encoding, err := ianaindex.IANA.Encoding(name)
	if err != nil || encoding == nil {
		return nil, errors.New("unknown encoding")
	}
	if canonical, _ := ianaindex.IANA.Name(encoding); canonical == "UTF-16" {
		return text, nil // textfile.Decode has converted it
	}
	return encoding.NewDecoder().Reader(text), nil
}

// EncodeDocument is the inverse of [DecodeDocument].
func EncodeDocument[T any](document *T) ([]byte, error) {
	body, err := xml.MarshalIndent(document, "", "  ")
	return fmt.Appendf(nil, "%s%s\n", xml.Header, body), err
}
