package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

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
	for _, format := range conformingFormats() {
		t.Run(format.name, func(t *testing.T) {
			t.Parallel()
			m := &smallMirror{t: t, format: format.name, dir: t.TempDir()}
			for i := range 3 {
				blob := rpmrepo.Package{Name: "blob00", Version: fmt.Sprint(i + 1), Content: fmt.Append(nil, "content ", i)}
				m.trees = append(m.trees, format.makeTree(t, []rpmrepo.Package{blob}))
			}
			test(t, m)
		})
	}
}

func (m *smallMirror) publish(tree, version int, flags ...string) outcome {
	m.t.Helper()
	return publishTree(m.t, m.trees[tree-1], m.dir, version, flags...)
}

// refuses expects an error that names cause, and the mirror as it was.
func (m *smallMirror) refuses(cause string, tree, version int, flags ...string) {
	m.t.Helper()
	before := describeTree(m.t, m.dir, describeContent, nil)
	fails(m.t, cause, publishArgs(m.trees[tree-1], m.dir, version, flags...)...)
	expectSame(m.t, describeTree(m.t, m.dir, describeContent, nil), before)
}

// verifyWithGPG has GnuPG check the mirror's signature, and returns its status lines.
func (m *smallMirror) verifyWithGPG(key *gnupg.Key) string {
	signed := []string{filepath.Join(m.dir, "sha512sum.txt")}
	if m.format == "deltarepo" {
		signed = []string{filepath.Join(m.dir, repomdPath+".asc"), filepath.Join(m.dir, repomdPath)}
	}
	return string(key.GPG(nil, append([]string{"--status-fd=1", "--verify"}, signed...)...))
}

func TestEveryMirrorKeepsItsFormatAndItsVersions(t *testing.T) {
	eachSmallMirror(t, func(t *testing.T, m *smallMirror) {
		m.publish(1, 1, "--format", m.format)
		client := mountSource(t, m.dir)
		m.publish(2, 2, "--keep", "1")
		client.Sync()
		client.ExpectVersion("2")
		expectSameContent(t, client.Dir, m.trees[1], repomdPath+"*")
		if got := client.Status().Format; string(got) != m.format {
			t.Errorf("the mirror's format became %s", got)
		}
		m.publish(3, 3, "--keep", "1")
		for _, other := range conformingFormats() {
			if other.name != m.format {
				m.refuses("is a "+m.format+" mirror", 1, 4, "--format", other.name)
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

		both := command(t, binary, publishArgs(m.trees[1], m.dir, 2, "--sign-key", old.SecretFile(), "--sign-key", next.Fingerprint)...)
		both.Env = append(os.Environ(), "GNUPGHOME="+next.Home)
		if result := finish(t, both); result.Code != 0 || strings.Contains(result.Stderr, "warning") {
			t.Fatalf("signing with two keys: %+v", result)
		}
		for _, key := range []*gnupg.Key{old, next} {
			if report := fillCache(t, m.dir, t.TempDir(), "--keyring", key.Keyring); report.Version != "2" {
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
			return time.Unix(decode[int64](t, fields[slices.Index(fields, "VALIDSIG")+4]), 0)
		}
		for _, days := range []time.Duration{2, 9} {
			earliest := time.Now().Add(days*24*time.Hour - time.Second)
			m.publish(1, 1, "--format", m.format, "--sign-key", key.SecretFile(), "--valid-for", fmt.Sprintf("%dd", int(days)))
			if got := expiry(); got.Before(earliest) || got.After(time.Now().Add(days*24*time.Hour)) {
				t.Errorf("valid for %d days, and expires at %v", int(days), got)
			}
			fillCache(t, m.dir, t.TempDir(), "--keyring", key.Keyring)
		}
	})
}

func TestImageFormatsShareAMirrorUnderDifferentNames(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	publishTree(t, wordyTree(t, 1), dir, 1)
	publishTree(t, wordyTree(t, 1), dir, 1, "--name", "fixed", "--format", "slicesync", "--accept", "new-name")
	publishTree(t, wordyTree(t, 2), dir, 2, "--name", "fixed")
	publishTree(t, wordyTree(t, 3), dir, 3)
	testenv.ReadFile(t, filepath.Join(dir, "repo-1-3.sqdelta"))
	for source, want := range map[string]string{dir: "3", filepath.Join(dir, "fixed.sqfs"): "2"} {
		if report := fillCache(t, source, t.TempDir()); report.Version != want {
			t.Errorf("%s gave %+v", source, report)
		}
	}
}
