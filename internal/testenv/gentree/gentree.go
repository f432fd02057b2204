// Package gentree generates seeded trees shaped like Gentoo's ebuild repository, and
// changes them as a day of commits would.
//
// [GentooFiles] files make about 26,000 directories and 290 MB. Content and times
// depend only on the seed and the calls made.
package gentree

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"
)

// GentooFiles is the size of the real repository.
const GentooFiles = 125_000

var firstDay = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// Tree is a generated directory.
type Tree struct {
	dir        string
	random     *rand.Rand
	language   *language
	categories []string
	packages   []*pkg
	names      map[string]bool
	now        time.Time
	files      int
	touched    map[string]bool // Directories whose times are not yet set.
	err        error
}

type pkg struct {
	category, name string
	seed           uint64
	versions       []int
	distfiles      int // Per version.
}

// Generate fills dir with at least the given number of files, and few more.
func Generate(dir string, files int, seed uint64) (*Tree, error) {
	random := rand.New(rand.NewPCG(seed, 0))
	t := &Tree{dir: dir, random: random, language: newLanguage(random), now: firstDay, names: map[string]bool{}, touched: map[string]bool{}}
	for range max(2, int(math.Sqrt(float64(files))/2)) {
		t.categories = append(t.categories, t.freshName("-"))
	}
	t.write("profiles/repo_name", []byte("gentoo\n"), t.now)
	t.write("metadata/layout.conf", []byte("masters =\nthin-manifests = true\n"), t.now)
	for range 1 + files/600 {
		t.write("eclass/"+t.freshName("_")+".eclass", t.language.script(random, t.language.size(random, 16_000)), t.past())
	}
	for t.files < files-1 && t.err == nil {
		t.addPackage(t.past())
	}
	return t, t.finishDay()
}

// NextDay changes a share of the packages, such as 0.01, and at least one: most get
// a new version, some lose an old one or are edited, and a few are new.
func (t *Tree) NextDay(share float64) error {
	t.now = t.now.AddDate(0, 0, 1)
	count := min(len(t.packages), max(1, int(share*float64(len(t.packages)))))
	for _, i := range t.random.Perm(len(t.packages))[:count] {
		p, when := t.packages[i], t.now.Add(-time.Duration(t.random.IntN(80_000))*time.Second)
		newest := p.versions[len(p.versions)-1]
		switch choice := t.random.IntN(100); {
		case choice < 3:
			t.addPackage(when)
		case choice < 30:
			t.writeVersion(p, newest, when)
		case choice < 55 && len(p.versions) > 1:
			t.remove(p.ebuildPath(p.versions[0]), p.cachePath(p.versions[0]))
			p.versions = p.versions[1:]
			t.writeManifest(p, when)
		default:
			p.versions = append(p.versions, newest+1)
			t.writeVersion(p, newest+1, when)
			t.writeManifest(p, when)
		}
	}
	return t.finishDay()
}

func (t *Tree) past() time.Time {
	return t.now.Add(-time.Duration(t.random.IntN(50_000_000)) * time.Second)
}

func (t *Tree) freshName(separator string) string {
	for {
		words := t.language.words
		if name := words[t.random.IntN(len(words))] + separator + words[t.random.IntN(len(words))]; !t.names[name] {
			t.names[name] = true
			return name
		}
	}
}

func (t *Tree) addPackage(when time.Time) {
	r := t.random
	category := t.categories[int(math.Pow(r.Float64(), 2)*float64(len(t.categories)))]
	p := &pkg{category: category, name: t.freshName(""), seed: r.Uint64(), versions: []int{r.IntN(900)}, distfiles: 1}
	if r.IntN(150) == 0 {
		p.distfiles += r.IntN(220) // Vendored dependencies.
	}
	for r.IntN(100) < 43 {
		p.versions = append(p.versions, p.versions[0]+len(p.versions))
	}
	t.packages = append(t.packages, p)
	for _, version := range p.versions {
		t.writeVersion(p, version, when)
	}
	t.writeManifest(p, when)
	t.write(p.path("metadata.xml"), t.language.metadata(r, p.name), when)
	if r.IntN(3) == 0 {
		for i := range 1 + r.IntN(5) {
			t.write(p.path(fmt.Sprintf("files/%s-%d-%s.patch", p.name, i, t.language.word(r))), t.language.patch(r), when)
		}
	}
}

func (p *pkg) path(name string) string { return p.category + "/" + p.name + "/" + name }
func (p *pkg) release(v int) string {
	return fmt.Sprintf("%s-%d.%d.%d", p.name, v/100, v/10%10, v%10)
}
func (p *pkg) ebuildPath(v int) string { return p.path(p.release(v) + ".ebuild") }
func (p *pkg) cachePath(v int) string {
	return "metadata/md5-cache/" + p.category + "/" + p.release(v)
}

// writeVersion gives all versions of a package one body, and each a few lines of its own.
func (t *Tree) writeVersion(p *pkg, version int, when time.Time) {
	shared := rand.New(rand.NewPCG(p.seed, 0))
	ebuild, cache := t.language.ebuild(shared, t.random)
	t.write(p.ebuildPath(version), ebuild, when)
	t.write(p.cachePath(version), cache, when)
}

func (t *Tree) writeManifest(p *pkg, when time.Time) {
	var manifest []byte
	for _, version := range p.versions {
		r := rand.New(rand.NewPCG(p.seed, uint64(version)+1))
		for i := range p.distfiles {
			manifest = fmt.Appendf(manifest, "DIST %s-%d.tar.gz %d BLAKE2B %s SHA512 %s\n", p.release(version), i, r.IntN(9e6), digest(r, 64), digest(r, 64))
		}
	}
	t.write(p.path("Manifest"), manifest, when)
}

func (t *Tree) write(name string, data []byte, when time.Time) {
	if t.err != nil {
		return
	}
	path := filepath.Join(t.dir, name)
	t.touch(name)
	t.files++
	t.err = errors.Join(t.err, os.WriteFile(path, data, 0o644), os.Chtimes(path, when, when))
}

func (t *Tree) remove(names ...string) {
	for _, name := range names {
		t.touch(name)
		t.err = errors.Join(t.err, os.Remove(filepath.Join(t.dir, name)))
	}
}

// touch makes the directories above name and notes that they changed today.
func (t *Tree) touch(name string) {
	dir := filepath.Dir(name)
	if !t.touched[dir] {
		t.err = errors.Join(t.err, os.MkdirAll(filepath.Join(t.dir, dir), 0o755))
	}
	for ; !t.touched[dir]; dir = filepath.Dir(dir) {
		t.touched[dir] = true
	}
}

func (t *Tree) finishDay() error {
	t.write("metadata/timestamp.chk", []byte(t.now.Format(time.RFC1123Z)+"\n"), t.now)
	for dir := range t.touched {
		if t.err == nil {
			t.err = os.Chtimes(filepath.Join(t.dir, dir), t.now, t.now)
		}
	}
	clear(t.touched)
	return t.err
}
