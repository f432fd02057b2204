package sumfile

import (
	"bytes"
	"context"
	"crypto/sha512"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/deltafs/deltafs/internal/trust/pgp"
)

var escaper = strings.NewReplacer(`\`, `\\`, "\n", `\n`, "\r", `\r`)

// Load reads the index of a publisher's own mirror. The
// signature is not checked. Where there is no index yet, it returns an empty one.
func Load(dir string) (*Index, error) {
	path := filepath.Join(dir, Name)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return New(), nil
	} else if err != nil {
		return nil, err
	}
	index, err := Parse(data, nil)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return index, nil
}

// Marshal returns the index's text, clearsigned unless signer is nil. Current goes
// into the signed text, and into the armor comment where older clients look.
func (x *Index) Marshal(ctx context.Context, signer *pgp.Signer) ([]byte, error) {
	var text bytes.Buffer
	var current string
	if len(x.Current) > 0 {
		current = "Current: " + strings.Join(x.Current, " ")
		fmt.Fprintln(&text, current)
	}
	words := 2 * len(x.Current)
	for _, name := range slices.Sorted(maps.Keys(x.History)) {
		words += 1 + len(x.History[name])
		fmt.Fprintln(&text, "History:", name, strings.Join(x.History[name], " "))
	}
	notes := x.Notes.Text()
	text.Write(notes)
	if words+bytes.Count(notes, []byte("\n")) > maxWords {
		return nil, fmt.Errorf("%s is full: %w", Name, errManyWords)
	}
	fmt.Fprintln(&text, "Serial:", x.Serial)
	if !x.Expires.IsZero() {
		fmt.Fprintln(&text, ExpiresPrefix, x.Expires.UTC().Format(time.RFC3339))
	}
	for _, name := range slices.Sorted(maps.Keys(x.Sums)) {
		escaped := escaper.Replace(name)
		if escaped != name {
			text.WriteByte('\\')
		}
		fmt.Fprintf(&text, "%x  %s\n", x.Sums[name], escaped)
	}
	if text.Len() > MaxSize-64<<10 {
		return nil, fmt.Errorf("%s would pass the limit of %d MiB: keep fewer versions", Name, MaxSize>>20)
	}
	if signer == nil {
		return text.Bytes(), nil
	}
	return signer.ClearSign(ctx, text.Bytes(), current)
}

// SumFile hashes a file.
func SumFile(path string) (Sum, error) {
	file, err := os.Open(path)
	if err != nil {
		return Sum{}, err
	}
	defer file.Close()
	return SumReader(file)
}

// SumReader hashes all that r holds.
func SumReader(r io.Reader) (Sum, error) {
	hash := sha512.New()
	_, err := io.Copy(hash, r)
	return Sum(hash.Sum(nil)), err
}
