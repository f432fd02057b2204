package rpmrepo

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/internal/testenv"
)

// This file writes deltas as DeltaRepo's descriptions say, with none of the project's
// own code for that format.

const repomdPath = "repodata/repomd.xml"

var (
	packageTypes = []string{"primary", "filelists", "other"}

	recordPattern   = regexp.MustCompile(`(?s)<data type="([^"]+)">.*?href="([^"]+)"`)
	revisionPattern = regexp.MustCompile(`<revision>(.*)</revision>`)
	packagePattern  = regexp.MustCompile(`(?s)<package .*?</package>\n`)
	identityPattern = regexp.MustCompile(`(?s)pkgid="YES">(\w+)<.*?<location href="([^"]+)"`)
	sumPrefix       = regexp.MustCompile(`^[0-9a-f]{64}-`)
)

// Files maps each metadata type of a repository to its file.
func Files(t testing.TB, root string) map[string]string {
	t.Helper()
	hrefs := map[string]string{}
	for _, match := range recordPattern.FindAllSubmatch(testenv.ReadFile(t, filepath.Join(root, repomdPath)), -1) {
		hrefs[string(match[1])] = string(match[2])
	}
	return hrefs
}

// ContentHash returns the SHA-256 RepoId of a repository that has no xml:base.
func ContentHash(t testing.TB, root string) string { return readVersion(t, root).hash }

type version struct {
	root, revision, hash string
	files                map[string]string
	// hrefs maps each package's id to its location.
	hrefs map[string]string
}

func readVersion(t testing.TB, root string) version {
	v := version{root: root, files: Files(t, root), hrefs: map[string]string{}}
	v.revision = string(revisionPattern.FindSubmatch(testenv.ReadFile(t, filepath.Join(root, repomdPath)))[1])
	var lines []string
	for _, match := range identityPattern.FindAllStringSubmatch(v.content(t, "primary"), -1) {
		v.hrefs[match[1]], lines = match[2], append(lines, match[1]+match[2])
	}
	slices.Sort(lines)
	v.hash = fmt.Sprintf("%x", sha256.Sum256([]byte(strings.Join(lines, ""))))
	return v
}

func (v version) content(t testing.TB, kind string) string {
	data, err := filecodec.Decompress(testenv.ReadFile(t, filepath.Join(v.root, v.files[kind])), 1<<30)
	testenv.Check(t, err)
	return string(data)
}

func compress(t testing.TB, text, suffix string) []byte {
	data, err := filecodec.Compress([]byte(text), filecodec.KindOfSuffix(suffix))
	testenv.Check(t, err)
	return data
}

// delta is written once.
type delta struct {
	t        testing.TB
	old, new version
	// dir is the delta's root, and prefix the directory of its files below that.
	dir, prefix string
	// records is for its repomd.xml, and sizes for an index.
	records, sizes string
}

func compare(t testing.TB, old, new string) *delta {
	return &delta{t: t, old: readVersion(t, old), new: readVersion(t, new), prefix: "repodata/"}
}

func (d *delta) id() string { return d.old.hash + "-" + d.new.hash }

func (d *delta) put(kind, name string, data []byte) {
	testenv.WriteFile(d.t, filepath.Join(d.dir, d.prefix+name), data)
	d.records += fmt.Sprintf(`<data type=%q><checksum type="sha256">%x</checksum><location href=%q/><timestamp>%s</timestamp><size>%d</size></data>`,
		kind, sha256.Sum256(data), d.prefix+name, d.new.revision, len(data))
	d.sizes += fmt.Sprintf(`<data type=%q size="%d"/>`, kind, len(data))
}

// putAdded writes the three files that hold the added packages.
func (d *delta) putAdded(suffix string) {
	for _, kind := range packageTypes {
		text := packagePattern.ReplaceAllStringFunc(d.new.content(d.t, kind), func(element string) string {
			for id := range d.old.hrefs {
				if strings.Contains(element, id) {
					return ""
				}
			}
			return element
		})
		d.put(kind, kind+".xml"+suffix, compress(d.t, text, suffix))
	}
}

// putWhole copies one of the new version's files.
func (d *delta) putWhole(kind string) {
	href := d.new.files[kind]
	d.put(kind, sumPrefix.ReplaceAllString(path.Base(href), ""), testenv.ReadFile(d.t, filepath.Join(d.new.root, href)))
}

