package formats

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/internal/compress/native"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
)

// repoMirror mounts a copy of a repository, served over HTTP.
func repoMirror(t testing.TB, repo string, flags ...string) (*mirror.Server, *Mount) {
	t.Helper()
	server := mirror.New(t, t.TempDir())
	Overlay(t, repo, server.Dir)
	m := MountSource(t, server.URL, append(flags, "--no-verify")...)
	server.Reset()
	return server, m
}

// usedDeltas lists the directories in deltarepos from which a mirror sent anything.
func usedDeltas(server *mirror.Server) (dirs []string) {
	for _, name := range server.Names() {
		if parts := strings.Split(name, "/"); len(parts) > 2 && parts[0] == "deltarepos" {
			dirs = append(dirs, parts[1])
		}
	}
	return slices.Compact(dirs)
}

func expectSameRepodata(t testing.TB, got, want string, ignore ...string) {
	t.Helper()
	ExpectSameContent(t, filepath.Join(got, "repodata"), filepath.Join(want, "repodata"), ignore...)
}

func decompressFile(t testing.TB, name string) []byte {
	t.Helper()
	content, err := filecodec.Decompress(testenv.ReadFile(t, name), 1<<30)
	testenv.Check(t, err)
	return content
}

func TestDeltaRepoWithNoSystemLibraries(t *testing.T) {
	t.Parallel()
	server, cache := mirror.New(t, t.TempDir()), t.TempDir()
	for _, repo := range []string{"r1", "r3"} {
		Overlay(t, rpmrepo.Demo(t, repo), server.Dir)
		cmd := Command(t, Binary, "sync", server.URL, "--no-verify", "--cache", cache)
		cmd.Env = append(os.Environ(), native.DisableVariable+"=1")
		if result := Finish(t, cmd); result.Code != 0 || !strings.Contains(result.Stdout, "route download") {
			t.Fatalf("%+v", result)
		}
	}
	ExpectStrings(t, "deltas used", usedDeltas(server))
}

// dnfQuery asks Debian's dnf about a repository whose repomd.xml the key, if any, must have signed.
func dnfQuery(t testing.TB, repo, keyring string, query ...string) Outcome {
	t.Helper()
	root, err := os.MkdirTemp("", "dnf") // short enough for the path of gpg-agent's socket
	testenv.Check(t, err)
	defer os.RemoveAll(root)
	result := Finish(t, Command(t, testenv.Tool(t, "dnf"), append([]string{
		"-q", "-y", "--noplugins", "--installroot=" + root, "--releasever=1", "--setopt=reposdir=/dev/null",
		"--repofrompath=t,file://" + repo, "--repo=t", "--setopt=t.skip_if_unavailable=0",
		fmt.Sprint("--setopt=t.repo_gpgcheck=", keyring != ""), "--setopt=t.gpgkey=file://" + keyring, "repoquery",
	}, query...)...))
	homes, _ := filepath.Glob(root + "/var/cache/dnf/*/pubring")
	for _, home := range homes {
		testenv.Run(t, "gpgconf", "--homedir", home, "--kill", "gpg-agent")
	}
	return result
}

// twoRepositories returns two versions of a repository made by createrepo_c: bravo is
// upgraded, charlie rebuilt under its old path, delta removed and echo added.
func twoRepositories(t testing.TB, args ...string) (old, current string) {
	pkg := func(name, version, content string) rpmrepo.Package {
		return rpmrepo.Package{Name: name, Version: version, Content: []byte(content)}
	}
	built, old, current := t.TempDir(), t.TempDir(), t.TempDir()
	first := []rpmrepo.Package{pkg("alpha", "1", "a"), pkg("bravo", "1", "b"), pkg("charlie", "1", "c"), pkg("delta", "1", "d")}
	rpmrepo.Build(t, built, first)
	rpmrepo.Create(t, old, built, first, args...)
	changed := []rpmrepo.Package{pkg("bravo", "2", "B"), pkg("charlie", "1", "C"), pkg("echo", "1", "e")}
	rpmrepo.Build(t, built, changed)
	rpmrepo.Create(t, current, built, append(changed, first[0]), args...)
	return old, current
}

