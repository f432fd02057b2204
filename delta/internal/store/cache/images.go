package cache

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/snapshot/squashfs"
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
// depends on them, so a failure is not an error and the next Open mends it. A name
// that somebody else's file has stays theirs.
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
		target, err := os.Readlink(link)
		if errors.Is(err, fs.ErrNotExist) || target != name && isVersionOf(gen.Name, target) {
			_ = durable.Symlink(name, link)
		}
	}
}

func (c *Cache) linkImage(gen Generation, public string) bool {
	image := filepath.Join(c.GenerationDir(gen.Key), ImageFile)
	if durable.SameFile(image, public) {
		return true
	}
	if _, err := os.Lstat(public); !isSquashFS(image) || err == nil && !c.madeLink(gen, public) {
		return false
	}
	temp := image + ".link"
	_ = os.Remove(temp)
	if os.Link(image, temp) != nil && os.Symlink(image, temp) != nil {
		return false
	}
	return os.Rename(temp, public) == nil
}

// isVersionOf reports whether a link's target is named like an image of a repository, beside the link.
func isVersionOf(repository, target string) bool {
	return strings.HasPrefix(target, repository+"-") && strings.HasSuffix(target, imageSuffix) && !strings.Contains(target, "/")
}

// madeLink reports whether public, which has gen's name, is a link that deltafs made to
// one of its own images. An adopted image is still the other client's.
func (c *Cache) madeLink(gen Generation, public string) bool {
	if target, err := os.Readlink(public); err == nil {
		return strings.HasPrefix(target, c.generationsDir()+"/")
	}
	entries, _ := os.ReadDir(c.generationsDir())
	return slices.ContainsFunc(entries, func(entry fs.DirEntry) bool {
		key := Key(entry.Name())
		return key != KeyOf(gen.Format, gen.Version, AdoptedID) && durable.SameFile(filepath.Join(c.GenerationDir(key), ImageFile), public)
	})
}

// RemoveGeneration deletes a generation's files, and leaves the state as it is.
func (c *Cache) RemoveGeneration(gen Generation) error {
	c.unlinkImage(gen)
	return os.RemoveAll(c.GenerationDir(gen.Key))
}

func (c *Cache) unlinkImage(gen Generation) {
	name, plain := imageName(gen)
	public := filepath.Join(c.dir, name)
	if !plain || !durable.SameFile(filepath.Join(c.GenerationDir(gen.Key), ImageFile), public) || !c.madeLink(gen, public) {
		return
	}
	_ = os.Remove(public)
	link := filepath.Join(c.dir, gen.Name+currentSuffix)
	if target, _ := os.Readlink(link); target == name {
		_ = os.Remove(link)
	}
}

// AdoptedID stands for the ID in the key of a generation that holds a [Foreign] image.
const AdoptedID = "adopted"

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
