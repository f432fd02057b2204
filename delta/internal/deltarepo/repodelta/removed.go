package repodelta

import (
	"encoding/xml"
	"path"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/deltarepo/repodata"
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

func (d *Delta) parseRemoved(data []byte) error {
	doc, err := repodata.DecodeDocument[removed](data)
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
	parts := map[repodata.Type]Part{}
	for t, part := range old {
		if r.Database == nil && !t.HoldsPackages() && !t.IsDatabase() && !r.lists(part) {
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

// lists reports whether a file is among the removed ones. One that an earlier
// delta brought lay elsewhere in that delta, and may have gained a checksum
// prefix, so only names are compared.
func (r *removed) lists(part Part) bool {
	return slices.ContainsFunc(r.Files, func(l repodata.Location) bool {
		name := path.Base(l.Href)
		return name == path.Base(part.base.Location.Href) || name == part.name
	})
}

func (r *removed) shipsWhole(t repodata.Type) (whole, wrapped bool) {
	return !t.HoldsPackages(), false
}
