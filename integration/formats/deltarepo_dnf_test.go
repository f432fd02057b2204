package formats

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
)

const alphaRPM = "Packages/alpha-1-1.noarch.rpm"

// oddRepository is the demo's first version after an edit that dnf accepts.
type oddRepository struct {
	// The edit replaces each match of pattern in repomd.xml, or the first in primary.
	file, pattern, replacement string
	// warning is what the mount has to say, and absent the file that it then lacks.
	warning, absent string
}

var oddRepositories = map[string]oddRepository{
	"wrong sizes":              {"repomd", `<size>\d+`, "<size>7", "", ""},
	"no sizes":                 {"repomd", `<size>\d+</size>`, "", "", ""},
	"wrong open sizes":         {"repomd", `<open-size>\d+`, "<open-size>7", "", ""},
	"odd numbers":              {"repomd", `<(open-size|timestamp)>\d+`, "<$1>-1.0", "", ""},
	"bad open checksums":       {"repomd", `(<open-checksum type="sha256">)\w{4}`, "${1}0000", "", ""},
	"a type twice":             {"repomd", `type="origin"`, `type="notes"`, "", ""},
	"leading slashes":          {"repomd", `href="`, `href="/`, "", ""},
	"unchecked extra file":     {"repomd", `(?s)(type="notes">)\s*<checksum.*?</checksum>`, "$1", `"notes": it has no checksum`, "repodata/*-notes.xml.gz"},
	"extra file outside":       {"repomd", `href="repodata/(\w+-notes)`, `href="../$1`, `-notes.xml.gz" is not inside`, "repodata/*-notes.xml.gz"},
	"package outside":          {"primary", `href="Packages/alpha`, `href="../../blobstore/alpha`, `"../../blobstore/alpha-1-1.noarch.rpm"`, alphaRPM},
	"package at a URL":         {"primary", `href="Packages/alpha`, `href="http://127.0.0.1:1/alpha`, `"http://127.0.0.1:1/alpha-1-1.noarch.rpm"`, alphaRPM},
	"package below a file":     {"primary", `href="Packages/alpha`, `href="repodata/repomd.xml/alpha`, "is taken", alphaRPM},
	"package on a directory":   {"primary", `href="Packages/alpha[^"]*`, `href="repodata`, "is taken", alphaRPM},
	"packages at one path":     {"primary", `href="Packages/golf`, `href="Packages/alpha`, "is taken", "Packages/golf*"},
	"package with no location": {"primary", `<location href="Packages/alpha[^>]*>`, "", "number 2 has no location", alphaRPM},
	"package with no checksum": {"primary", `(?s)(<name>alpha.*?)<checksum.*?</checksum>`, "$1", "alpha-1-1.noarch.rpm\" cannot be checked", alphaRPM},
	"package with no size":     {"primary", `<size package="\d+"`, `<size package=""`, "", ""},
	"package with a slash":     {"primary", `href="Packages/alpha`, `href="/./x/../Packages//alpha`, "", ""},
	"foreign element":          {"primary", `<package `, `<note><package/></note><package `, "", ""},
	"document type":            {"primary", `<metadata `, `<!DOCTYPE metadata><metadata `, "", ""},
	"Latin-1":                  {"primary", `(?s)UTF-8(.*?)<location `, "ISO-8859-1$1<location note=\"caf\xe9\" ", "", ""},
}

func (o oddRepository) write(t testing.TB) string {
	root := t.TempDir()
	Overlay(t, rpmrepo.Demo(t, "r1"), root)
	if o.file == "repomd" {
		editRepomd(t, root, o.pattern, o.replacement)
		return root
	}
	editRepoFile(t, root, o.file, func(data []byte) []byte {
		pattern := regexp.MustCompile(o.pattern)
		match := pattern.FindSubmatchIndex(data)
		return slices.Concat(data[:match[0]], pattern.Expand(nil, []byte(o.replacement), data, match), data[match[1]:])
	})
	return root
}

func TestRepositoriesThatDnfReadsMount(t *testing.T) {
	t.Parallel()
	for name, odd := range oddRepositories {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			root := odd.write(t)
			m := NewMount(t, mirror.New(t, root).URL, "--no-verify")
			if warning := m.Start().Stderr; !strings.Contains(warning, odd.warning) || strings.Contains(warning, "cannot show") != (odd.warning != "") {
				t.Errorf("the warning is %q, want %q", warning, odd.warning)
			}
			ignored := []string{"repodata/*-primary.xml.gz"}
			if odd.absent != "" {
				if found, _ := filepath.Glob(m.Path(odd.absent)); len(found) > 0 {
					t.Errorf("the mount has %q", found)
				}
				ignored = append(ignored, odd.absent)
			}
			ExpectSameContent(t, m.Dir, root, ignored...)
			if Long() { // Each query takes dnf most of a second.
				for _, repo := range []string{root, m.Dir} {
					if result := dnfQuery(t, repo, "", "golf"); result.Code != 0 || !strings.Contains(result.Stdout, "golf") {
						t.Errorf("dnf on %s: %+v", repo, result)
					}
				}
			}
		})
	}
}

func TestWrongSizesDoNotSpoilALazyMountOrAnUpdate(t *testing.T) {
	t.Parallel()
	server, m := repoMirror(t, oddRepositories["wrong sizes"].write(t), "--lazy")
	ExpectSameContent(t, m.Dir, server.Dir)
	editRepomd(t, server.Dir, "<revision>1000", "<revision>1001")
	m.Sync()
	ExpectStrings(t, "types downloaded", DownloadedTypes(t, server))
	ExpectSameContent(t, m.Dir, server.Dir)
}

func TestBadExtraFileFailsAloneUnlessAGoodOneIsHere(t *testing.T) {
	t.Parallel()
	server := mirror.New(t, t.TempDir())
	Overlay(t, rpmrepo.Demo(t, "r1"), server.Dir)
	files := rpmrepo.Files(t, server.Dir)
	testenv.Check(t, os.Remove(filepath.Join(server.Dir, files["other"])))
	notes := filepath.Join(server.Dir, files["notes"])
	testenv.WriteFile(t, notes, bytes.ToUpper(testenv.ReadFile(t, notes)))
	m := NewMount(t, server.URL, "--no-verify")
	warning := m.Start().Stderr
	for _, kind := range []string{"other", "notes"} {
		if _, err := os.ReadFile(m.Path(files[kind])); err == nil || !strings.Contains(warning, files[kind]) {
			t.Errorf("%s reads with %v, after the warning %q", kind, err, warning)
		}
	}
	Overlay(t, rpmrepo.Demo(t, "r1"), server.Dir)
	ExpectSameContent(t, m.Dir, server.Dir)

	Overlay(t, rpmrepo.Demo(t, "r2"), server.Dir)
	other := rpmrepo.Files(t, server.Dir)["other"]
	testenv.Check(t, os.Remove(filepath.Join(server.Dir, other)))
	Fails(t, other, "sync", m.Dir)
	m.ExpectVersion("1000")
}
