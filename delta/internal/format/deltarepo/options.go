package deltarepo

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/patchdir"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/publish"
)

// Options shape the deltas of an RPM repository. A mirror remembers them.
type Options struct {
	// Dialect is "deltametadata", the default, or "removed". IDType is the hash of
	// the repositories' ids, "sha256" by default.
	Dialect, IDType string
	// Skip lists the types of metadata to ship whole, and Only those not to.
	Skip, Only []string
	// NameByID has a delta that is made by hand written into a new directory, named by its id.
	NameByID bool
}

// extraTypes are shipped whole whatever the options say. Naming one is no mistake.
var extraTypes = strings.Fields("comps group group_gz updateinfo modules prestodelta deltainfo pkgorigins productid appdata filelists-ext")

// DataTypes returns the metadata types that have per-package deltas.
func DataTypes() []string {
	var names []string
	for _, t := range repodata.PackageTypes() {
		names = append(names, string(t))
	}
	return names
}

// Check returns an error for options that name nothing known.
func (o Options) Check() error {
	_, err := o.forDeltas()
	return err
}

// given describes the options for a message, if any is set.
func (o Options) given() string {
	if o.Dialect == "" && o.IDType == "" && len(o.Skip)+len(o.Only) == 0 && !o.NameByID {
		return ""
	}
	return "the options for RPM repositories"
}

// settle fills in what the mirror remembers. Each of Skip and Only replaces both.
func (o Options) settle(job *publish.Job) Options {
	if o.Skip != nil || o.Only != nil {
		o.Skip, o.Only = append([]string{}, o.Skip...), append([]string{}, o.Only...)
	}
	return Options{
		Dialect: job.RememberText("--dialect", o.Dialect), IDType: job.RememberText("--id-type", o.IDType),
		Skip: job.Remember("--skip", o.Skip), Only: job.Remember("--do-only", o.Only),
	}
}

func (o Options) forDeltas() (patchdir.Options, error) {
	options, err := patchdir.Options{Dialect: patchdir.Dialect(o.Dialect), IDType: repodata.HashType(o.IDType)}.Complete()
	if err != nil {
		return options, err
	}
	if len(o.Skip) > 0 && len(o.Only) > 0 {
		return options, errors.New("--skip and --do-only contradict each other")
	}
	for _, name := range slices.Concat(o.Skip, o.Only) {
		if t := repodata.Type(name); !t.HoldsPackages() && !t.IsCopy() && !slices.Contains(extraTypes, name) {
			return options, fmt.Errorf("type %q is unknown, and so is always shipped whole; the types that have deltas are %s", name, strings.Join(DataTypes(), ", "))
		}
	}
	for _, name := range DataTypes() {
		if slices.Contains(o.Skip, name) || len(o.Only) > 0 && !slices.Contains(o.Only, name) {
			options.Whole = append(options.Whole, repodata.Type(name))
		}
	}
	return options, nil
}