func (d *delta) putRepomd(id string) []byte {
	text := fmt.Appendf(nil, "<repomd><revision>%s</revision>%s%s</repomd>", d.new.revision, id, d.records)
	testenv.WriteFile(d.t, filepath.Join(d.dir, d.prefix+"repomd.xml"), text)
	return text
}

// removed joins what layout gives for the location of each removed package.
func (d *delta) removed(layout string) (text string) {
	for _, id := range slices.Sorted(maps.Keys(d.old.hrefs)) {
		if d.new.hrefs[id] == "" {
			text += fmt.Sprintf(layout, d.old.hrefs[id])
		}
	}
	return text
}

func (v version) extras() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(v.files)), func(kind string) bool { return slices.Contains(packageTypes, kind) })
}

// unchanged relies on the checksum that createrepo_c puts in each name.
func (d *delta) unchanged(kind string) bool { return d.old.files[kind] == d.new.files[kind] }

// writeDeltametadata writes the dialect of the DeltaRepo tool, and returns the delta's
// record for an index.
func (d *delta) writeDeltametadata(dir string) string {
	d.dir = dir
	d.putAdded(".gz")
	var extras string
	for _, kind := range d.new.extras() {
		if d.unchanged(kind) {
			extras += fmt.Sprintf(`<metadata type=%q unchanged="1" checksum_name="sha256"/>`, kind)
		} else {
			extras += fmt.Sprintf(`<metadata type=%q original="1"/>`, kind)
			d.putWhole(kind)
		}
	}
	span := fmt.Sprintf(`<revision src=%q dst=%q/><timestamp src=%[1]q dst=%[2]q/><contenthash type="sha256" src=%q dst=%q/>`,
		d.old.revision, d.new.revision, d.old.hash, d.new.hash)
	d.put("deltametadata", "deltametadata.xml.xz", compress(d.t, "<deltametadata>"+span+
		`<usedplugins><plugin name="MainDeltaPlugin" version="1">`+d.removed("<removedpackage location_href=%q/>")+
		`<metadata type="primary"/><metadata type="filelists"/><metadata type="other"/></plugin>`+
		`<plugin name="GeneralDeltaPlugin" version="1">`+extras+"</plugin></usedplugins></deltametadata>", ".xz"))
	repomd := d.putRepomd(`<contenthash type="sha256">` + d.id() + "</contenthash>")
	return fmt.Sprintf(`<deltarepo><location href=%q/>%s%s<repomd><timestamp>1</timestamp><size>%d</size><checksum type="sha256">%x</checksum></repomd></deltarepo>`,
		filepath.Base(dir), span, d.sizes, len(repomd), sha256.Sum256(repomd))
}

// writeDesignPage writes the deltarepos directory of a mirror.
func (d *delta) writeDesignPage(mirror string, flat bool) {
	suffix, id := ".gz", `<repoid type="sha256">`+d.id()+"</repoid>"
	if d.dir = filepath.Join(mirror, "deltarepos", d.id()); flat {
		d.prefix, suffix, id = "", "", "<tags><repo>repoid-sha256:"+d.id()+"</repo></tags>"
	}
	d.putAdded(suffix)
	var files string
	for _, kind := range d.old.extras() {
		if !d.unchanged(kind) {
			files += fmt.Sprintf("<location href=%q/>", d.old.files[kind])
		}
	}
	for _, kind := range d.new.extras() {
		if !d.unchanged(kind) {
			d.putWhole(kind)
		}
	}
	d.put("removed", "removed.xml"+suffix, compress(d.t, "<removed><packages>"+d.removed("<location href=%q/>")+"</packages><files>"+files+"</files></removed>", suffix))
	d.putRepomd(id)
	testenv.WriteFile(d.t, filepath.Join(mirror, "deltarepos/deltarepo.xml"), fmt.Appendf(nil,
		`<deltarepos><deltarepo id-type="sha256" from=%q to=%q><location href="deltarepos/%s"/><size>1</size></deltarepo></deltarepos>`, d.old.hash, d.new.hash, d.id()))
}

// writePrototype writes a delta that holds every extra file, and names none as removed.
func (d *delta) writePrototype(dir string) {
	d.dir = dir
	d.putAdded(".gz")
	for _, kind := range d.new.extras() {
		d.putWhole(kind)
	}
	d.put("removed", "removed.xml.xz", compress(d.t, `<removed><database primary="0" filelists="0" other="0"/><packages>`+d.removed("<location href=%q/>")+"</packages><files/></removed>", ".xz"))
	d.putRepomd(`<repoid type="sha256">` + d.id() + "</repoid>")
}
