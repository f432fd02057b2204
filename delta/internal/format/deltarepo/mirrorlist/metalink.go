package mirrorlist

import (
	"cmp"
	"errors"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
)

const maxElements = 10_000

var metalinkRoot = regexp.MustCompile(`<(\w+:)?metalink[\s>]`)

// metalink is a document of Metalink 3, with MirrorManager's alternates, or of RFC 5854.
type metalink struct {
	Files    []file `xml:"files>file"`
	RFCFiles []file `xml:"file"`
}

type file struct {
	Name       string              `xml:"name,attr"`
	Hashes     []repodata.Checksum `xml:"verification>hash"`
	Alternates []alternate         `xml:"alternates>alternate"`
	URLs       []resource          `xml:"resources>url"`
	RFCHashes  []repodata.Checksum `xml:"hash"`
	RFCURLs    []resource          `xml:"url"`
}

// alternate is an earlier repomd.xml, which mirrors that lag may still have.
type alternate struct {
	Hashes []repodata.Checksum `xml:"verification>hash"`
}

type resource struct {
	Preference string `xml:"preference,attr"`
	Priority   string `xml:"priority,attr"`
	URL        string `xml:",chardata"`
}

// rank is lower for a better mirror, as a priority is and a preference is not.
func (r resource) rank() int {
	const lowestPriority = 999_999
	if priority, err := strconv.Atoi(r.Priority); err == nil {
		return priority
	}
	preference, _ := strconv.Atoi(r.Preference)
	return lowestPriority - preference
}

func parseMetalink(data []byte) (*List, error) {
	document, err := repodata.DecodeDocument[metalink](data, repodata.Repeats{"file": maxElements, "url": maxElements, "hash": maxElements, "alternate": repodata.MaxRecords})
	if err != nil {
		return nil, err
	}
	files := append(document.Files, document.RFCFiles...)
	i := slices.IndexFunc(files, func(f file) bool { return path.Base(f.Name) == path.Base(repodata.RepomdPath) })
	if i < 0 {
		return nil, errors.New("the metalink lists no repomd.xml, and only metalinks of RPM repositories can be a source; check its query, or give a baseurl")
	}
	versions, err := files[i].versions()
	if err != nil {
		return nil, err
	}
	resources := append(files[i].URLs, files[i].RFCURLs...)
	slices.SortStableFunc(resources, func(a, b resource) int { return cmp.Compare(a.rank(), b.rank()) })
	var urls []string
	for _, resource := range resources {
		urls = append(urls, strings.TrimSpace(resource.URL))
	}
	return newList("metalink", urls, versions)
}

func (f file) versions() ([]repodata.Checksum, error) {
	hashes := append(f.Hashes, f.RFCHashes...)
	if len(hashes)+len(f.Alternates) == 0 {
		return nil, nil
	}
	current, ok := strongest(hashes)
	if !ok {
		return nil, errors.New("the metalink has no usable hash of repomd.xml")
	}
	versions := []repodata.Checksum{current}
	for _, alternate := range f.Alternates {
		if sum, ok := strongest(alternate.Hashes); ok {
			versions = append(versions, sum)
		}
	}
	return versions, nil
}

// strongest returns the longest of the hashes that are well formed and of a known type.
func strongest(hashes []repodata.Checksum) (best repodata.Checksum, ok bool) {
	for _, hash := range hashes {
		kind := repodata.HashType(strings.ReplaceAll(string(hash.Type), "-", "")) // The RFC writes sha-256.
		if sum, err := repodata.ParseChecksum(kind, hash.Hex); err == nil && len(sum.Hex) > len(best.Hex) {
			best = sum
		}
	}
	return best, best.Hex != ""
}
