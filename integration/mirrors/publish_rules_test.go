package mirrors

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

// smallMirror is a mirror of one format, with three small trees to publish in it.
type smallMirror struct {
	t      *testing.T
	format string
	dir    string
	trees  []string
}

// eachSmallMirror runs a test for every format that publishes.
func eachSmallMirror(t *testing.T, test func(*testing.T, *smallMirror)) {
	t.Parallel()
	for _, format := range ConformingFormats() {
		t.Run(format.Name, func(t *testing.T) {
			t.Parallel()
			m := &smallMirror{t: t, format: format.Name, dir: t.TempDir()}
			for i := range 3 {
				blob := rpmrepo.Package{Name: "blob00", Version: fmt.Sprint(i + 1), Content: fmt.Append(nil, "content ", i)}
				m.trees = append(m.trees, format.MakeTree(t, []rpmrepo.Package{blob}))
			}
			test(t, m)
		})
	}
}

func (m *smallMirror) publish(tree, version int, flags ...string) Outcome {
	m.t.Helper()
	return PublishTree(m.t, m.trees[tree-1], m.dir, version, flags...)
}

// refuses expects an error that names cause, and the mirror as it was.
func (m *smallMirror) refuses(cause string, tree, version int, flags ...string) {
	m.t.Helper()
	before := DescribeTree(m.t, m.dir, DescribeContent, nil)
	Fails(m.t, cause, PublishArgs(m.trees[tree-1], m.dir, version, flags...)...)
	ExpectSame(m.t, DescribeTree(m.t, m.dir, DescribeContent, nil), before)
}

// verifyWithGPG has GnuPG check the mirror's signature, and returns its status lines.
func (m *smallMirror) verifyWithGPG(key *gnupg.Key) string {
	signed := []string{filepath.Join(m.dir, "sha512sum.txt")}
	if m.format == "deltarepo" {
		signed = []string{filepath.Join(m.dir, RepomdPath+".asc"), filepath.Join(m.dir, RepomdPath)}
	}
	return string(key.GPG(nil, append([]string{"--status-fd=1", "--verify"}, signed...)...))
}

func TestEveryMirrorKeepsItsFormatAndItsVersions(t *testing.T) {
	eachSmallMirror(t, func(t *testing.T, m *smallMirror) {
		m.publish(1, 1, "--format", m.format)
		client := MountSource(t, m.dir)
		m.publish(2, 2, "--keep", "1")
		client.Sync()
		client.ExpectVersion("2")
		ExpectSameContent(t, client.Dir, m.trees[1], RepomdPath+"*")
		if got := client.Status().Format; string(got) != m.format {
			t.Errorf("the mirror's format became %s", got)
		}
		m.publish(3, 3, "--keep", "1")
		for _, other := range ConformingFormats() {
			if other.Name != m.format {
				m.refuses("is a "+m.format+" mirror", 1, 4, "--format", other.Name)
			}
		}
		m.refuses("already has version 1, before 3", 1, 1)
		m.refuses("already has version 2, before 3", 3, 2)
		m.refuses("with other content", 2, 3)
		m.publish(3, 3)
		client.Sync()
		client.ExpectVersion("3")
	})
}

func TestEveryMirrorChangesKeysWithoutStrandingClients(t *testing.T) {
	eachSmallMirror(t, func(t *testing.T, m *smallMirror) {
		old, next := gnupg.NewKey(t), gnupg.NewKey(t)
		m.publish(1, 1, "--format", m.format, "--sign-key", old.SecretFile())
		m.refuses("give --sign-key", 2, 2)

		both := Command(t, Binary, PublishArgs(m.trees[1], m.dir, 2, "--sign-key", old.SecretFile(), "--sign-key", next.Fingerprint)...)
		both.Env = append(os.Environ(), "GNUPGHOME="+next.Home)
		if result := Finish(t, both); result.Code != 0 || strings.Contains(result.Stderr, "warning") {
			t.Fatalf("signing with two keys: %+v", result)
		}
		for _, key := range []*gnupg.Key{old, next} {
			if report := FillCache(t, m.dir, t.TempDir(), "--keyring", key.Keyring); report.Version != "2" {
				t.Errorf("a client with one key got %+v", report)
			}
		}
		keyFile := filepath.Join(m.dir, pgp.KeyFileName)
		if listing := string(old.GPG(nil, "--with-colons", "--show-keys", keyFile)); strings.Count(listing, "pub:") != 2 || strings.Contains(listing, "sec:") {
			t.Errorf("the mirror's key file holds:\n%s", listing)
		}
		old.GPG(nil, "--import", keyFile)
		if status := m.verifyWithGPG(old); strings.Count(status, "GOODSIG") != 2 {
			t.Errorf("GnuPG found:\n%s", status)
		}

		old.Revoke()
		testenv.WriteFile(t, keyFile, append(testenv.ReadFile(t, keyFile), testenv.ReadFile(t, old.Keyring)...))
		result := m.publish(3, 3, "--sign-key", next.SecretFile())
		if listing := string(next.GPG(nil, "--with-colons", "--show-keys", keyFile)); !strings.Contains(listing, "pub:r:") {
			t.Errorf("the revoked key has left the mirror's key file:\n%s", listing)
		}
		if !strings.Contains(result.Stderr, "clients that have only that key stop updating") {
			t.Errorf("dropping a key drew no warning: %+v", result)
		}
	})
}

func TestEveryMirrorStatesItsExpiryUnderTheSignature(t *testing.T) {
	eachSmallMirror(t, func(t *testing.T, m *smallMirror) {
		key := gnupg.NewKey(t)
		expiry := func() time.Time {
			if m.format != "deltarepo" {
				return expectValidMirror(t, m.dir).Expires
			}
			fields := strings.Fields(m.verifyWithGPG(key))
			return time.Unix(Decode[int64](t, fields[slices.Index(fields, "VALIDSIG")+4]), 0)
		}
		for _, days := range []time.Duration{2, 9} {
			earliest := time.Now().Add(days*24*time.Hour - time.Second)
			m.publish(1, 1, "--format", m.format, "--sign-key", key.SecretFile(), "--valid-for", fmt.Sprintf("%dd", int(days)))
			if got := expiry(); got.Before(earliest) || got.After(time.Now().Add(days*24*time.Hour)) {
				t.Errorf("valid for %d days, and expires at %v", int(days), got)
			}
			FillCache(t, m.dir, t.TempDir(), "--keyring", key.Keyring)
		}
	})
}

func TestImageFormatsShareAMirrorUnderDifferentNames(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	PublishTree(t, WordyTree(t, 1), dir, 1)
	PublishTree(t, WordyTree(t, 1), dir, 1, "--name", "fixed", "--format", "slicesync", "--accept", "new-name")
	PublishTree(t, WordyTree(t, 2), dir, 2, "--name", "fixed")
	PublishTree(t, WordyTree(t, 3), dir, 3)
	testenv.ReadFile(t, filepath.Join(dir, "repo-1-3.sqdelta"))
	for source, want := range map[string]string{dir: "3", filepath.Join(dir, "fixed.sqfs"): "2"} {
		if report := FillCache(t, source, t.TempDir()); report.Version != want {
			t.Errorf("%s gave %+v", source, report)
		}
	}
}
