// Package sumfile reads and writes sha512sum.txt, the one signed document that
// vouches for the files of a mirror.
package sumfile

import (
	"crypto/sha512"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/deltafs/deltafs/internal/base/sumline"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

const (
	// Name is the index's name in a mirror.
	Name = "sha512sum.txt"
	// MaxSize bounds an index, at some 100,000 lines.
	MaxSize = 16 << 20
	// ExpiresPrefix starts the line that gives [Index.Expires], as in RFC 3339.
	ExpiresPrefix = "Expires:"
	// maxWords bounds the names and versions in all Current and History lines, and the notes.
	maxWords = 100_000
	// A word of maxWordLength can be part of no file's name, so longer ones are cut there.
	maxWordLength = 255
)

// Sum is the SHA-512 of a file.
type Sum = [sha512.Size]byte

// Index is the content of a sha512sum.txt. Apart from Hints and Raw, all of it comes from
// the text that the signature, if there is one, covers.
type Index struct {
	// Sums has the files by their slash-separated names, none of which leaves the directory.
	Sums map[string]Sum
	// Current has the NAME-VERSION tokens of the Current lines.
	Current []string
	// Hints has those of Current lines outside the signed text. Anyone can edit them.
	Hints []string
	// History has, by repository, the versions that deltafs published, oldest first.
	// They need not be on the mirror any more.
	History map[string][]string
	// Serial grows with each index that deltafs publishes. It is zero in others.
	Serial uint64
	// Expires is when clients stop following the index, or zero for never.
	Expires time.Time
	// Notes are empty in an index that deltafs did not publish.
	Notes Notes
	// Signed reports whether the file carries a signature, checked or not.
	Signed bool
	// Signature is the zero value unless a keyring has checked it.
	Signature pgp.Signature
	// Raw is the file as it was read.
	Raw []byte

	wordsRead int
}

var errManyWords = fmt.Errorf("its Current, History and Note lines pass the limit of %d words", maxWords)

var currentLine = regexp.MustCompile(`(?i)current:(.*)`)

// New returns an empty index.
func New() *Index {
	return &Index{Sums: map[string]Sum{}, History: map[string][]string{}, Notes: Notes{}}
}

// Parse reads an index. With a keyring it must carry a good signature; with nil
// none is checked. Errors do not name the file.
func Parse(data []byte, keyring *pgp.Keyring) (*Index, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("the index is larger than the limit of %d MiB", MaxSize>>20)
	}
	if len(data) == 0 {
		return nil, errors.New("it is empty")
	}
	if textfile.IsHTML(data) {
		return nil, errors.New("it is an HTML page, not a list of checksums")
	}
	text, err := pgp.ParseCleartext(data)
	if err != nil {
		return nil, err
	}
	index := New()
	index.Signed, index.Raw = text.Signed(), data
	if keyring != nil {
		if index.Signature, err = keyring.Verify(text); err != nil {
			return nil, err
		}
	}
	for line := range strings.Lines(string(text.Text)) {
		if err := index.parseLine(strings.TrimSpace(line)); err != nil {
			return nil, err
		}
	}
	for line := range strings.Lines(string(text.Outside)) {
		index.Hints = append(index.Hints, index.currentTokens(line)...)
	}
	if index.wordsRead > maxWords {
		return nil, errManyWords
	}
	if len(index.Sums) == 0 {
		return nil, errors.New("it lists no SHA-512 checksum")
	}
	return index, nil
}

func (x *Index) parseLine(line string) error {
	if name, sum := sumline.Parse(line); len(sum) == sha512.Size {
		return x.addSum(name, Sum(sum))
	} else if sum != nil {
		return nil
	}
	if x.wordsRead <= maxWords && x.Notes.parseLine(line) {
		x.wordsRead++
	} else if number, ok := strings.CutPrefix(line, "Serial:"); ok {
		if serial, err := strconv.ParseUint(strings.TrimSpace(number), 10, 63); err == nil {
			x.Serial = serial
		}
	} else if date, ok := strings.CutPrefix(line, ExpiresPrefix); ok {
		if expires, err := time.Parse(time.RFC3339, strings.TrimSpace(date)); err == nil {
			x.Expires = expires
		}
	} else if tokens, ok := strings.CutPrefix(line, "History:"); ok {
		if fields := x.words(tokens); len(fields) > 1 {
			x.History[fields[0]] = fields[1:]
		}
	} else {
		x.Current = append(x.Current, x.currentTokens(line)...)
	}
	return nil
}

func (x *Index) currentTokens(line string) []string {
	if m := currentLine.FindStringSubmatch(line); m != nil {
		return x.words(m[1])
	}
	return nil
}

// words splits text, but keeps nothing once the limit is passed.
func (x *Index) words(text string) (words []string) {
	for word := range strings.FieldsSeq(text) {
		if x.wordsRead++; x.wordsRead > maxWords {
			return nil
		}
		words = append(words, word[:min(len(word), maxWordLength)])
	}
	return words
}

func (x *Index) addSum(name string, sum Sum) error {
	if !sumline.IsInside(name) {
		return nil // No file of the mirror has such a name.
	}
	if earlier, ok := x.Sums[name]; ok && earlier != sum {
		return fmt.Errorf("it lists %q twice, with different checksums", name)
	}
	x.Sums[name] = sum
	return nil
}

// Check reports whether the index lists name with this content.
func (x *Index) Check(name string, data []byte) error {
	sum, ok := x.Sums[name]
	if !ok {
		return fmt.Errorf("%s does not list %q", Name, name)
	}
	if sum != sha512.Sum512(data) {
		return fmt.Errorf("the file has the wrong hash: it is corrupt, or out of step with %s", Name)
	}
	return nil
}
