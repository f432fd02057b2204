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
	err = s.expect('{')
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
			listed, err = true, s.operations(visit)
		default:
			err = s.json.Decode(new(json.RawMessage))
		}
	}
	if err == nil {
		err = s.expect('}')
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

func (s *metadataScanner) expect(delimiter json.Delim) error {
	token, err := s.json.Token()
	if err == nil && token != delimiter {
		err = fmt.Errorf("malformed JSON: %q is missing at byte %d", delimiter, s.json.InputOffset())
	}
	return err
}

func (s *metadataScanner) operations(visit func(*operation) error) error {
	if err := s.expect('['); err != nil {
		return err
	}
	for count := 0; s.json.More(); count++ {
		if count == treeimage.MaxEntries {
			return fmt.Errorf("it has more than %d operations", count)
		}
		var op operation
		if err := s.json.Decode(&op); err != nil {
			return err
		}
		if err := visit(&op); err != nil {
			return err
		}
	}
	return s.expect(']')
}
