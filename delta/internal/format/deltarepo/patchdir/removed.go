package patchdir

import (
	"bytes"
	"encoding/xml"
	"path"
	"regexp"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
)

// removed is removed.xml.
type removed struct {
	XMLName xml.Name `xml:"removed"`
	// Database marks the December 2013 prototype, whose deltas hold every extra
	// file of the target.
	Database *struct {
		Primary   flag `xml:"primary,attr"`
		Filelists flag `xml:"filelists,attr"`
		Other     flag `xml:"other,attr"`
	} `xml:"database"`
	Packages []repodata.Location `xml:"packages>location"`
	Files    []repodata.Location `xml:"files>location"`
}

// unclosedLocation matches what the design page's own example has below <files>.
var unclosedLocation = regexp.MustCompile(`(<location\s[^<>]*["']\s*)>`)

func (d *Delta) parseRemoved(data []byte) error {
	if !bytes.Contains(data, []byte("</location")) {
		data = unclosedLocation.ReplaceAll(data, []byte("$1/>"))
	}
	doc, err := repodata.DecodeDocument[removed](data, repodata.Repeats{"location": repodata.MaxPackages + repodata.MaxRecords})
	if err != nil {
		return err
	}
	// A file that an earlier delta brought lay elsewhere in that delta, and may have
	// gained a checksum prefix, so only names are compared.
	d.RemovedPackages, d.removedFiles = doc.Packages, map[string]bool{}
	for _, location := range doc.Files {
		d.removedFiles[path.Base(location.Href)] = true
	}
	if d.hasAllExtras = doc.Database != nil; d.hasAllExtras {
		for i, wanted := range []flag{doc.Database.Primary, doc.Database.Filelists, doc.Database.Other} {
			if wanted.set() {
				d.databases = append(d.databases, repodata.PackageTypes()[i].Database())
			}
		}
	}
	return nil
}

// partsByRemovals is [Delta.partsByNotes] for the removed dialect.
func (d *Delta) partsByRemovals(old map[repodata.Type]Part, packages []repodata.Package) map[repodata.Type]Part {
	parts := map[repodata.Type]Part{}
	for t, part := range old {
		listed := d.removedFiles[path.Base(part.base.Location.Href)] || d.removedFiles[part.name]
		if !d.hasAllExtras && !t.HoldsPackages() && !t.IsDatabase() && !listed {
			parts[t] = part
		}
	}
	for _, record := range d.Repo.Records {
		file, _ := d.Repo.File(record.Type)
		switch {
		case record.Type.HoldsPackages():
			parts[record.Type] = old[record.Type].patched(file, packages)
		case record.Type != repodata.Type(Removed):
			parts[record.Type] = wholePart(file)
		}
	}
	return parts
}
