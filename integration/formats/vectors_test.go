package formats

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
)

// These tests compare with files that the formats' reference tools have written.

func dsyncVector(t testing.TB, archive string) string {
	testenv.NeedMounts(t)
	return testenv.Unpack(t, testenv.Vectors(t, "dsync", archive))
}

func TestDsyncVectorsMount(t *testing.T) {
	t.Parallel()
	// The reference tool's devices have no type, so they cannot be shown.
	untyped := []string{"dev/*"}
	for _, c := range []struct {
		archive, list string
		ignore        []string
	}{
		{"tree.tar.gz", "flags/depth-md5-perm-rsync.list", untyped},
		{"tree.tar.gz", "flags/breadth-rsync.list", untyped},
		{"tree.tar.gz", "flags/tree.list", untyped},
		{"library/tree.tar.gz", "library/all-records.list", nil},
		{"library/tree.tar.gz", "library/bare.list", nil},
		{"mirror/v1.tar.gz", "", nil},
		{"mirror/v2.tar.gz", "", nil},
		{"edge/self-listed.tar.gz", "", nil},
	} {
		tree := dsyncVector(t, c.archive)
		if c.list != "" {
			testenv.WriteFile(t, tree+"/dsync.list", testenv.ReadFile(t, testenv.Vectors(t, "dsync", c.list)))
		}
		m := MountSource(t, mirror.New(t, tree).URL+"/dsync.list", "--no-verify")
		ExpectSameContent(t, m.Dir, tree, append(c.ignore, "dsync.list")...)
	}
}

func servedVector(t *testing.T, version string) string {
	return testenv.Unpack(t, testenv.Vectors(t, "slicesync", "served", version+".tar.gz"))
}

func TestGetFetchesOnlyTheSlicesThatTheVectorsLack(t *testing.T) {
	t.Parallel()
	local := servedVector(t, "v1")
	// The base of the dumps lies below the server's root.
	server := mirror.New(t, t.TempDir())
	testenv.Check(t, os.Rename(servedVector(t, "v2"), server.Dir+"/pub"))
	for name, missing := range map[string]int64{"tree.sqfs": 5, "edit.bin": 2, "sub/deep/shift.bin": 1, "sub/grow.bin": 3, "shrink.bin": 0, "small.txt": 1} {
		server.Reset()
		Deltafs(t, "get", "--no-verify", server.URL+"/pub/"+name, filepath.Join(local, name))
		ExpectSameFile(t, filepath.Join(local, name), server.Dir+"/pub/"+name)
		if sent := server.Bytes(filepath.Base(name)); (sent+4095)/4096 != missing {
			t.Errorf("%s: %d bytes were sent for %d slices", name, sent, missing)
		}
	}
}

func TestSlicesyncVectorsMountAndUpdate(t *testing.T) {
	t.Parallel()
	server := mirror.New(t, servedVector(t, "v1"))
	m := MountSource(t, server.URL+"/tree.sqfs", "--no-verify")
	check := func(version string) {
		sums := Command(t, "sha256sum", "--check", "--quiet", testenv.Vectors(t, "slicesync", "served", version+".tree.sha256"))
		sums.Dir = m.Dir
		if result := Finish(t, sums); result.Code != 0 {
			t.Fatalf("%s: %+v", version, result)
		}
	}
	check("v1")
	testenv.Run(t, "tar", "-C", server.Dir, "-xf", testenv.Vectors(t, "slicesync", "served", "v2.tar.gz"))
	server.Reset()
	if report := m.Sync(); report.Route != "slicesync" || server.Bytes("tree.sqfs") > 5*4096 || m.Sync().Changed {
		t.Errorf("%+v after %d bytes", report, server.Bytes("tree.sqfs"))
	}
	check("v2")
}

func TestUpstreamDeltasGiveTheirTargets(t *testing.T) {
	t.Parallel()
	for _, codec := range []string{"lzo1", "lzo9", "lz4", "lz4hc"} {
		t.Run(codec, func(t *testing.T) {
			vector := testenv.Vectors(t, "squashdelta", "upstream", "01-sqfs-"+codec)
			server, cache := mirror.New(t, t.TempDir()), t.TempDir()
			PutFile(t, server.Dir, "x-1.sqfs", vector+".in")
			PutIndex(t, server.Dir, SumLines(t, server.Dir))
			FillCache(t, server.URL, cache, "--no-verify")
			PutFile(t, server.Dir, "x-2.sqfs", vector+".out")
			PutFile(t, server.Dir, "x-1-2.sqdelta", vector+".sqdelta")
			PutIndex(t, server.Dir, SumLines(t, server.Dir))

			ExpectRoute(t, FillCache(t, server.URL, cache, "--no-verify"), "2", "delta")
			ExpectSameFile(t, filepath.Join(cache, "x-current.sqfs"), vector+".out")
			ranges, whole := server.Bytes("x-2.sqfs"), int64(len(testenv.ReadFile(t, vector+".out")))
			t.Logf("%d of %d bytes by range", ranges, whole)
			out := filepath.Join(t.TempDir(), "out")
			if codec == "lz4hc" && ranges > 0 && ranges < whole {
				Fails(t, "block", "delta", "apply", vector+".in", vector+".sqdelta", out)
				return
			}
			if ranges != 0 {
				t.Errorf("%d bytes of the image were fetched", ranges)
			}
			Deltafs(t, "delta", "apply", vector+".in", vector+".sqdelta", out)
			ExpectSameFile(t, out, vector+".out")
		})
	}
}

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
		if out := Deltafs(t, "inspect", repoVector(t, repo)).Stdout; !strings.Contains(out, "sha256:"+hash) {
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
	Deltafs(t, "delta", "apply", repoVector(t, c.Old), repoVector(t, c.Delta), out)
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
	Overlay(t, repoVector(t, c.Old), old)
	editRepomd(t, old, `<timestamp>\d+`, "<timestamp>1") // one vector leads back in time
	server, m := repoMirror(t, old)
	Overlay(t, repoVector(t, c.Target+"/repodata"), filepath.Join(server.Dir, "repodata"))
	OfferDelta(t, server.Dir, repoVector(t, c.Delta), c.HashType, c.HashOld, c.HashNew)
	m.Sync()
	downloaded := DownloadedTypes(t, server)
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
