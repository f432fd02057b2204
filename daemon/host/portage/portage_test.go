package portage

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// system returns an installation whose files are named from /etc/portage, or with a
// leading @ from the shipped directory.
func system(t *testing.T, files, env map[string]string) System {
	root := t.TempDir()
	for name, text := range files {
		testenv.WriteFile(t, filepath.Join(root, "etc/portage", strings.Replace(name, "@", "../../shipped/", 1)), []byte(text))
	}
	variables := map[string]string{"PORTAGE_CONFIGROOT": root, "ROOT": root}
	maps.Copy(variables, env)
	return System{Shipped: filepath.Join(root, "shipped"), Getenv: func(name string) string { return variables[name] }}
}

const shipped = "[gentoo]\nlocation = /var/db/repos/gentoo\nsync-type = rsync\nsync-uri = rsync://a/b\nsync-openpgp-key-path = /key\n"

func TestFilesMergeInPortagesOrder(t *testing.T) {
	s := system(t, map[string]string{
		"@repos.conf":        shipped,
		"repos.conf/a/z":     "[gentoo]\nsync-type = git\nsync-uri = first",
		"repos.conf/a.conf":  "\uFEFF[gentoo]\r\nSync-Type: deltafs\r\n",
		"repos.conf/b~":      "[gentoo]\nsync-type = backup",
		"repos.conf/.hidden": "junk",
		"repos.conf/CVS/x":   "junk",
	}, nil)
	link := filepath.Join(t.TempDir(), "link")
	testenv.Check(t, os.Symlink("/var/db/repos/gentoo/", link))
	repo, err := s.RepoAt(link)
	if want := (Repo{Name: "gentoo", Location: "/var/db/repos/gentoo", SyncType: "deltafs", SyncURI: "first", KeyPath: "/key"}); repo != want {
		t.Errorf("got %+v, %v", repo, err)
	}
	if _, err := s.RepoAt("/var/db/repos"); !errors.Is(err, ErrNoRepo) {
		t.Errorf("got %v for another directory", err)
	}
}

func TestQuotedLocationIsExplained(t *testing.T) {
	_, err := system(t, map[string]string{"repos.conf": "[a]\nlocation = \"/x\""}, nil).RepoAt("/x")
	if err == nil || !strings.Contains(err.Error(), "in quotes") {
		t.Errorf("got %v", err)
	}
}

func TestEnvironmentReplacesTheFiles(t *testing.T) {
	s := system(t, map[string]string{"@repos.conf": shipped}, map[string]string{"PORTAGE_REPOSITORIES": "[x]\nlocation=%(EROOT)sx", "ROOT": "/r"})
	if repos, err := s.Repos(); !slices.Equal(repos, []Repo{{Name: "x", Location: "/r/x"}}) {
		t.Errorf("got %+v, %v", repos, err)
	}
}

func TestBadReposConfIsExplained(t *testing.T) {
	bomb := "[a]\nlocation=%(b)s\nb=" + strings.Repeat("%(c)s", 999) + "\nc=" + strings.Repeat("%(d)s", 999) + "\nd="
	for text, want := range map[string]string{
		"location = /x":                     "line 1: a [section] must come first",
		"[a]\n\nlocation /x":                "line 3: this is neither",
		"[a]\nx=1\nX=2":                     "line 3: x is set twice",
		"[a]\n[a]":                          "line 2: [a] appears twice",
		"[a]\nsync-uri=http://u:secret%40h": "line 2: write %% for a percent sign",
		"[a]\nlocation=%(location)s":        "refers to itself",
		"[a]\nlocation=%(x)s":               "%(x)s refers to a key that is not set",
		bomb:                                "expands to over",
		strings.Repeat("#", maxFileSize+1):  "larger than the limit",
	} {
		_, err := system(t, map[string]string{"repos.conf": text}, nil).Repos()
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "repos.conf") || strings.Contains(err.Error(), "secret") {
			t.Errorf("%.40q: got %v, want %q", text, err, want)
		}
	}
}

func TestDirectoryCycleIsRefused(t *testing.T) {
	s := system(t, map[string]string{"repos.conf/a": ""}, nil)
	testenv.Check(t, os.Symlink(".", s.ReposConf()+"/loop"))
	if _, err := s.Repos(); err == nil || !strings.Contains(err.Error(), "nested") {
		t.Errorf("got %v", err)
	}
}

func TestOrigin(t *testing.T) {
	const keyring = "keyring=/usr/share/openpgp-keys/gentoo-release.asc"
	const official = "mirror://gentoo/snapshots/squashfs " + keyring + ",name=gentoo"
	for _, c := range []struct {
		name, syncType, uri string
		want                string
	}{
		{"gentoo", "rsync", "rsync://rsync.gentoo.org/gentoo-portage", official},
		{"gentoo", "deltafs", "rsync://rsync.gentoo.org/gentoo-portage", official},
		{"gentoo", "", "", official},
		{"gentoo", "squashdelta", "mirror://gentoo/../x", "mirror://gentoo/../x " + keyring},
		{"gentoo", "deltafs", "https://example.org/own", "https://example.org/own"},
		{"guru", "rsync", "rsync://example.org/guru", ""},
		{"guru", "deltafs", "", ""},
		{"guru", "deltafs", "relative", ""},
	} {
		got, err := Repo{Name: c.name, SyncType: c.syncType, SyncURI: c.uri}.Origin()
		if strings.TrimSpace(got.URI+" "+listOf(got)) != c.want || (err != nil) != (c.want == "") {
			t.Errorf("%+v: got %+v, %v", c, got, err)
		}
	}
}

