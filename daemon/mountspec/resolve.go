package mountspec

import (
	"fmt"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/daemon/host/portage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/abspath"
)

// fromReposConf is the source that stands for what Portage has for the mount point.
const fromReposConf = "repos.conf"

// Recipe is what the command that mounted was given, without what it read from files.
// Its paths are absolute. A later binary reads it, so fields may only be added.
type Recipe struct {
	// Source is empty if fstab or repos.conf is to give it.
	Source string
	Dir    string
	Flags  Options
}

// NewRecipe returns the recipe for a command's operands. The source may be empty.
func NewRecipe(source, dir string, given Options) Recipe {
	return Recipe{Source: absoluteSource(source), Dir: abspath.Canonical(dir), Flags: given}
}

func absoluteSource(source string) string {
	// mount(8) makes a path of the word where a file has that name.
	if filepath.Base(source) == fromReposConf {
		return fromReposConf
	}
	return absolute(source)
}

// Host is the machine whose files complete a recipe.
type Host struct {
	Fstab   string
	Portage portage.System
	// UnitDirs hold systemd's units.
	UnitDirs []string
	// Log hears what was chosen.
	Log *slog.Logger
}

// ThisHost returns the machine that this process runs on.
func ThisHost(log *slog.Logger) Host {
	return Host{Fstab: mounttable.FstabPath, Portage: portage.Host(), UnitDirs: unitDirs(), Log: log}
}

// Resolve reads the settings of a mount afresh. The recipe overrides fstab, which
// overrides repos.conf.
func (h Host) Resolve(r Recipe) (Spec, error) {
	s, cacheGiven, err := h.resolveAlone(r)
	if err == nil && s.Fixed() && !cacheGiven {
		h.shareWithLocation(&s)
	}
	return s, err
}

// resolveAlone is Resolve without regard to Portage's other locations.
func (h Host) resolveAlone(r Recipe) (s Spec, cacheGiven bool, err error) {
	if r, err = h.WithFstabLine(r); err != nil {
		return s, false, err
	}
	p, err := h.askPortage(r)
	if err != nil {
		return s, false, err
	}
	s, paths, err := r.Flags.over(p.options).spec()
	if err != nil {
		return s, false, err
	}
	s.Source, s.Dir, cacheGiven = r.Source, r.Dir, s.Cache != ""
	if err := s.completeHoldPrograms(p.repo.Name != ""); err != nil {
		return s, false, err
	}
	if err := h.usePortage(&s, p); err != nil {
		return s, false, err
	}
	fstab, _ := mounttable.ReadFstab(h.Fstab)
	if s, err = s.resolved(fstab); err != nil {
		return s, false, err
	}
	for _, location := range slices.Concat(paths, s.Mirrors, []string{s.Source, s.Cache}) {
		needed := strings.TrimPrefix(location, "file://")
		if filepath.IsAbs(needed) && strings.HasPrefix(abspath.Canonical(needed)+"/", s.Dir+"/") {
			return s, false, usage("the mount on %s would hide %s, which it needs", s.Dir, needed)
		}
	}
	return s, cacheGiven, nil
}

// WithFstabLine gives a recipe with no source that of fstab, and the options there.
// Where fstab has none either, the source is repos.conf.
func (h Host) WithFstabLine(r Recipe) (Recipe, error) {
	if r.Source != "" {
		return r, nil
	}
	line, err := h.fstabLine(r.Dir)
	if r.Source, r.Flags = line.Source, r.Flags.over(line.Flags); r.Source == "" {
		r.Source = fromReposConf
	} else {
		h.Log.Info(fmt.Sprintf("using %s, from %s", fetch.Redact(r.Source), h.Fstab))
	}
	return r, err
}

// FixesInFstab reports whether fstab keeps a directory on one version.
func (h Host) FixesInFstab(dir string) (bool, error) {
	line, err := h.fstabLine(dir)
	return len(line.Flags["version"]) > 0, err
}

// WithoutFstabLine takes out of r what mount(8) or systemd copied from fstab, so that a
// reload reads that line afresh. A recipe that lacks any of the line stays as it is.
func (h Host) WithoutFstabLine(r Recipe) Recipe {
	line, err := h.fstabLine(r.Dir)
	if err != nil || line.Source == "" || strings.TrimRight(line.Source, "/") != strings.TrimRight(r.Source, "/") {
		return r
	}
	delete(line.Flags, generic) // mount(8) keeps some of them to itself.
	added := maps.Clone(r.Flags)
	for name, values := range line.Flags {
		given, ok := added[name]
		if !ok {
			return r
		}
		if slices.Equal(given, values) {
			delete(added, name)
		}
	}
	return Recipe{Dir: r.Dir, Flags: added}
}

// fstabLine returns a recipe with no source if there is no line for dir.
func (h Host) fstabLine(dir string) (Recipe, error) {
	entry, err := mounttable.FindInFstab(h.Fstab, dir)
	if err != nil {
		return Recipe{}, err
	}
	line := NewRecipe(entry.Source, dir, Options{})
	if err := line.Flags.Parse(entry.Options, false); err != nil {
		return line, fmt.Errorf("%w, in %s", err, h.Fstab)
	}
	return line, nil
}