func TestDnfQueriesASignedMountBeforeAndAfterADelta(t *testing.T) {
	t.Parallel()
	key, server := gnupg.NewKey(t), mirror.New(t, t.TempDir())
	old, current := twoRepositories(t)
	secret := key.SecretFile()
	Deltafs(t, "publish", old, server.Dir, "--format", "deltarepo", "--version", "1", "--sign-key", secret)
	m := MountSource(t, server.URL, "--keyring", key.Keyring)
	query := func(args ...string) []string {
		t.Helper()
		result := dnfQuery(t, m.Dir, key.Keyring, args...)
		if result.Code != 0 {
			t.Fatalf("dnf: %+v", result)
		}
		return strings.Fields(result.Stdout)
	}
	ExpectStrings(t, "packages before", query("--qf", "%{name}-%{version}"), "alpha-1", "bravo-1", "charlie-1", "delta-1")

	Deltafs(t, "publish", current, server.Dir, "--format", "deltarepo", "--version", "2", "--sign-key", secret)
	server.Reset()
	if report := m.Sync(); report.Route != "delta" {
		t.Errorf("the report is %+v", report)
	}
	ExpectStrings(t, "files after", query("-l"), "/usr/share/alpha/1", "/usr/share/bravo/2", "/usr/share/charlie/1", "/usr/share/echo/1")
	ExpectStrings(t, "types downloaded", DownloadedTypes(t, server))
	if server.Bytes("*.rpm") > 0 {
		t.Errorf("RPMs came before they were read: %q", server.Names())
	}
	testenv.Run(t, "rpm", "--dbpath", t.TempDir(), "--checksig", m.Path("Packages/charlie-1-1.noarch.rpm"))
	ExpectSameContent(t, m.Dir, current, RepomdPath+"*")
	if result := dnfQuery(t, m.Dir, gnupg.NewKey(t).Keyring); result.Code == 0 {
		t.Errorf("dnf accepts another key: %+v", result)
	}
}

func TestDeltaRepoPublisherKeepsAndPrunes(t *testing.T) {
	t.Parallel()
	for _, dialect := range []string{"deltametadata", "removed"} {
		server := mirror.New(t, t.TempDir())
		publish := func(repo string) Outcome {
			return Deltafs(t, "publish", rpmrepo.Demo(t, repo), server.Dir, "--format", "deltarepo", "--keep", "2", "--dialect", dialect)
		}
		Overlay(t, rpmrepo.Demo(t, "r1"), server.Dir) // a mirror that another tool began
		foreign := []string{"repodata/repomd.xml.key", "repodata/sub/dir/file", "Packages/e/unlisted.rpm", "deltarepos/delta-mine/file", "deltarepos/delta-7/file"}
		for _, name := range foreign {
			testenv.WriteFile(t, filepath.Join(server.Dir, name), []byte("foreign"))
		}
		link := filepath.Join(server.Dir, "repodata/link")
		testenv.Check(t, os.Symlink("repomd.xml.key", link))
		m := MountSource(t, server.URL, "--no-verify")
		publish("r2")
		publish("r3")
		publish("r3")
		server.Reset()
		m.Sync()
		ExpectStrings(t, "deltas used", usedDeltas(server), "delta-2000", "delta-3000")
		ExpectStrings(t, "types downloaded", DownloadedTypes(t, server))
		ExpectSameContent(t, m.Dir, rpmrepo.Demo(t, "r3"), "deltarepos", RepomdPath)

		want := t.TempDir()
		Overlay(t, rpmrepo.Demo(t, "r2"), want)
		Overlay(t, rpmrepo.Demo(t, "r3"), want)
		for _, name := range foreign {
			testenv.WriteFile(t, filepath.Join(want, name), []byte("foreign"))
		}
		if target, err := os.Readlink(link); target != "repomd.xml.key" {
			t.Errorf("the link leads to %q, %v", target, err)
		}
		testenv.Check(t, os.RemoveAll(link))
		ExpectSameContent(t, server.Dir, want, "deltarepos", RepomdPath)
	}
}

func TestDeltaRepoPublisherRefusals(t *testing.T) {
	t.Parallel()
	root, tree := t.TempDir(), t.TempDir()
	Deltafs(t, "publish", rpmrepo.Demo(t, "r1"), root, "--format", "deltarepo", "--version", "1")
	Overlay(t, rpmrepo.Demo(t, "r2"), tree)
	Fails(t, "already has version 1", "publish", tree, root, "--format", "deltarepo", "--version", "1")
	Fails(t, "its own mirror", "publish", tree, tree, "--format", "deltarepo")
	Fails(t, "run createrepo_c", "publish", t.TempDir(), root, "--format", "deltarepo")
	testenv.WriteFile(t, filepath.Join(tree, "Packages/kilo-1-1.noarch.rpm"), []byte("changed since"))
	Fails(t, "kilo-1-1.noarch.rpm: it does not match", "publish", tree, root, "--format", "deltarepo")
	ExpectSameContent(t, MountSource(t, root).Dir, rpmrepo.Demo(t, "r1"), RepomdPath)

	Deltafs(t, "publish", rpmrepo.Demo(t, "r3"), root, "--format", "deltarepo", "--keep", "1")
	ExpectSameContent(t, root, rpmrepo.Demo(t, "r3"), "deltarepos")
}

