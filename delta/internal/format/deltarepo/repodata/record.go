package repodata

import (
	"errors"
	"fmt"
	"path"
	"strconv"
	"strings"
	"unicode"

	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

// Location is where a file lies: below Base, or else below the repository's root.
type Location struct {
	Href string `xml:"href,attr"`
	Base string `xml:"base,attr,omitempty"`
}

// Path returns Href as a clean relative path, or an error if it leaves its root. dnf
// appends Href to the root, so a leading slash changes nothing.
func (l Location) Path() (string, error) {
	clean := path.Clean(strings.TrimLeft(l.Href, "/"))
	switch {
	case strings.HasPrefix(clean+"/", "../") || clean == "." || strings.Contains(l.Href, "://"):
		return "", fmt.Errorf("location %.200q is not inside the repository", l.Href)
	case strings.ContainsFunc(clean, unicode.IsControl):
		return "", fmt.Errorf("location %.200q holds a control character", l.Href)
	}
	if err := treeimage.CheckPath(clean); err != nil {
		return "", err
	}
	return clean, nil
}

// Timestamp is in seconds since 1970.
type Timestamp = Number

// Number is a size or a time, read as dnf does: by its leading digits, since writers
// put fractions, -1 and nothing there. What is no positive number is 0, or unknown.
type Number int64

// UnmarshalText never fails.
func (n *Number) UnmarshalText(text []byte) error {
	trimmed := strings.TrimSpace(string(text))
	digits := trimmed[:len(trimmed)-len(strings.TrimLeft(trimmed, "0123456789"))]
	value, _ := strconv.ParseInt(digits, 10, 64) // It is 0 or the largest on an error.
	*n = Number(value)
	return nil
}

// Record describes one metadata file. A size of 0 is unknown.
type Record struct {
	Type            Type      `xml:"type,attr"`
	Checksum        Checksum  `xml:"checksum"`
	OpenChecksum    *Checksum `xml:"open-checksum"`
	HeaderChecksum  *Checksum `xml:"header-checksum"`
	Location        Location  `xml:"location"`
	Timestamp       Timestamp `xml:"timestamp"`
	Size            Number    `xml:"size"`
	OpenSize        Number    `xml:"open-size,omitempty"`
	HeaderSize      Number    `xml:"header-size,omitempty"`
	DatabaseVersion string    `xml:"database_version,omitempty"`
}

// PlainName returns the file's name without its checksum prefix.
func (r Record) PlainName() string {
	return strings.TrimPrefix(path.Base(r.Location.Href), r.Checksum.Hex+"-")
}

func (r *Record) normalise() (err error) {
	if r.Type == "" || strings.ContainsFunc(string(r.Type), unicode.IsControl) {
		return errors.New("it is not a printable name")
	}
	if r.Location.Href, err = r.Location.Path(); err != nil {
		return err
	}
	if r.OpenChecksum != nil && r.OpenChecksum.normalise() != nil {
		r.OpenChecksum = nil // It only helps to rebuild the file.
	}
	if r.Checksum == (Checksum{}) {
		return errors.New("it has no checksum")
	}
	return r.Checksum.normalise()
}
