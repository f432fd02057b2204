// Package packfile reads and writes the files of a deltapack mirror, apart from patches:
// the catalog of versions, the layout that lists the packs, and the packs themselves.
// Each is named by a hash, and never changes.
package packfile

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// DirSuffix follows a repository's name in that of the directory that holds its files.
const DirSuffix = ".deltapack"

// Kind is a kind of file: the end of its name, and a word in its first line.
type Kind string

// The kinds of file.
const (
	CatalogFile Kind = "catalog"
	LayoutFile  Kind = "layout"
	PackFile    Kind = "pack"
	PatchFile   Kind = "patch"
)

// The limits of the files.
const (
	MaxCatalogSize = 16 << 20
	MaxVersions    = 10_000
	MaxPatchSize   = 32 << 20
	maxVersionName = 255
	// MaxDescription bounds the text that describes a version.
	MaxDescription = 1024
)

// Magic returns the first line of a file of this kind, which has the format's version.
func (k Kind) Magic() string { return k.magicPrefix() + "1\n" }

func (k Kind) magicPrefix() string { return "deltapack " + string(k) + " " }

// Open checks the first line, and returns a decoder of the rest.
func (k Kind) Open(data []byte) (object.Decoder, error) {
	rest, found := bytes.CutPrefix(data, []byte(k.Magic()))
	switch {
	case found:
		return object.NewDecoder(rest), nil
	case bytes.HasPrefix(data, []byte(k.magicPrefix())):
		return object.Decoder{}, fmt.Errorf("the %s is in a later version of the deltapack format: upgrade deltafs", k)
	}
	return object.Decoder{}, object.Invalid("it is not a %s", k)
}

// ID is the first half of a file's SHA-256, and names it.
type ID [16]byte

// IDOf hashes a file.
func IDOf(data []byte) ID {
	sum := sha256.Sum256(data)
	return ID(sum[:])
}

// Check returns an error unless data has this hash.
func (id ID) Check(data []byte) error {
	if IDOf(data) != id {
		return errors.New("its content does not match its name")
	}
	return nil
}

// Name returns the name that a file of a repository has on a mirror.
func (id ID) Name(repository string, kind Kind) string {
	return repository + DirSuffix + "/" + hex.EncodeToString(id[:]) + "." + string(kind)
}

// ParseName is the inverse of [ID.Name].
func ParseName(name string) (repository string, id ID, kind Kind, ok bool) {
	repository, file, _ := strings.Cut(name, DirSuffix+"/")
	digits, suffix, _ := strings.Cut(file, ".")
	sum, err := hex.DecodeString(digits)
	if kind = Kind(suffix); err != nil || len(sum) != len(id) || repository == "" || strings.Contains(repository, "/") {
		return "", id, "", false
	}
	return repository, ID(sum), kind, kind == CatalogFile || kind == LayoutFile || kind == PackFile || kind == PatchFile
}

// File refers to a file of a repository. The zero value refers to none.
type File struct {
	ID   ID
	Size int64
}

// FileOf describes a file's content.
func FileOf(data []byte) File { return File{IDOf(data), int64(len(data))} }

// Append appends the reference.
func (f File) Append(b []byte) []byte {
	if b = object.AppendNumbers(b, uint64(f.Size)); f.Size > 0 {
		b = append(b, f.ID[:]...)
	}
	return b
}

// DecodeFile reads what [File.Append] wrote.
func DecodeFile(d *object.Decoder, limit int64) (f File) {
	if f.Size = d.Int(limit); f.Size > 0 {
		copy(f.ID[:], d.Take(len(f.ID)))
	}
	return f
}

// Catalog is what a repository offers. The signed index lists it.
type Catalog struct {
	Layout File
	// Versions are oldest first, and the last is the current one.
	Versions []Version
}

// Version is one version of a repository.
type Version struct {
	Name, Description string
	// Published is in seconds since 1970.
	Published int64
	tree.Root
	// Added is the size of the packs that came with the version.
	Added int64
	// Patch, if there is one, makes the version from the one whose top object has a
	// hash that starts with From.
	Patch File
	From  Origin
}

// Origin is the start of a top object's hash.
type Origin [8]byte

// OriginOf returns how a patch names the version that it starts from.
func OriginOf(top object.Ref) Origin { return Origin(top.Hash[:]) }

// Head returns the current version.
func (c *Catalog) Head() Version { return c.Versions[len(c.Versions)-1] }

// AppendRoot appends what identifies a version.
func AppendRoot(b []byte, root tree.Root) []byte {
	return object.AppendNumbers(root.Top.Append(b), uint64(root.Totals.Nodes), uint64(root.Totals.Bytes))
}

// DecodeRoot reads what [AppendRoot] wrote.
func DecodeRoot(d *object.Decoder) (root tree.Root) {
	root.Top = d.Ref()
	root.Totals.Nodes, root.Totals.Bytes = d.Int(tree.MaxSlots), d.Int(math.MaxInt64)
	d.Require(root.Top.IsNode())
	return root
}

// Encode returns the catalog's file.
func (c *Catalog) Encode() []byte {
	b := object.AppendNumbers(c.Layout.Append([]byte(CatalogFile.Magic())), uint64(len(c.Versions)))
	for _, v := range c.Versions {
		b = binary.AppendVarint(object.AppendBytes(object.AppendBytes(b, v.Name), v.Description), v.Published)
		b = v.Patch.Append(object.AppendNumbers(AppendRoot(b, v.Root), uint64(v.Added)))
		if v.Patch.Size > 0 {
			b = append(b, v.From[:]...)
		}
	}
	return b
}

// DecodeCatalog reads a catalog's file.
func DecodeCatalog(data []byte) (*Catalog, error) {
	const maxAdded, maxTime = 1 << 48, 1 << 37
	d, err := CatalogFile.Open(data)
	if err != nil {
		return nil, err
	}
	c := &Catalog{Layout: DecodeFile(&d, MaxLayoutSize)}
	c.Versions = make([]Version, d.Count(MaxVersions))
	d.Require(c.Layout.Size > 0 && len(c.Versions) > 0)
	for i := range c.Versions {
		v := &c.Versions[i]
		v.Name, v.Description = string(d.Bytes(maxVersionName)), string(d.Bytes(MaxDescription))
		v.Published, v.Root, v.Added, v.Patch = d.Signed(), DecodeRoot(&d), d.Int(maxAdded), DecodeFile(&d, MaxPatchSize)
		if v.Patch.Size > 0 {
			copy(v.From[:], d.Take(len(v.From)))
		}
		d.Require(v.Name != "" && textfile.Printable(v.Name) == v.Name && v.Published >= 0 && v.Published < maxTime)
	}
	return c, d.End("catalog")
}

// Catalogs returns the names of the catalogs among the files that an index lists, by repository.
func Catalogs(listed map[string]sumfile.Sum) map[string]string {
	found := map[string]string{}
	for name := range listed {
		if repository, _, kind, ok := ParseName(name); ok && kind == CatalogFile {
			found[repository] = max(found[repository], name)
		}
	}
	return found
}
