package cache

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/filesystem/squashfs"
)

const (
	imageSuffix   = ".sqfs"
	currentSuffix = "-current" + imageSuffix
)

// imageName returns NAME-VERSION.sqfs, or false when a mirror's names would make
// that anything but a plain, visible file name.
func imageName(gen Generation) (string, bool) {
	name := gen.Name + "-" + gen.Version + imageSuffix
	plain := gen.Name != "" && gen.Version != "current" && name[0] != '.' && len(name) < 250 &&
		!strings.ContainsFunc(name, func(r rune) bool { return r == '/' || r < ' ' || r == 0x7f })
	return name, plain
}

// linkImages shows complete SquashFS generations under their SquashDelta names.
// The links are a courtesy to the kernel's driver and other clients: no generation
// depends on them, so a failure is not an error and the next Open mends it.
func (c *Cache) linkImages(state State) {
	named := map[string]Generation{}
	for _, gen := range state.Generations {
		name, plain := imageName(gen)
		if earlier, taken := named[name]; plain && gen.Complete && (!taken || earlier.Key != state.Current) {
			named[name] = gen
		}
	}
	for name, gen := range named {
		if !c.linkImage(gen, filepath.Join(c.dir, name)) || gen.Key != state.Current {
			continue
		}
		link := filepath.Join(c.dir, gen.Name+currentSuffix)
		if target, _ := os.Readlink(link); target != name {
			_ = durable.Symlink(name, link)
		}
	}
}

func (c *Cache) linkImage(gen Generation, public string) bool {
	image := filepath.Join(c.GenerationDir(gen.Key), ImageFile)
	if durable.SameFile(image, public) {
		return true
	}
	if !isSquashFS(image) {
		return false
	}
	temp := image + ".link"
	_ = os.Remove(temp)
	if os.Link(image, temp) != nil && os.Symlink(image, temp) != nil {
		return false
	}
	return os.Rename(temp, public) == nil
}

func (c *Cache) unlinkImage(gen Generation) {
	name, plain := imageName(gen)
	public := filepath.Join(c.dir, name)
	if !plain || !durable.SameFile(filepath.Join(c.GenerationDir(gen.Key), ImageFile), public) {
		return
	}
	_ = os.Remove(public)
	link := filepath.Join(c.dir, gen.Name+currentSuffix)
	if target, _ := os.Readlink(link); target == name {
		_ = os.Remove(link)
	}
}

// Foreign is an image that another SquashDelta client left in the cache.
type Foreign struct {
	Name, Version, Path string
}

// Foreign returns the image that NAME-current.sqfs points to. With an empty name
// there must be exactly one such link.
func (c *Cache) Foreign(name string) (Foreign, bool) {
	pattern := "*"
	if name != "" {
		pattern = globEscape(name)
	}
	links, _ := filepath.Glob(filepath.Join(globEscape(c.dir), pattern+currentSuffix))
	if len(links) != 1 {
		return Foreign{}, false
	}
	target, err := os.Readlink(links[0])
	if err != nil {
		return Foreign{}, false
	}
	name = strings.TrimSuffix(filepath.Base(links[0]), currentSuffix)
	version, named := strings.CutPrefix(strings.TrimSuffix(filepath.Base(target), imageSuffix), name+"-")
	path := filepath.Join(c.dir, filepath.Base(target))
	return Foreign{Name: name, Version: version, Path: path}, named && isSquashFS(path)
}

func isSquashFS(path string) bool {
	if info, err := os.Lstat(path); err != nil || !info.Mode().IsRegular() {
		return false
	}
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	return squashfs.HasMagic(f)
}

var globEscape = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`).Replace
