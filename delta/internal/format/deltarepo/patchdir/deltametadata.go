package patchdir

import (
	"encoding/xml"
	"errors"
	"fmt"
	"path"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
)

const (
	mainPlugin    = "MainDeltaPlugin"
	groupPlugin   = "GroupDeltaRepoPlugin"
	generalPlugin = "GeneralDeltaPlugin"
	pluginVersion = 1
)

// flag is an attribute that is "1" when set.
type flag string

func flagOf(set bool) flag {
	if set {
		return "1"
	}
	return "0"
}

func (f flag) set() bool { return f == "1" }

// span is the pair of versions that deltametadata.xml and its index both state.
type span struct {
	Revision struct {
		Src string `xml:"src,attr"`
		Dst string `xml:"dst,attr"`
	} `xml:"revision"`
	ContentHash struct {
		Type repodata.HashType `xml:"type,attr"`
		Src  string            `xml:"src,attr"`
		Dst  string            `xml:"dst,attr"`
	} `xml:"contenthash"`
	Timestamp struct {
		Src repodata.Timestamp `xml:"src,attr"`
		Dst repodata.Timestamp `xml:"dst,attr"`
	} `xml:"timestamp"`
}

func spanOf(from, to Version) (s span) {
	s.Revision.Src, s.Revision.Dst = from.Revision, to.Revision
	s.ContentHash.Type, s.ContentHash.Src, s.ContentHash.Dst = from.Hash.Type, from.Hash.Hex, to.Hash.Hex
	s.Timestamp.Src, s.Timestamp.Dst = from.Timestamp, to.Timestamp
	return s
}

func (s span) versions() (from, to Version, err error) {
	from = Version{Revision: s.Revision.Src, Timestamp: s.Timestamp.Src}
	to = Version{Revision: s.Revision.Dst, Timestamp: s.Timestamp.Dst}
	if from.Hash, err = repodata.ParseChecksum(s.ContentHash.Type, s.ContentHash.Src); err == nil {
		to.Hash, err = repodata.ParseChecksum(s.ContentHash.Type, s.ContentHash.Dst)
	}
	return from, to, err
}

// deltametadata is deltametadata.xml.
type deltametadata struct {
	XMLName xml.Name `xml:"deltametadata"`
	span
	Plugins []plugin `xml:"usedplugins>plugin"`
}

type plugin struct {
	Name     string            `xml:"name,attr"`
	Version  int               `xml:"version,attr"`
	HashType repodata.HashType `xml:"contenthash_type,attr,omitempty"`
	SrcHash  string            `xml:"src_contenthash,attr,omitempty"`
	DstHash  string            `xml:"dst_contenthash,attr,omitempty"`
	Removed  []removedPackage  `xml:"removedpackage"`
	Notes    []note            `xml:"metadata"`
}

type removedPackage struct {
	Href string `xml:"location_href,attr"`
	Base string `xml:"location_base,attr,omitempty"`
}

// note says how the target gets its file of one type.
type note struct {
	Type         repodata.Type     `xml:"type,attr"`
	Unchanged    flag              `xml:"unchanged,attr,omitempty"`
	NewName      string            `xml:"new_name,attr,omitempty"`
	ChecksumName repodata.HashType `xml:"checksum_name,attr,omitempty"`
	Original     flag              `xml:"original,attr,omitempty"`
	Compressed   flag              `xml:"compressed,attr,omitempty"`
	Database     flag              `xml:"database,attr,omitempty"`
	GenGroupGz   flag              `xml:"gen_group_gz,attr,omitempty"`
}

func (d *Delta) parseDeltametadata(data []byte) error {
	doc, err := repodata.DecodeDocument[deltametadata](data, repodata.Repeats{
		"plugin": repodata.MaxRecords, "metadata": repodata.MaxRecords, "removedpackage": repodata.MaxPackages,
	})
	if err != nil {
		return err
	}
	from, to, err := doc.versions()
	if err != nil {
		return err
	}
	if from.Hash != d.From.Hash || to.Hash != d.To.Hash {
		return errors.New("its content hashes are not those in the delta's repomd.xml")
	}
	d.From, d.To = from, to
	for _, plugin := range doc.Plugins {
		known := plugin.Name == mainPlugin || plugin.Name == groupPlugin || plugin.Name == generalPlugin
		if !known || plugin.Version > pluginVersion {
			return fmt.Errorf("it needs version %d of plugin %.64q, which is not supported", plugin.Version, plugin.Name)
		}
		for _, removed := range plugin.Removed {
			d.RemovedPackages = append(d.RemovedPackages, repodata.Location(removed))
		}
		for _, note := range plugin.Notes {
			if d.notes = append(d.notes, note); note.Database.set() && note.Type.HoldsPackages() {
				d.databases = append(d.databases, note.Type.Database())
			}
		}
	}
	return nil
}

// partsByNotes returns the target's files, given the old ones and the target's packages.
func (d *Delta) partsByNotes(old map[repodata.Type]Part, packages []repodata.Package) (map[repodata.Type]Part, error) {
	parts := map[repodata.Type]Part{}
	for _, note := range d.notes {
		part, ok, err := note.part(d, old, packages)
		if err != nil {
			return nil, err
		}
		if !ok {
			continue
		}
		parts[note.Type] = part
		if database, ok := old[note.Type.Database()]; ok && note.Unchanged.set() && note.Database.set() {
			parts[note.Type.Database()] = database
		}
		if note.Type == repodata.Group && note.GenGroupGz.set() {
			part.isGroupGz = true
			parts[repodata.GroupGz] = part
		}
	}
	return parts, nil
}

// part reports false for a type that the target lacks.
func (n note) part(d *Delta, old map[repodata.Type]Part, packages []repodata.Package) (Part, bool, error) {
	file, shipped := d.Repo.File(n.Type)
	base, inOld := old[n.Type]
	switch {
	case n.Unchanged.set() && !inOld:
		return Part{err: d.fail(fmt.Errorf("%w: it keeps the %.64q file, and the repository has none", errOtherBase, n.Type))}, true, nil
	case n.Unchanged.set() && n.NewName != "":
		name, err := repodata.Location{Href: n.NewName}.Path()
		base.name = path.Base(name)
		return base, true, err
	case n.Unchanged.set():
		return base, true, nil
	case !shipped:
		return Part{}, false, nil
	case n.Original.set():
		file.Wrapped = n.Compressed.set()
		return wholePart(file), true, nil
	case !n.Type.HoldsPackages():
		return Part{}, false, fmt.Errorf("type %.64q cannot have a per-package delta", n.Type)
	}
	return base.patched(file, packages), true, nil
}
