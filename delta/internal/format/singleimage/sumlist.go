package singleimage

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/sumline"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

const (
	// maxListSize and maxEntries are far above any list of images.
	maxListSize   = 16 << 20
	maxEntries    = 100_000
	maxLineLength = 8 << 10

	expiryPrefix = "BEST-BEFORE-"
)

// checksum is a SHA-256 or a SHA-512, which its length tells.
type checksum []byte

// sumList is a list that distributions put beside their images, such as SHA256SUMS.
type sumList struct {
	// URL names the list in messages.
	URL string
	// Sums has the files by their slash-separated names, none of which leaves the directory.
	Sums map[string]checksum
	// Stamp has the signature, if one was checked, and the expiry, if there is one.
	Stamp cache.Stamp
	// files are a mirror's list as it was read, and then the detached signature that held.
	files []format.File
}

// readListFile reads a local list, and checks no signature.
func readListFile(path string) (*sumList, error) {
	data, err := bounded.ReadFile(path, maxListSize)
	if err != nil {
		return nil, err
	}
	text, err := pgp.ParseCleartext(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	list, err := parseList(text.Text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return list, nil
}

// damagedLine starts like a checksum that is longer than MD5's and SHA-1's.
var damagedLine = regexp.MustCompile(`^\\?([[:xdigit:]]{41}|(?i:SHA(2?-)?(256|512)) ?\()`)

// parseList reads the decoded text of a list. It passes over comments and over other kinds
// of checksum, but not over a damaged line, which may be that of the newest version.
func parseList(text []byte) (*sumList, error) {
	list := &sumList{Sums: map[string]checksum{}}
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if err := list.addLine(line); err != nil {
			return nil, fmt.Errorf("line %d %w", number, err)
		}
	}
	if len(list.Sums) == 0 {
		return nil, errors.New("it lists no SHA-256 or SHA-512 checksum")
	}
	return list, nil
}

func (l *sumList) addLine(raw []byte) error {
	if len(raw) > maxLineLength {
		return fmt.Errorf("is longer than the limit of %d bytes", maxLineLength)
	}
	// Lists that were joined with cat have byte-order marks in the middle.
	line := strings.TrimSpace(strings.TrimPrefix(string(raw), "\uFEFF"))
	name, sum := sumline.Parse(line)
	switch earlier := l.Sums[name]; {
	case sum == nil && damagedLine.MatchString(line):
		return errors.New("is damaged: it should have 64 or 128 hex digits and a name")
	case sum == nil || !sumline.IsInside(name):
	case strings.HasPrefix(name, expiryPrefix):
		return l.addExpiry(name)
	case len(earlier) == len(sum) && !bytes.Equal(earlier, sum):
		return fmt.Errorf("gives %.200q a second, different checksum", name)
	case len(l.Sums) == maxEntries:
		return fmt.Errorf("passes the limit of %d files", maxEntries)
	case len(earlier) < len(sum):
		l.Sums[name] = sum
	}
	return nil
}

// addExpiry keeps the earliest. A date has passed when its day has ended in UTC.
func (l *sumList) addExpiry(name string) error {
	day, err := time.Parse(time.DateOnly, strings.TrimPrefix(name, expiryPrefix))
	if err != nil {
		return fmt.Errorf("has the expiry %.40q, whose date is not of the form YYYY-MM-DD", name)
	}
	if end := day.AddDate(0, 0, 1); l.Stamp.Expires.IsZero() || end.Before(l.Stamp.Expires) {
		l.Stamp.Expires = end
	}
	return nil
}

// IsSHA256 reports whether s is a SHA-256, and not a SHA-512.
func (s checksum) IsSHA256() bool { return len(s) == sha256.Size }
