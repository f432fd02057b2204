package mountspec

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// unitDirs returns where systemd looks for the system's units and for this user's.
func unitDirs() (dirs []string) {
	for _, root := range []string{"/etc", "/run", "/usr/local/lib", "/usr/lib", "/lib"} {
		dirs = append(dirs, root+"/systemd/system", root+"/systemd/user")
	}
	if config, err := os.UserConfigDir(); err == nil {
		dirs = append(dirs, config+"/systemd/user")
	}
	if home, err := os.UserHomeDir(); err == nil {
		dirs = append(dirs, home+"/.local/share/systemd/user")
	}
	return append(dirs, filepath.SplitList(os.Getenv("SYSTEMD_UNIT_PATH"))...)
}

// Declared returns a test for the caches that fstab, repos.conf or a systemd unit names,
// whether or not they are mounted. Where it is in doubt, a cache is named.
func (h Host) Declared() (func(delta.Cached) bool, error) {
	entries, err := mounttable.ReadFstab(h.Fstab)
	if err != nil {
		return nil, err
	}
	repos, err := h.Portage.Repos()
	if err != nil {
		return nil, err
	}
	var caches []string
	// A unit can run any command, and a line that does not resolve today may tomorrow. So
	// the text is searched too.
	text := h.unitText()
	for _, entry := range entries {
		text += "\n" + entry.Source + "\n" + entry.Dir + "\n" + entry.Options
		if s, err := h.Resolve(NewRecipe("", entry.Dir, Options{})); err == nil {
			caches = append(caches, abspath.Canonical(s.Cache))
		}
	}
	for _, repo := range repos {
		recipe := NewRecipe(fromReposConf, repo.Location, Options{})
		text += "\n" + repo.Options
		if cache, err := defaultCache(recipe.Dir, ""); err == nil {
			caches = append(caches, abspath.Canonical(cache))
		}
		if s, err := h.Resolve(recipe); err == nil {
			caches = append(caches, abspath.Canonical(s.Cache))
		}
	}
	return func(c delta.Cached) bool {
		names := append([]string{c.Cache, canonicalSource(c.Source)}, c.MountPoints...)
		return slices.Contains(caches, abspath.Canonical(c.Cache)) || slices.ContainsFunc(names, func(name string) bool { return mentions(text, name) })
	}, nil
}

// unitText returns the units that have to do with deltafs, and their drop-ins, without their escapes.
func (h Host) unitText() string {
	var text strings.Builder
	for _, dir := range h.UnitDirs {
		_ = fs.WalkDir(os.DirFS(dir), ".", func(name string, _ fs.DirEntry, _ error) error {
			extension, path := filepath.Ext(name), filepath.Join(dir, name)
			if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || !slices.Contains([]string{".mount", ".service", ".conf"}, extension) {
				return nil
			}
			if data, _ := os.ReadFile(path); strings.Contains(string(data), "deltafs") || extension == ".conf" {
				text.Write(append(textfile.Decode(data), '\n'))
			}
			return nil
		})
	}
	return strings.NewReplacer("%%", "%", "$$", "$", `\\`, `\`, `\"`, `"`).Replace(text.String())
}

// mentions reports whether text has a path or a URL as a word of its own.
func mentions(text, name string) bool {
	word := `(^|[\s="',]|file://)` + regexp.QuoteMeta(strings.ToValidUTF8(name, "\ufffd")) + `/*($|[\s"',?])`
	return name != "" && regexp.MustCompile(word).MatchString(text)
}
