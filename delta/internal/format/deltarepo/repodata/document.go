package repodata

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding/ianaindex"

	"github.com/deltafs/deltafs/internal/base/textfile"
)

const (
	// maxDocumentTags bounds the time that a document takes.
	maxDocumentTags = 2 * MaxPackages
	// maxTokenSize bounds what encoding/xml gets at once, as it keeps some 50 bytes
	// for each attribute of a tag.
	maxTokenSize = 64 << 10
)

// Repeats says how many elements of a name a document may have. It must cover those
// that decode into a list, which can take a hundred times the memory of their text.
type Repeats map[string]int

// DecodeDocument parses a small XML document, however an editor saved it.
func DecodeDocument[T any](data []byte, repeats Repeats) (*T, error) {
	if textfile.IsHTML(data) {
		return nil, errors.New("it is an HTML page, not repository metadata")
	}
	if bytes.Count(data, []byte("<")) > maxDocumentTags {
		return nil, fmt.Errorf("it has more than %d XML tags", maxDocumentTags)
	}
	tokens := &boundedTokens{text: bytes.NewReader(textfile.Decode(data)), repeats: repeats, seen: Repeats{}}
	tokens.decoder = xml.NewDecoder(tokens)
	tokens.decoder.CharsetReader = decodeCharset
	document := new(T)
	switch err := xml.NewTokenDecoder(tokens).Decode(document); {
	case tokens.refusal != nil:
		return nil, tokens.refusal
	case errors.Is(err, io.EOF):
		return nil, errors.New("malformed XML: it has no root element")
	case err != nil:
		return nil, fmt.Errorf("malformed XML: %.200s", textfile.Printable(err.Error()))
	}
	return document, nil
}

// boundedTokens stands on both sides of a decoder, and stops it at the limits. A
// look at the text would not do: it may declare any encoding.
type boundedTokens struct {
	text          io.Reader
	decoder       *xml.Decoder
	repeats, seen Repeats
	// tokenSize counts the bytes read since the last token.
	tokenSize, depth int
	refusal          error
}

func (b *boundedTokens) Read(p []byte) (int, error) {
	if b.tokenSize > maxTokenSize {
		b.refusal = errLongToken
		return 0, b.refusal
	}
	n, err := b.text.Read(p)
	b.tokenSize += n
	return n, err
}

func (b *boundedTokens) Token() (xml.Token, error) {
	b.tokenSize = 0
	token, err := b.decoder.Token()
	switch token := token.(type) {
	case xml.StartElement:
		if b.depth++; b.depth > maxDepth {
			b.refusal = errDeep
		}
		name := token.Name.Local
		if limit, bounded := b.repeats[name]; bounded {
			if b.seen[name]++; b.seen[name] > limit {
				b.refusal = fmt.Errorf("it has more than the limit of %d %s elements", limit, name)
			}
		}
	case xml.EndElement:
		b.depth--
	}
	if b.refusal != nil {
		return nil, b.refusal
	}
	return token, err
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
