package integration

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
)

func repoVector(t testing.TB, name string) string { return testenv.Vectors(t, "deltarepo", name) }

type repoCase struct {
	Old, Delta, Target string
	HashType           string            `json:"hash_type"`
	HashOld            string            `json:"hash_old"`
	HashNew            string            `json:"hash_new"`
	OpenSHA256         map[string]string `json:"open_sha256"`
	EqualsTarget       map[string]bool   `json:"equals_target"`
}

func TestDeltaRepoVectors(t *testing.T) {
	t.Parallel()
	var expected struct {
		Hashes map[string]string `json:"content_hashes"`
		Cases  []repoCase
	}
	testenv.Check(t, json.Unmarshal(testenv.ReadFile(t, repoVector(t, "expected.json")), &expected))
	for repo, hash := range expected.Hashes {
		if out := deltafs(t, "inspect", repoVector(t, repo)).Stdout; !strings.Contains(out, "sha256:"+hash) {
			t.Errorf("%s lacks id %s:\n%s", repo, hash, out)
		}
	}
	for _, c := range expected.Cases {
		t.Run(fmt.Sprintf("%.50s", c.Delta), func(t *testing.T) {
			t.Parallel()
			c.checkApply(t)
			c.checkMount(t)
		})
	}
}

func (c repoCase) checkApply(t *testing.T) {
	out := t.TempDir()
	deltafs(t, "delta", "apply", repoVector(t, c.Old), repoVector(t, c.Delta), out)
	for kind, want := range c.OpenSHA256 {
		if got := sha256.Sum256(decompressFile(t, filepath.Join(out, rpmrepo.Files(t, out)[kind]))); fmt.Sprintf("%x", got) != want {
			t.Errorf("%s has content %x, want %s", kind, got, want)
		}
	}
}

// checkMount expects the target's very files, and a download of just those that the
// delta cannot give.
func (c repoCase) checkMount(t *testing.T) {
	old := t.TempDir()
	overlay(t, repoVector(t, c.Old), old)
	editRepomd(t, old, `<timestamp>\d+`, "<timestamp>1") // one vector leads back in time
	server, m := repoMirror(t, old)
	overlay(t, repoVector(t, c.Target+"/repodata"), filepath.Join(server.Dir, "repodata"))
	offerDelta(t, server.Dir, repoVector(t, c.Delta), c.HashType, c.HashOld, c.HashNew)
	m.Sync()
	downloaded := downloadedTypes(t, server)
	for kind, rebuilt := range c.EqualsTarget {
		if c.OpenSHA256 != nil && slices.Contains(downloaded, kind) == rebuilt {
			t.Errorf("downloaded %v, though the delta rebuilds %s: %v", downloaded, kind, rebuilt)
		}
	}
	if sent := server.Bytes("*.rpm", "*.sqlite.bz2", "*.zck", "*.zck.xz"); sent > 0 {
		t.Errorf("files came before they were read: %q", server.Names())
	}
	expectSameRepodata(t, m.Dir, repoVector(t, c.Target))
}
