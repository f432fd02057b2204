package portage

import (
	"path/filepath"
	"slices"
	"strings"
)

// maxProfiles bounds a profile's ancestors, which may form a cycle.
const maxProfiles = 200

// profileDefaults returns the make.defaults of the system's profile, after those of
// its parents, and then that of the user's own profile. A profile that cannot be
// read is left out: before the first mount, those in Gentoo's tree are not there.
func (s System) profileDefaults() []string {
	repos, _ := s.Repos() // Those who need repos.conf report its faults.
	stack := profileStack{repos: repos}
	for _, name := range []string{"portage/make.profile", "make.profile"} {
		if stack.add(s.etc(name)); len(stack.defaults) > 0 {
			break
		}
	}
	stack.add(s.etc("portage/profile"))
	return stack.defaults
}

type profileStack struct {
	repos    []Repo
	visited  int
	defaults []string
}

func (p *profileStack) add(dir string) {
	dir, err := filepath.EvalSymlinks(dir)
	if p.visited++; err != nil || p.visited > maxProfiles {
		return
	}
	parents, _ := readText(filepath.Join(dir, "parent")) // Many have none.
	for line := range strings.Lines(parents) {
		line, _, _ = strings.Cut(line, "#")
		if parent := p.locate(dir, strings.TrimSpace(line)); parent != "" {
			p.add(parent)
		}
	}
	p.defaults = append(p.defaults, filepath.Join(dir, "make.defaults"))
}

// locate resolves a line of dir's parent file: a path, or REPOSITORY:PATH, in which
// no name stands for dir's own repository. It returns nothing for an unknown one.
func (p *profileStack) locate(dir, parent string) string {
	name, path, inRepo := strings.Cut(parent, ":")
	switch {
	case parent == "" || filepath.IsAbs(parent):
		return parent
	case !inRepo:
		return filepath.Join(dir, parent)
	}
	i := slices.IndexFunc(p.repos, func(r Repo) bool {
		location, err := filepath.EvalSymlinks(r.Location)
		return err == nil && (r.Name == name || name == "" && strings.HasPrefix(dir, location+"/"))
	})
	if i < 0 {
		return ""
	}
	return filepath.Join(p.repos[i].Location, "profiles", path)
}
