package repodata

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

const (
	// MaxPackages bounds the packages of one repository.
	MaxPackages = 1 << 20
	// maxListingSize bounds their ids and locations together.
	maxListingSize = 256 << 20
)

var errBadEntry = errors.New("its entry is unusable")

// Identity is what makes two packages the same one: which RPM, and where.
type Identity struct {
	// ID is the pkgId, the checksum of the RPM file, as it is written.
	ID string
	Location
}

// Package is what primary says of an RPM file.
type Package struct {
	Identity
	IDType HashType
	Size   int64
	Mtime  Timestamp
}

// tally holds packages to the limits of one repository.
type tally struct{ count, size int }

func (t *tally) add(p Package) error {
	if t.count++; t.count > MaxPackages {
		return fmt.Errorf("it lists more than %d packages", MaxPackages)
	}
	if t.size += len(p.ID) + len(p.IDType) + len(p.Href) + len(p.Base); t.size > maxListingSize {
		return fmt.Errorf("its package locations take more than %d bytes", maxListingSize)
	}
	return nil
}

// CheckListing holds packages from several files to the limits of one.
func CheckListing(packages []Package) (err error) {
	var listed tally
	for i := 0; i < len(packages) && err == nil; i++ {
		err = listed.add(packages[i])
	}
	return err
}

func parsePrimary(children []child) (Package, error) {
	var (
		id   Checksum
		size struct {
			Package Number `xml:"package,attr"`
		}
		times struct {
			File Timestamp `xml:"file,attr"`
		}
		location Location
	)
	for _, child := range children {
		var field any
		switch string(child.name) {
		case "checksum":
			field = &id
		case "location":
			field = &location
		case "size":
			field = &size
		case "time":
			field = &times
		default:
			continue
		}
		if len(child.raw) > maxTokenSize {
			return Package{}, errLongToken
		}
		if err := xml.Unmarshal(asUTF8(child.raw), field); err != nil {
			return Package{}, fmt.Errorf("%w: malformed XML in %s: %.100q", errBadEntry, child.name, err.Error())
		}
	}
	pkg := Package{Identity{strings.TrimSpace(id.Hex), location}, id.Type, int64(size.Package), times.File}
	if pkg.ID == "" || pkg.Href == "" {
		return pkg, fmt.Errorf("%w: it lacks a checksum or a location", errBadEntry)
	}
	return pkg, nil
}

// asUTF8 takes text that is not UTF-8 for Latin-1, the other encoding that dnf reads.
func asUTF8(text []byte) []byte {
	if utf8.Valid(text) {
		return text
	}
	converted, _ := charmap.ISO8859_1.NewDecoder().Bytes(text) // Every byte is a character.
	return converted
}

// parseReference reads the start tag of a package in filelists or other.
func parseReference(startTag []byte) (Package, error) {
	if len(startTag) > maxTokenSize {
		return Package{}, errLongToken
	}
	token, err := xml.NewDecoder(bytes.NewReader(startTag)).RawToken()
	if err != nil {
		return Package{}, fmt.Errorf("malformed XML: %.100q", err.Error())
	}
	start, _ := token.(xml.StartElement)
	for _, attr := range start.Attr {
		if attr.Name.Local == "pkgid" {
			return Package{Identity: Identity{ID: attr.Value}}, nil
		}
	}
	return Package{}, errors.New("it lacks a pkgid")
}

// Packages lists the packages of a primary, filelists or other file.
func (f File) Packages() ([]Package, error) {
	var packages []Package
	_, err := f.EachPackage(func(pkg Package, _ []byte) error {
		packages = append(packages, pkg)
		return nil
	})
	return packages, err
}

// SortPackages puts packages in createrepo_c's order: by file name, then by directory.
func SortPackages(packages []Package) {
	dir := func(p Package) string { return p.Href[:max(strings.LastIndexByte(p.Href, '/'), 0)] }
	slices.SortStableFunc(packages, func(a, b Package) int {
		return cmp.Or(strings.Compare(path.Base(a.Href), path.Base(b.Href)), strings.Compare(dir(a), dir(b)))
	})
}

// ContentHash returns the RepoId of a set of packages. It covers only which RPMs
// are where.
func ContentHash(kind HashType, packages []Package) (Checksum, error) {
	hasher, err := kind.New()
	if err != nil {
		return Checksum{}, err
	}
	lines := make([]string, len(packages))
	for i, pkg := range packages {
		lines[i] = pkg.ID + pkg.Href + pkg.Base
	}
	slices.Sort(lines)
	for _, line := range lines {
		hasher.hash.Write([]byte(line))
	}
	return hasher.Checksum(), nil
}