func TestGentooMirrors(t *testing.T) {
	for conf, want := range map[string]string{
		``:                                       "https://distfiles.gentoo.org",
		`GENTOO_MIRRORS="ftp://a rsync://b"`:     "https://distfiles.gentoo.org",
		`export GENTOO_MIRRORS = http://a/ # it`: "http://a",
		"GENTOO_MIRRORS=\"http://a \\\n  ftp://b\n /c http://a/\"":                   "http://a /c",
		"H='http://a'\nGENTOO_MIRRORS=$H/x\nGENTOO_MIRRORS=\"${H} $GENTOO_MIRRORS\"": "http://a http://a/x",
		"USE=\"a\nGENTOO_MIRRORS=/no \\\" b\"\nsource other":                         "http://sourced",
	} {
		s := system(t, map[string]string{"make.conf": conf, "other": "GENTOO_MIRRORS=http://sourced"}, nil)
		for _, uri := range []string{gentooSnapshots, "mirror://gentoo/../snapshots/squashfs", "mirror://gentoo/"} {
			got, err := s.Expand(uri)
			if strings.Join(got, " ") != strings.Join(strings.Fields(want), "/snapshots/squashfs ")+"/snapshots/squashfs" {
				t.Errorf("%q, %s: got %q, %v", conf, uri, got, err)
			}
		}
	}
}

func TestSourcedPathLeadsOutOfTheTargetOfALink(t *testing.T) {
	s := system(t, map[string]string{"make.conf": "source link/../other", "a/b/file": "", "a/other": "GENTOO_MIRRORS=/sourced"}, nil)
	testenv.Check(t, os.Symlink("a/b", filepath.Join(s.Getenv("ROOT"), "etc/portage/link")))
	if got, err := s.Expand("mirror://gentoo/x"); !slices.Equal(got, []string{"/sourced/x"}) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestBrokenMakeConfDoesNotMeanTheDefaultHost(t *testing.T) {
	for conf, want := range map[string]string{
		"\nGENTOO_MIRRORS=\"http://a":           "line 2: a quote in GENTOO_MIRRORS is not closed",
		"A=\"\n\"\nGENTOO_MIRRORS=/a /b":        "line 3: this is not NAME",
		"source missing":                        "sources a file",
		"source make.conf":                      "nested",
		"A=a" + strings.Repeat("\nA=$A$A", 100): "expand to over",
	} {
		got, err := system(t, map[string]string{"make.conf": conf}, nil).Expand(gentooSnapshots)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %q, %v", conf, got, err)
		}
	}
}

func TestEnvironmentAndNamedMirrors(t *testing.T) {
	s := system(t, map[string]string{"mirrors": "own http://a http://b/ # c\n", "make.conf": "GENTOO_MIRRORS=/a http_proxy=p https_proxy=q"},
		map[string]string{"GENTOO_MIRRORS": "/env", "HTTPS_PROXY": "r"})
	for uri, want := range map[string][]string{"mirror://own/x": {"http://a/x", "http://b/x"}, "mirror://gentoo/x": {"/env/x"}, "mirror://none/x": nil} {
		if got, err := s.Expand(uri); !slices.Equal(got, want) || (err != nil) != (want == nil) {
			t.Errorf("%s: got %q, %v", uri, got, err)
		}
	}
	if got, err := s.Environment(); !maps.Equal(got, map[string]string{"HTTP_PROXY": "p"}) {
		t.Errorf("got proxies %v, %v", got, err)
	}
}

func FuzzReposConf(f *testing.F) {
	f.Add(shipped)
	f.Add("[DEFAULT]\na: %%\n[x]\nlocation = %(A)s\n  more\n; comment")
	f.Fuzz(func(t *testing.T, text string) {
		c := newINI(nil)
		if c.parse("fuzz", text) != nil {
			return
		}
		repos, _ := c.repos()
		for _, repo := range repos {
			if origin, err := repo.Origin(); len(repo.SyncURI) > maxValueSize || err == nil && origin.URI == "" {
				t.Errorf("%+v gives %+v", repo, origin)
			}
		}
	})
}

func FuzzMakeConf(f *testing.F) {
	f.Add("export A='x' # c\nB=\"${A} \\\n$A\\\"\"y")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "source") {
			t.Skip("it would read this machine's files")
		}
		c := makeConf{variables: map[string]string{}}
		_ = c.parse("fuzz", text)
		for name, value := range c.variables {
			if len(value) > maxAssigned+len(text) {
				t.Errorf("%s has %d bytes", name, len(value))
			}
		}
	})
}
