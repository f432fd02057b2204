// Package repodata reads and writes the metadata of a yum/dnf repository.
//
// A [Repomd] lists the metadata files. Three of them hold one element for each
// package; [File.EachPackage] streams those and hands out each element's bytes, so
// that fields it does not know survive. Every file is checked against its record
// before it is parsed.
package repodata

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"slices"
	"strings"
)

const (
	// Dir holds the metadata, below the repository's root.
	Dir = "repodata"
	// RepomdPath is the file that lists all other metadata.
	RepomdPath = Dir + "/repomd.xml"
	// SignaturePath is the detached signature of repomd.xml.
	SignaturePath = RepomdPath + ".asc"
	// MaxRepomdSize bounds repomd.xml.
	MaxRepomdSize = 4 << 20
	// MaxRecords bounds the metadata files of a repository.
	MaxRecords = 256

	maxTags     = 10_000
	namespace   = "http://linux.duke.edu/metadata/repo"
	idTagPrefix = "repoid-"
)

// Type is the role of a metadata file, such as primary or updateinfo.
type Type string

// The types that get special treatment.
const (
	Primary   Type = "primary"
	Filelists Type = "filelists"
	Other     Type = "other"
	Group     Type = "group"
	GroupGz   Type = "group_gz"
)

// PackageTypes returns the types whose files hold an element for each package.
func PackageTypes() []Type { return []Type{Primary, Filelists, Other} }

// HoldsPackages reports whether t is one of [PackageTypes].
func (t Type) HoldsPackages() bool { return slices.Contains(PackageTypes(), t) }

// Database returns the type of the SQLite copy of t.
func (t Type) Database() Type { return t + "_db" }

// IsDatabase reports whether t is the SQLite copy of one of [PackageTypes].
func (t Type) IsDatabase() bool {
	of, ok := strings.CutSuffix(string(t), "_db")
	return ok && Type(of).HoldsPackages()
}

// IsCopy reports whether t repeats another file as SQLite or zchunk.
func (t Type) IsCopy() bool {
	return strings.HasSuffix(string(t), "_db") || strings.HasSuffix(string(t), "_zck")
}

// Tags are a repository's free-form labels.
type Tags struct {
	Content []string  `xml:"content"`
	Repo    []string  `xml:"repo"`
	Distro  []Distro  `xml:"distro"`
	RepoID  *Checksum `xml:"repoid"`
}

// Distro names a distribution that the repository is for.
type Distro struct {
	CPE  string `xml:"cpeid,attr,omitempty"`
	Name string `xml:",chardata"`
}

// Repomd is repomd.xml.
type Repomd struct {
	XMLName     xml.Name  `xml:"repomd"`
	Namespace   string    `xml:"xmlns,attr"`
	Revision    string    `xml:"revision"`
	ContentHash *Checksum `xml:"contenthash"`
	RepoID      *Checksum `xml:"repoid"`
	Tags        *Tags     `xml:"tags"`
	Records     []Record  `xml:"data"`
	// Unusable explains each record of the text that Records leaves out.
	Unusable []error `xml:"-"`
}

// ParseRepomd reads repomd.xml. In the result, types are distinct, checksums are
// normalised and locations are clean paths inside the repository.
func ParseRepomd(data []byte) (*Repomd, error) {
	repomd, err := DecodeDocument[Repomd](data, Repeats{"data": MaxRecords, "content": maxTags, "repo": maxTags, "distro": maxTags})
	if err != nil {
		return nil, err
	}
	var records []Record
	seen := map[Type]bool{}
	for i, record := range slices.Backward(repomd.Records) {
		if err := record.normalise(); err != nil {
			repomd.Unusable = append(repomd.Unusable, fmt.Errorf("type %.64q: %w", record.Type, err))
			continue
		}
		// dnf fetches all the files of a type, and uses the last.
		for seen[record.Type] {
			record.Type = Type(fmt.Sprintf("%d-%s", i+1, record.Type))
		}
		seen[record.Type], records = true, append(records, record)
	}
	slices.Reverse(records)
	slices.Reverse(repomd.Unusable)
	repomd.Records, repomd.Revision = records, strings.TrimSpace(repomd.Revision)
	return repomd, nil
}

// Encode writes repomd.xml, with the records in createrepo_c's order.
func (m Repomd) Encode() ([]byte, error) {
	first := []Type{Primary, Filelists, Other, "primary_db", "filelists_db", "other_db", "primary_zck", "filelists_zck", "other_zck"}
	rank := func(r Record) uint { return uint(slices.Index(first, r.Type)) } // the rest wrap around to the end
	m.Records = slices.SortedFunc(slices.Values(m.Records), func(a, b Record) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.Type, b.Type))
	})
	m.Namespace = namespace
	return EncodeDocument(&m)
}

// Record finds the record of a type.
func (m *Repomd) Record(t Type) (Record, bool) {
	i := slices.IndexFunc(m.Records, func(r Record) bool { return r.Type == t })
	if i < 0 {
		return Record{}, false
	}
	return m.Records[i], true
}

// Timestamp returns the time of the newest record.
func (m *Repomd) Timestamp() Timestamp {
	var newest Timestamp
	for _, record := range m.Records {
		newest = max(newest, record.Timestamp)
	}
	return newest
}

// StatedID returns the id that the file claims, from any of its four places: a
// content hash in a repository, and two joined by a dash in a delta.
func (m *Repomd) StatedID() (kind HashType, id string, ok bool) {
	tags := cmp.Or(m.Tags, &Tags{})
	if sum := cmp.Or(m.ContentHash, m.RepoID, tags.RepoID); sum != nil {
		return sum.Type, sum.Hex, true
	}
	for _, tag := range tags.Repo {
		if rest, ok := strings.CutPrefix(strings.TrimSpace(tag), idTagPrefix); ok {
			name, id, ok := strings.Cut(rest, ":")
			return HashType(name), id, ok
		}
	}
	return "", "", false
}

// Labels returns a copy that has the revision and tags, but no id and no records.
func (m *Repomd) Labels() Repomd {
	labels := Repomd{Revision: m.Revision}
	if m.Tags != nil {
		isID := func(tag string) bool { return strings.HasPrefix(strings.TrimSpace(tag), idTagPrefix) }
		labels.Tags = &Tags{Content: m.Tags.Content, Distro: m.Tags.Distro, Repo: slices.DeleteFunc(slices.Clone(m.Tags.Repo), isID)}
	}
	return labels
}
