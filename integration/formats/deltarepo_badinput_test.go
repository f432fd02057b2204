package formats

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
)

// editRepoFile changes the content of a metadata file, and has repomd.xml vouch for
// the result under the name repodata/edited-TYPE.xml.zst.
func editRepoFile(t testing.TB, root, kind string, edit func([]byte) []byte) {
	t.Helper()
	data, err := filecodec.Compress(edit(decompressFile(t, filepath.Join(root, rpmrepo.Files(t, root)[kind]))), filecodec.Zstd)
	testenv.Check(t, err)
	href := "repodata/edited-" + kind + ".xml.zst"
	testenv.WriteFile(t, filepath.Join(root, href), data)
	editRepomd(t, root, `(?s)<data type="`+kind+`">.*?</data>`, fmt.Sprintf(
		`<data type=%q><checksum type="sha256">%x</checksum><location href=%q/><size>%d</size></data>`, kind, sha256.Sum256(data), href, len(data)))
}

func editRepomd(t testing.TB, root, pattern, replacement string) {
	name := filepath.Join(root, RepomdPath)
	testenv.WriteFile(t, name, regexp.MustCompile(pattern).ReplaceAll(testenv.ReadFile(t, name), []byte(replacement)))
}

func replaceOnce(old, replacement string) func([]byte) []byte {
	return func(data []byte) []byte { return bytes.Replace(data, []byte(old), []byte(replacement), 1) }
}

func xmlBomb([]byte) []byte { return append([]byte("<metadata>"), make([]byte, 40<<20)...) }

func TestBadRepositoryLeavesTheMountedVersion(t *testing.T) {
	t.Parallel()
	server, m := repoMirror(t, rpmrepo.Demo(t, "r1"))
	root := server.Dir
	primary := func(edit func([]byte) []byte) func() { return func() { editRepoFile(t, root, "primary", edit) } }
	repomd := func(pattern, replacement string) func() { return func() { editRepomd(t, root, pattern, replacement) } }
	for _, c := range []struct {
		spoil       func()
		file, cause string
	}{
		{repomd(`href="repodata/`, `href="../`), "repomd.xml", "not inside the repository"},
		{repomd(`</repomd>`, ``), "repomd.xml", "malformed XML"},
		{repomd(`type="sha256"`, `type="crc32"`), "repomd.xml", "unknown hash type"},
		{repomd(`<size>`, `<size>99999999999`), "primary.xml.gz", "larger than"},
		{repomd(`>[0-9a-f]{8}([0-9a-f]{56}</checksum)`, `>00000000$1`), ".xml.gz", "match"},
		{primary(replaceOnce(`</format>`, ``)), "edited-primary", "malformed XML"},
		{primary(xmlBomb), "edited-primary", "expands past its limit"},
	} {
		Overlay(t, rpmrepo.Demo(t, "r2/repodata"), filepath.Join(root, "repodata"))
		c.spoil()
		if result := Fails(t, c.cause, "sync", m.Dir); !strings.Contains(result.Stderr, c.file) {
			t.Errorf("the error does not name %s: %s", c.file, result.Stderr)
		}
	}
	ExpectSameContent(t, m.Dir, rpmrepo.Demo(t, "r1"))
	Overlay(t, rpmrepo.Demo(t, "r2"), root)
	m.Sync()
	ExpectSameContent(t, m.Dir, rpmrepo.Demo(t, "r2"))
}

