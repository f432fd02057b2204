package patchdir

import (
	"cmp"
	"crypto/sha256"
	"encoding/xml"
	"fmt"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
)

const (
	// Dir holds a mirror's deltas and their index.
	Dir = "deltarepos"
	// MaxIndexSize bounds an index, compressed or not.
	MaxIndexSize = maxNoteSize
	maxLinks     = 10_000
	// maxLinkFiles bounds the files of all deltas together.
	maxLinkFiles = 32 * maxLinks
)

// IndexPath returns the place of the dialect's index below the mirror's root.
func (d Dialect) IndexPath() string {
	if d == Removed {
		return Dir + "/deltarepo.xml"
	}
	return Dir + "/deltarepos.xml.xz"
}

// Link is an index's record of one delta.
type Link struct {
	From, To Version
	// Location is the delta's directory: below Base, or else the mirror's root.
	Location repodata.Location
	// Sizes has the size of each file, where the index tells them apart.
	Sizes map[repodata.Type]int64
	// Overhead is the rest: repomd.xml, or the whole delta.
	Overhead int64
	// Repomd is the checksum of the delta's repomd.xml, where the index has it.
	Repomd *repodata.Checksum
}

// Index lists the deltas of a mirror.
type Index []Link

// indexXML is an index whose records have the fields of T.
type indexXML[T linkXML | toolLink | designLink] struct {
	XMLName xml.Name `xml:"deltarepos"`
	Links   []T      `xml:"deltarepo"`
}

// linkXML has the fields of both dialects.
type linkXML struct {
	toolLink
	IDType repodata.HashType `xml:"id-type,attr"`
	From   string            `xml:"from,attr"`
	To     string            `xml:"to,attr"`
	Size   struct {
		Total int64  `xml:"total,attr"`
		Text  string `xml:",chardata"`
	} `xml:"size"`
}

type toolLink struct {
	Location repodata.Location `xml:"location"`
	span
	Data   []dataSize `xml:"data"`
	Repomd struct {
		Timestamp repodata.Timestamp `xml:"timestamp"`
		Size      int64              `xml:"size"`
		Checksum  *repodata.Checksum `xml:"checksum"`
	} `xml:"repomd"`
}

type dataSize struct {
	Type repodata.Type `xml:"type,attr"`
	Size int64         `xml:"size,attr"`
}

type designLink struct {
	IDType   repodata.HashType `xml:"id-type,attr"`
	From     string            `xml:"from,attr"`
	To       string            `xml:"to,attr"`
	Location repodata.Location `xml:"location"`
	Size     int64             `xml:"size"`
}

// ParseIndex reads an index of either dialect, compressed or not.
func ParseIndex(data []byte) (Index, error) {
	data, err := filecodec.Decompress(data, MaxIndexSize)
	if err != nil {
		return nil, err
	}
	document, err := repodata.DecodeDocument[indexXML[linkXML]](data, repodata.Repeats{"deltarepo": maxLinks, "data": maxLinkFiles})
	if err != nil {
		return nil, err
	}
	index := make(Index, len(document.Links))
	for i, record := range document.Links {
		if index[i], err = record.link(); err != nil {
			return nil, fmt.Errorf("delta %d: %w", i+1, err)
		}
	}
	return index, nil
}

func (r linkXML) link() (link Link, err error) {
	link = Link{Location: r.Location, Overhead: clampSize(r.Size.Total) + clampSize(r.Repomd.Size)}
	if r.From != "" {
		r.ContentHash.Type, r.ContentHash.Src, r.ContentHash.Dst = cmp.Or(r.IDType, repodata.SHA256), r.From, r.To
		size, err := strconv.ParseInt(cmp.Or(strings.TrimSpace(r.Size.Text), "0"), 10, 64)
		if err != nil {
			return Link{}, fmt.Errorf("%.40q is no size", r.Size.Text)
		}
		link.Overhead = clampSize(size)
	} else if link.Location.Base == "" && !path.IsAbs(r.Location.Href) {
		link.Location.Href = Dir + "/" + r.Location.Href
	}
	if link.Location.Href, err = link.Location.Path(); err != nil {
		return Link{}, err
	}
	if link.From, link.To, err = r.versions(); err != nil {
		return Link{}, err
	}
	link.Sizes = map[repodata.Type]int64{}
	for _, data := range r.Data {
		link.Sizes[data.Type] = clampSize(data.Size)
	}
	if stated := r.Repomd.Checksum; stated != nil {
		sum, err := repodata.ParseChecksum(stated.Type, stated.Hex)
		link.Repomd = &sum
		return link, err
	}
	return link, nil
}

// clampSize keeps lying sizes from making a cost negative or overflowing it.
func clampSize(size int64) int64 { return min(max(size, 0), repodata.MaxFileSize) }

// LinkTo describes the delta that lies in a directory below a mirror's root.
func LinkTo(root, dir string) (Link, Dialect, error) {
	d, err := OpenDir(filepath.Join(root, dir))
	if err != nil {
		return Link{}, "", err
	}
	link := Link{
		From: d.From, To: d.To, Location: repodata.Location{Href: dir},
		Sizes: map[repodata.Type]int64{}, Overhead: int64(len(d.Repo.Text)),
		Repomd: &repodata.Checksum{Type: repodata.SHA256, Hex: fmt.Sprintf("%x", sha256.Sum256(d.Repo.Text))},
	}
	for _, record := range d.Repo.Records {
		link.Sizes[record.Type] = int64(record.Size)
	}
	return link, d.Dialect, nil
}

// Encode returns the file that lies at the dialect's IndexPath.
func (x Index) Encode(dialect Dialect) ([]byte, error) {
	if dialect == Removed {
		return encodeLinks(x, func(l Link) designLink {
			return designLink{l.From.Hash.Type, l.From.Hash.Hex, l.To.Hash.Hex, l.Location, l.Cost(nil)}
		})
	}
	data, err := encodeLinks(x, Link.forTool)
	if err != nil {
		return nil, err
	}
	return filecodec.Compress(data, filecodec.XZ)
}

func encodeLinks[T toolLink | designLink](x Index, convert func(Link) T) ([]byte, error) {
	var document indexXML[T]
	for _, link := range x {
		document.Links = append(document.Links, convert(link))
	}
	return repodata.EncodeDocument(&document)
}

func (l Link) forTool() toolLink {
	record := toolLink{Location: l.Location, span: spanOf(l.From, l.To)}
	record.Location.Href = strings.TrimPrefix(l.Location.Href, Dir+"/")
	for _, t := range slices.Sorted(maps.Keys(l.Sizes)) {
		record.Data = append(record.Data, dataSize{t, l.Sizes[t]})
	}
	record.Repomd.Timestamp, record.Repomd.Size, record.Repomd.Checksum = l.To.Timestamp, l.Overhead, l.Repomd
	return record
}
