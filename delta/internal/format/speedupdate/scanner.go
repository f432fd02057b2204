package speedupdate

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

const (
	// maxMetadataSize holds about 1.5 million added files.
	maxMetadataSize = 512 << 20
	// maxValueSize bounds one operation, or any other value of a metadata file.
	maxValueSize = 1 << 20
)

// scanMetadata passes each operation of a metadata file to visit, holding one at
// a time, and returns the package that the file describes.
func scanMetadata(r io.Reader, visit func(*operation) error) (described edge, err error) {
	buffered := bufio.NewReader(r)
	if first, _, err := buffered.ReadRune(); err == nil && first != '\ufeff' {
		_ = buffered.UnreadRune()
	}
	s := metadataScanner{in: buffered}
	s.json = json.NewDecoder(&s)
	var layout string
	listed := false
	err = expect(s.json, '{')
	for err == nil && s.json.More() {
		var key json.Token
		switch key, err = s.json.Token(); {
		case err != nil:
		case key == "version":
			err = s.json.Decode(&layout)
		case key == "package":
			err = s.json.Decode(&described)
		case key == "operations" && listed:
			err = errors.New("it has two lists of operations")
		case key == "operations":
			listed, err = true, decodeEach(s.json, treeimage.MaxEntries, fmt.Errorf("it has more than %d operations", treeimage.MaxEntries), visit)
		default:
			err = s.json.Decode(new(json.RawMessage))
		}
	}
	if err == nil {
		err = expect(s.json, '}')
	}
	if _, syntax := errors.AsType[*json.SyntaxError](err); syntax || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return described, fmt.Errorf("malformed JSON: %w", err)
	}
	if err == nil && !listed {
		err = errors.New("it has no list of operations")
	}
	return described, cmp.Or(err, checkLayout(layout))
}

// metadataScanner feeds a JSON decoder, and stops it at the limits.
type metadataScanner struct {
	in   io.Reader
	read int64
	json *json.Decoder
}

func (s *metadataScanner) Read(p []byte) (int, error) {
	if s.read > maxMetadataSize || s.read-s.json.InputOffset() > maxValueSize {
		return 0, fmt.Errorf("it is longer than %d bytes, or one value is longer than %d", maxMetadataSize, maxValueSize)
	}
	n, err := s.in.Read(p[:min(len(p), 64<<10)])
	s.read += int64(n)
	return n, err
}

func expect(decoder *json.Decoder, delimiter json.Delim) error {
	token, err := decoder.Token()
	if err == nil && token != delimiter {
		err = fmt.Errorf("malformed JSON: %q is missing at byte %d", delimiter, decoder.InputOffset())
	}
	return err
}

// decodeEach passes each element of an array to visit, and fails with tooLong after limit of them.
func decodeEach[T any](decoder *json.Decoder, limit int, tooLong error, visit func(*T) error) error {
	if err := expect(decoder, '['); err != nil {
		return err
	}
	for count := 0; decoder.More(); count++ {
		if count == limit {
			return tooLong
		}
		var element T
		if err := decoder.Decode(&element); err != nil {
			return err
		}
		if err := visit(&element); err != nil {
			return err
		}
	}
	return expect(decoder, ']')
}
