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
	d.RemovedPackages, d.description = doc.Packages, doc
	return nil
}

func (r *removed) databases() []repodata.Type {
	if r.Database == nil {
		return nil
	}
	var types []repodata.Type
	for i, wanted := range []flag{r.Database.Primary, r.Database.Filelists, r.Database.Other} {
		if wanted.set() {
			types = append(types, repodata.PackageTypes()[i].Database())
		}
	}
	return types
}

func (r *removed) apply(d *Delta, old map[repodata.Type]Part, packages []repodata.Package) (map[repodata.Type]Part, error) {
	// A file that an earlier delta brought lay elsewhere in that delta, and may have
	// gained a checksum prefix, so only names are compared.
	gone := map[string]bool{}
	for _, location := range r.Files {
		gone[path.Base(location.Href)] = true
	}
	parts := map[repodata.Type]Part{}
	for t, part := range old {
		listed := gone[path.Base(part.base.Location.Href)] || gone[part.name]
		if r.Database == nil && !t.HoldsPackages() && !t.IsDatabase() && !listed {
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
	return parts, nil
}

func (r *removed) shipsWhole(t repodata.Type) (whole, wrapped bool) {
	return !t.HoldsPackages(), false
}
