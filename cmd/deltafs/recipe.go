package main

import (
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/internal/daemon"
	"github.com/deltafs/deltafs/internal/host/mounttable"
)

// settings resolves the plan, and notes what was given, for a reload to resolve again.
func (p *mountPlan) settings(args []string) (s daemon.Settings, err error) {
	for _, list := range p.optionLists {
		if err := setOptions(p.flags, list, nil, p.sloppy); err != nil {
			return s, err
		}
	}
	p.optionLists = nil
	s.Recipe.Flags = p.flagValues()
	if err := p.readOperands(args); err != nil {
		return s, err
	}
	if len(args) == 2 {
		s.Recipe.Source = absoluteSource(p.config.Source)
	}
	s.Config, err = p.resolve()
	s.Recipe.Dir = s.Config.Dir
	return s, err
}

// flagValues returns the flags that are set, with absolute paths.
func (p *mountPlan) flagValues() map[string][]string {
	p.config = p.config.WithAbsolutePaths()
	values := map[string][]string{}
	p.flags.VisitAll(func(flag *pflag.Flag) {
		if slice, ok := flag.Value.(pflag.SliceValue); ok && flag.Changed {
			values[flag.Name] = slices.Clone(slice.GetSlice())
		} else if flag.Changed {
			values[flag.Name] = []string{flag.Value.String()}
		}
	})
	return values
}

func absoluteSource(source string) string {
	if filepath.Base(source) == fromReposConf {
		return fromReposConf
	}
	return daemon.Config{Source: source}.WithAbsolutePaths().Source
}

// withoutFstabLine takes out of r what mount(8) or systemd copied from fstab, so that a
// reload reads that line afresh. A recipe that lacks any of the line stays as it is.
func withoutFstabLine(r daemon.Recipe) daemon.Recipe {
	entry, found, _ := mounttable.FindInFstab(r.Dir)
	line := newMountPlan(&cobra.Command{})
	if !found || strings.TrimRight(absoluteSource(entry.Source), "/") != strings.TrimRight(r.Source, "/") ||
		setOptions(line.flags, entry.Options, nil, false) != nil {
		return r
	}
	added := maps.Clone(r.Flags)
	for name, values := range line.flagValues() {
		given, ok := added[name]
		if !ok {
			return r
		}
		if slices.Equal(given, values) {
			delete(added, name)
		}
	}
	return daemon.Recipe{Dir: r.Dir, Flags: added}
}

// resolveAfresh is a [daemon.Resolver].
func resolveAfresh(r daemon.Recipe, log *slog.Logger) (daemon.Config, error) {
	p := newMountPlan(&cobra.Command{})
	p.log = log
	for name, values := range r.Flags {
		for _, value := range values {
			if err := p.flags.Set(name, value); err != nil {
				return daemon.Config{}, err
			}
		}
	}
	operands := []string{r.Source, r.Dir}
	if r.Source == "" {
		operands = operands[1:]
	}
	if err := p.readOperands(operands); err != nil {
		return daemon.Config{}, err
	}
	return p.resolve()
}