func TestBadRepoDeltaIsNamedAndPassedOver(t *testing.T) {
	t.Parallel()
	for want, spoil := range map[string]func(t *testing.T, delta string){
		"only.*for another base": func(t *testing.T, delta string) {
			Overlay(t, rpmrepo.Demo(t, "r3/deltarepos/r2-r3"), delta)
		},
		"only/repodata/.*other.xml.gz": func(t *testing.T, delta string) {
			testenv.WriteFile(t, filepath.Join(delta, rpmrepo.Files(t, delta)["other"]), make([]byte, 507))
		},
		"edited-filelists.*malformed XML": func(t *testing.T, delta string) {
			editRepoFile(t, delta, "filelists", replaceOnce("</file>", ""))
		},
		"edited-primary.*expands past": func(t *testing.T, delta string) { editRepoFile(t, delta, "primary", xmlBomb) },
		"deltarepo.xml.*not inside": func(t *testing.T, delta string) {
			index := filepath.Join(delta, "../deltarepo.xml")
			testenv.WriteFile(t, index, replaceOnce("deltarepos/only", "../only")(testenv.ReadFile(t, index)))
		},
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			server, m := repoMirror(t, rpmrepo.Demo(t, "r1"))
			Overlay(t, rpmrepo.Demo(t, "r2"), server.Dir)
			OfferDelta(t, server.Dir, rpmrepo.Demo(t, "r3/deltarepos/r1-r2"), "sha256", rpmrepo.ContentHash(t, rpmrepo.Demo(t, "r1")), rpmrepo.ContentHash(t, rpmrepo.Demo(t, "r2")))
			spoil(t, filepath.Join(server.Dir, "deltarepos/only"))
			if result := Deltafs(t, "sync", m.Dir); !regexp.MustCompile(want).MatchString(result.Stderr) {
				t.Errorf("the warning is %q", result.Stderr)
			}
			ExpectSameContent(t, m.Dir, rpmrepo.Demo(t, "r2"))
		})
	}
}

func TestAlteredRPMIsNeverServed(t *testing.T) {
	t.Parallel()
	const rpm = "Packages/alpha-1-1.noarch.rpm"
	server, m := repoMirror(t, rpmrepo.Demo(t, "r1"))
	server.Set(mirror.Faults{Match: "*.rpm", Corrupt: true})
	if data, err := os.ReadFile(m.Path(rpm)); err == nil || len(data) > 0 {
		t.Errorf("read %d bytes: %v", len(data), err)
	}
	server.Set(mirror.Faults{})
	ExpectSameContent(t, m.Dir, rpmrepo.Demo(t, "r1"))
}

func TestRPMsOnAnotherServer(t *testing.T) {
	t.Parallel()
	elsewhere, repo := mirror.New(t, rpmrepo.Demo(t, "r1")), t.TempDir()
	Overlay(t, rpmrepo.Demo(t, "r1/repodata"), filepath.Join(repo, "repodata"))
	editRepoFile(t, repo, "primary", func(data []byte) []byte {
		return bytes.ReplaceAll(data, []byte("<location "), fmt.Appendf(nil, "<location xml:base=%q ", elsewhere.URL))
	})
	published := t.TempDir()
	Deltafs(t, "publish", repo, published, "--format", "deltarepo")
	ExpectSameContent(t, MountSource(t, published).Dir, rpmrepo.Demo(t, "r1"), "repodata")
}

func TestRepomdSignatureIsDemandedAndNeverGoesBack(t *testing.T) {
	t.Parallel()
	key, server := gnupg.NewKey(t), mirror.New(t, t.TempDir())
	signature := filepath.Join(server.Dir, RepomdPath+".asc")
	// Both versions are signed in the same second, so their own dates have to decide.
	signer := key.At(time.Now().Add(-time.Hour))
	offer := func(repo string, by *gnupg.Key) {
		Overlay(t, rpmrepo.Demo(t, repo), server.Dir)
		testenv.WriteFile(t, signature, by.DetachSign(testenv.ReadFile(t, filepath.Join(server.Dir, RepomdPath))))
	}
	offer("r2", signer)
	m := MountSource(t, server.URL, "--keyring", key.Keyring)
	if m.Read(RepomdPath+".asc") != string(testenv.ReadFile(t, signature)) {
		t.Error("the mount has another signature")
	}
	offer("r1", signer)
	Fails(t, "older", "sync", m.Dir)
	offer("r3", gnupg.NewKey(t))
	Fails(t, "repomd.xml.asc: signed by an unknown key", "sync", m.Dir)
	offer("r3", key)
	editRepomd(t, server.Dir, "Demo", "Forged")
	Fails(t, "repomd.xml.asc: the signature is bad", "sync", m.Dir)
	testenv.Check(t, os.Remove(signature))
	Fails(t, "repomd.xml.asc: the signature is missing", "sync", m.Dir)
	m.ExpectVersion("2000")
	offer("r3", key)
	m.Sync()
	m.ExpectVersion("3000")
}