func TestDeltaRepoToolOptions(t *testing.T) {
	t.Parallel()
	old, target := rpmrepo.Demo(t, "r1"), rpmrepo.Demo(t, "r2")
	ExpectStrings(t, "data types", strings.Fields(Deltafs(t, "delta", "make", "-l").Stdout), "primary", "filelists", "other")
	for options, whole := range map[string][]string{
		"--skip=comps":                   nil,
		"-t sha512":                      nil,
		"--skip other --dialect removed": {"other"},
		"--do-only other":                {"filelists", "primary"},
	} {
		parent, out := t.TempDir(), t.TempDir()
		Deltafs(t, append([]string{"delta", "make", old, target, "-o", parent}, strings.Fields(options)...)...)
		made, _ := filepath.Glob(parent + "/*-*")
		if len(made) != 1 {
			t.Fatalf("%s made %q", options, made)
		}
		description := Deltafs(t, "inspect", made[0]).Stdout
		if id, _, _ := strings.Cut(filepath.Base(made[0]), "-"); !strings.Contains(description, id) ||
			strings.Contains(description, "removed dialect") != strings.Contains(options, "removed") ||
			strings.Contains(description, "sha512:") != strings.Contains(options, "sha512") {
			t.Errorf("%s gives\n%s", options, description)
		}
		var copies []string
		for _, kind := range []string{"filelists", "other", "primary"} {
			if rpmrepo.Files(t, made[0])[kind] == rpmrepo.Files(t, target)[kind] {
				copies = append(copies, kind)
			}
		}
		ExpectStrings(t, options+" ships whole", copies, whole...)
		Deltafs(t, "delta", "apply", old, made[0], "-o", out)
		expectSameRepodata(t, out, target, path.Base(RepomdPath))
		Fails(t, "for another base", "delta", "apply", out, made[0], out)
		Fails(t, "would be lost", "delta", "make", old, target, out)
	}
	for _, options := range []string{"-t crc32", "--skip primry", "--dialect other", "-s other -d other", "-o elsewhere"} {
		if result := Try(t, append([]string{"delta", "make", old, target, t.TempDir()}, strings.Fields(options)...)...); result.Code != 2 {
			t.Errorf("%s: %+v", options, result)
		}
	}
}

func TestDeltaRepoToolsWriteInPlace(t *testing.T) {
	t.Parallel()
	old, target := rpmrepo.Demo(t, "r1"), rpmrepo.Demo(t, "r2")
	for _, below := range []string{"", "repodata", RepomdPath} {
		repo, delta := t.TempDir(), t.TempDir()
		Overlay(t, old, repo)
		Deltafs(t, "delta", "make", target, old, delta)
		for _, root := range []string{repo, delta} {
			testenv.WriteFile(t, filepath.Join(root, RepomdPath+".key"), []byte("key"))
			testenv.WriteFile(t, filepath.Join(root, RepomdPath+".asc"), []byte("stale"))
		}
		Deltafs(t, "delta", "make", old, target, filepath.Join(delta, below))
		Deltafs(t, "delta", "apply", filepath.Join(repo, below), delta, filepath.Join(repo, below))
		for _, root := range []string{repo, delta} {
			testenv.Check(t, os.Remove(filepath.Join(root, RepomdPath+".key")))
		}
		expectSameRepodata(t, repo, target, path.Base(RepomdPath))
	}
}

func TestGoingBackToAnOldTreeForgetsNoRevision(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	Deltafs(t, "publish", rpmrepo.Demo(t, "r1"), root, "--format", "deltarepo")
	Deltafs(t, "publish", rpmrepo.Demo(t, "r2"), root, "--version", "second")
	Deltafs(t, "publish", rpmrepo.Demo(t, "r1"), root)
	Fails(t, "second", "publish", rpmrepo.Demo(t, "r3"), root, "--version", "second")
	Deltafs(t, "publish", rpmrepo.Demo(t, "r3"), root, "--keep", "1")
	deltas, _ := filepath.Glob(root + "/deltarepos/delta-*")
	ExpectStrings(t, "deltas kept", deltas, root+"/deltarepos/delta-3000")
}
