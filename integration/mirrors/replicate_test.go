package mirrors

import (
	"bytes"
	"crypto/sha512"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/objectstore"
)

// replication is a source on a web server, and the arguments that copy it.
type replication struct {
	*testing.T
	Hosted
	server *mirror.Server
	target string
	cache  string
}

func newReplication(t *testing.T, p Hosted, target string) *replication {
	return &replication{t, p, mirror.New(t, t.TempDir()), target, t.TempDir()}
}

// offer makes the source a copy of a directory.
func (r *replication) offer(dir string) {
	testenv.Check(r, os.RemoveAll(r.server.Dir))
	testenv.Run(r, "cp", "-a", dir, r.server.Dir)
	r.server.Reset()
}

func (r *replication) args(flags ...string) []string {
	return append([]string{"replicate", r.server.URL + r.File, r.target, "--keyring", r.Keyring, "--cache", r.cache}, flags...)
}

func (r *replication) run(flags ...string) delta.ReplicateReport {
	r.Helper()
	return Decode[delta.ReplicateReport](r, Deltafs(r, r.args(append(flags, "--json")...)...).Stdout)
}

// export returns what a new client of the copy gets, under the publisher's key.
func (r *replication) export(flags ...string) string {
	r.Helper()
	out := filepath.Join(r.TempDir(), "tree")
	Deltafs(r, append([]string{"export", r.target + r.File, out, "--keyring", r.Keyring, "--cache", r.TempDir()}, flags...)...)
	return out
}

func (r *replication) expectVersion(version int) {
	r.Helper()
	ExpectSameContent(r, r.export(), r.Trees[version], r.Ignore...)
}

func TestReplicaFollowsItsSourceInEveryFormat(t *testing.T) {
	t.Parallel()
	InEveryFormat(t, func(t *testing.T, turn int, p Hosted) {
		for kind, target := range map[string]string{"directory": t.TempDir() + "/new", "bucket": objectstore.NewBucket(t).URL()} {
			if !Long() && p.Name != "deltapack" && (kind == "bucket") != (turn%2 == 0) {
				continue
			}
			t.Run(kind, func(t *testing.T) {
				r := newReplication(t, p, target)
				r.offer(p.Mirrors[1])
				r.run()
				r.expectVersion(1)

				// All content is bad but the index, and what the copy has.
				r.offer(p.Mirrors[2])
				var published int64
				EditFiles(t, r.server.Dir, func(name string, data []byte) bool {
					if old, _ := os.ReadFile(filepath.Join(p.Mirrors[1], name)); slices.Equal(old, data) {
						return false
					} else if published += int64(len(data)); len(data) < ConformanceBlobSize {
						return false
					}
					for i := len(data) / 8; i < len(data); i += 512 {
						data[i]++
					}
					return true
				})
				if result := Try(t, r.args()...); result.Code != 1 {
					t.Errorf("a damaged source gave %+v", result)
				}
				r.expectVersion(1)

				r.offer(p.Mirrors[2])
				if report := r.run(); !report.Changed || report.Fetched > published*12/10 {
					t.Errorf("an update that added %d bytes: %+v", published, report)
				}
				r.expectVersion(2)
				if report := r.run(); report.Changed || report.Written > 0 || report.Fetched > ConformanceBlobSize {
					t.Errorf("with nothing new: %+v", report)
				}

				// The copy itself remembers how far it is.
				r.offer(p.Mirrors[1])
				r.cache = t.TempDir()
				Fails(t, "--allow-older", r.args()...)
				r.run("--allow-older")
				r.expectVersion(1)
			})
		}
	})
}

func TestReplicaKeepsTheSourcesVersionsAndNothingElse(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"deltapack", "squashdelta"} {
		p := NewSignedPublication(t, ConformingFormat{Name: format})
		r, source := newReplication(t, Hosted{Publication: p}, t.TempDir()), t.TempDir()
		testenv.WriteFile(t, filepath.Join(r.target, "README"), []byte("the site's own"))
		for version := 1; version <= LastVersion; version++ {
			p.Trees[version] = PlainBlobTree(t, BlobsOfVersion(version)[:4])
			Deltafs(t, append(p.PublishArgs(version, source), "--keep", "2")...)
			if r.offer(source); version > 1 {
				r.run()
				ExpectSameContent(t, r.export("--version", fmt.Sprint(version-1)), p.Trees[version-1])
			}
		}
		// What the last index gave up stays for one more.
		Deltafs(t, append(p.PublishArgs(LastVersion, source), "--keep", "2")...)
		r.offer(source)
		r.run()
		EditFiles(t, r.target, func(name string, _ []byte) bool {
			if _, err := os.Stat(filepath.Join(source, name)); (err != nil) != (name == "README" || name == ".deltafs-replica") {
				t.Errorf("%s: the copy has %s, and the source: %v", format, name, err)
			}
			return false
		})
		testenv.ReadFile(t, filepath.Join(r.target, "README"))
	}
}

func TestReplicateRefusesSlips(t *testing.T) {
	t.Parallel()
	tree, source, other, target := WriteTree(t, Files{"a": "b"}), t.TempDir(), t.TempDir(), t.TempDir()+"/new"
	Deltafs(t, "publish", tree, source, "--name", "one", "--version", "1")
	Deltafs(t, "publish", tree, other, "--name", "two", "--version", "1")
	replicate := func(from, to string, flags ...string) []string {
		return append([]string{"replicate", from, to, "--cache", t.TempDir()}, flags...)
	}
	Fails(t, "sign", replicate(source, target, "--keyring", gnupg.NewKey(t).Keyring)...)
	if _, err := os.Stat(target); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a refusal left the directory: %v", err)
	}
	Deltafs(t, replicate(source, target)...)
	before := DescribeTree(t, source, DescribeContent, nil)
	Fails(t, "was not written by replicate", replicate(target, source)...)
	Fails(t, "was not written by replicate", replicate(source, source)...)
	Fails(t, `is a copy of "one"`, replicate(other, target, "--allow-older")...)
	ExpectSame(t, DescribeTree(t, source, DescribeContent, nil), before)
}

func TestReplicaOfATreeFollowsAFileThatBecomesADirectory(t *testing.T) {
	t.Parallel()
	p := NewSignedPublication(t, ConformingFormat{Name: "dsync"})
	r, source := newReplication(t, Hosted{Publication: p}, t.TempDir()), t.TempDir()
	for i, tree := range []Files{{"a": "1", "b/c/d": "2", "\xff": "3"}, {"a/x/y": "1", "b": "2", "\xff": "4"}} {
		p.Trees[i+1] = WriteTree(t, tree)
		Deltafs(t, p.PublishArgs(i+1, source)...)
		r.offer(source)
		r.run()
		r.expectVersion(i + 1)
	}
}

func TestMoreFilesMayChangeThanAReplicaCanHoldOpen(t *testing.T) {
	t.Parallel()
	p := NewSignedPublication(t, ConformingFormat{Name: "dsync"})
	r, source := newReplication(t, Hosted{Publication: p}, t.TempDir()), t.TempDir()
	for version := 1; version <= 2; version++ {
		tree := Files{}
		for i := range 200 {
			tree[fmt.Sprint(i)] = fmt.Sprint(i, " of ", version)
		}
		p.Trees[version] = WriteTree(t, tree)
		Deltafs(t, p.PublishArgs(version, source)...)
		r.offer(source)
		testenv.Run(t, "prlimit", append([]string{"--nofile=128", Binary}, r.args()...)...)
		r.expectVersion(version)
	}
}

// nineClients has that many clients take a version from the copy at once, over HTTP, and
// checks what the uplink has carried for them all. Caches has that of each, and last that
// of a client of the source, whose route it returns.
func (r *replication) nineClients(caches []string, version string) (route string) {
	r.Helper()
	r.server.Reset()
	route = FillCache(r, r.server.URL, caches[9], "--keyring", r.Keyring).Route
	oneClient, site := r.server.Bytes(), mirror.New(r, r.target)
	r.server.Reset()
	r.run()
	var clients sync.WaitGroup
	for _, cache := range caches[:9] {
		clients.Go(func() {
			result := Try(r, "sync", site.URL, "--cache", cache, "--keyring", r.Keyring, "--json")
			if result.Code != 0 || Decode[delta.Report](r, result.Stdout).Version != version {
				r.Errorf("a client that wants %s: %+v", version, result)
			}
		})
	}
	clients.Wait()
	if uplink := r.server.Bytes(); uplink > oneClient*11/10 {
		r.Errorf("version %s: the uplink carried %d bytes, and %d for one client by route %s", version, uplink, oneClient, route)
	}
	return route
}

func tenCaches(t *testing.T) (caches []string) {
	for range 10 {
		caches = append(caches, t.TempDir())
	}
	return caches
}

func TestReplicaOfASquashDeltaMirrorCostsTheUplinkOneClient(t *testing.T) {
	t.Parallel()
	key, caches, published := gnupg.NewKey(t), tenCaches(t), t.TempDir()
	r := newReplication(t, Hosted{Publication: &Publication{Keyring: key.Keyring}}, t.TempDir())
	for day := 1; day <= 3; day++ {
		r.Trees[day] = PlainBlobTree(t, BlobsOfVersion(day)[:12])
		if PublishTree(t, r.Trees[day], published, day); day == 1 {
			continue
		}
		r.offer(published)
		PutIndex(t, r.server.Dir, key.ClearSign(SumLines(t, published)))
		if route := r.nineClients(caches, fmt.Sprint(day)); day == 3 && route != "delta" {
			t.Errorf("the source's own client took the route %s", route)
		}
	}
	r.expectVersion(3)
	Fails(t, "sign", "sync", r.target, "--cache", t.TempDir(), "--keyring", NewSignedPublication(t, DeltapackFormat()).Keyring)
}

// TestReplicaOfGentoosMirrorCostsTheUplinkOneClient has twins of each day, and no deltas.
func TestReplicaOfGentoosMirrorCostsTheUplinkOneClient(t *testing.T) {
	t.Parallel()
	key := gnupg.NewKey(t)
	r := newReplication(t, Hosted{Publication: &Publication{Keyring: key.Keyring}}, t.TempDir())
	var sums []byte
	caches := tenCaches(t)
	for day := 1; day <= 3; day++ {
		r.Trees[day] = PlainBlobTree(t, BlobsOfVersion(day))
		for _, twin := range []string{"xz", "lzo"} {
			name, image := fmt.Sprintf("gentoo-2026010%d.%s.sqfs", day, twin), Squashed(t, r.Trees[day], "-all-time 0 -comp "+twin)
			testenv.WriteFile(t, filepath.Join(r.server.Dir, name), image)
			sums = fmt.Appendf(sums, "%x  %s\n", sha512.Sum512(image), name)
		}
		if PutIndex(t, r.server.Dir, key.ClearSign(sums)); day == 1 {
			continue
		}
		if route := r.nineClients(caches, fmt.Sprint("2026010", day)); day == 3 && route != "rebuild" {
			t.Errorf("the source's own client took the route %s", route)
		}
	}
	ExpectSameContent(t, r.export("--version", "20260102"), r.Trees[2])
	// A client that would take the other twin takes the one that is there.
	Succeed(t, "env", []string{"DELTAFS_NO_NATIVE=1", Binary, "sync", r.target, "--cache", t.TempDir(), "--keyring", r.Keyring})
	r.run("--all")
	expectValidMirror(t, r.target)
}

func TestReplicateWithAnIntervalOutlastsAnOutage(t *testing.T) {
	t.Parallel()
	p := NewSignedPublication(t, DeltapackFormat())
	PublishWithAwkwardNames(t, p)
	r := newReplication(t, Hosted{Publication: p}, t.TempDir())
	process := Command(t, Binary, r.args("--interval", "50ms")...)
	testenv.Check(t, process.Start())
	for version := 1; version <= 2; version++ {
		r.offer(t.TempDir())
		testenv.Eventually(t, "a round that fails", func() bool { return len(r.server.Requests()) > 0 })
		r.offer(p.Mirrors[version])
		testenv.Eventually(t, "the copy to follow", func() bool {
			index, _ := os.ReadFile(filepath.Join(r.target, "sha512sum.txt"))
			return slices.Equal(index, testenv.ReadFile(t, filepath.Join(p.Mirrors[version], "sha512sum.txt")))
		})
	}
	testenv.Check(t, errors.Join(process.Process.Signal(syscall.SIGTERM), process.Wait()))
	r.expectVersion(2)
}

func TestReplicatePrintsJSONForIdleRoundsToo(t *testing.T) {
	t.Parallel()
	source := t.TempDir()
	PublishDeltapack(t, WriteTree(t, Files{"file": "text"}), source, 1)
	out, err := os.Create(filepath.Join(t.TempDir(), "out"))
	testenv.Check(t, err)
	defer out.Close()
	process := Command(t, Binary, "replicate", source, t.TempDir(), "--cache", t.TempDir(), "--json", "--interval", "50ms")
	process.Stdout = out
	testenv.Check(t, process.Start())
	var first, second delta.ReplicateReport
	testenv.Eventually(t, "the report of a second round", func() bool {
		rounds := json.NewDecoder(bytes.NewReader(testenv.ReadFile(t, out.Name())))
		return rounds.Decode(&first) == nil && rounds.Decode(&second) == nil
	})
	testenv.Check(t, errors.Join(process.Process.Signal(syscall.SIGTERM), process.Wait()))
	if first.Written == 0 || second.Written > 0 || second.Version != first.Version {
		t.Errorf("the rounds gave %+v and %+v", first, second)
	}
}

func TestReplicaDropsPurgedFilesWithoutAnotherVersion(t *testing.T) {
	t.Parallel()
	source, target, cache := t.TempDir(), t.TempDir(), t.TempDir()
	replicate := func() int {
		return Decode[delta.ReplicateReport](t, Deltafs(t, "replicate", source, target, "--cache", cache, "--json").Stdout).Removed
	}
	PublishDeltapack(t, WriteTree(t, Files{"file": "a token"}), source, 1)
	replicate()
	PublishDeltapack(t, WriteTree(t, Files{"file": "none"}), source, 2, "--purge")
	if removed := replicate() + replicate(); removed > 0 {
		t.Errorf("%d files went while clients might need them", removed)
	}
	ageReplica(t, target)
	replicate()
	ExpectSameContent(t, target, source, ".deltafs-replica")
}

// ageReplica makes a copy's index seem to have been written long ago.
func ageReplica(t *testing.T, dir string) {
	ledger := filepath.Join(dir, ".deltafs-replica")
	testenv.WriteFile(t, ledger, regexp.MustCompile(`"since":"\d+`).ReplaceAll(testenv.ReadFile(t, ledger), []byte(`"since":"2001`)))
}

func TestRunsThatFailLeaveNoPileInAReplica(t *testing.T) {
	t.Parallel()
	const size = 100_000
	source, target := t.TempDir(), t.TempDir()
	publish := func(version int) {
		PublishDeltapack(t, WriteTree(t, Files{"file": Incompressible(byte(version), size)}), source, version, "--purge")
	}
	for version := 1; version <= 2; version++ {
		publish(version)
		Deltafs(t, "replicate", source, target, "--cache", t.TempDir())
	}
	ageReplica(t, target)
	for version := 3; version <= 6; version++ {
		publish(version)
		// The smallest pack, that of the directories, fails once the largest has been copied.
		server := mirror.New(t, source)
		slow := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			info, err := os.Stat(filepath.Join(source, r.URL.Path))
			if err != nil || filepath.Ext(r.URL.Path) != ".pack" || info.Size() >= size {
				http.Redirect(w, r, server.URL+r.URL.Path, http.StatusFound)
				return
			}
			time.Sleep(100 * time.Millisecond)
			http.NotFound(w, r)
		}))
		Fails(t, ".pack", "replicate", slow.URL, target, "--cache", t.TempDir(), "--no-verify")
		slow.Close()
	}
	large := 0
	EditFiles(t, target, func(_ string, data []byte) bool {
		large += len(data) / size
		return false
	})
	if large > 2 {
		t.Errorf("the copy holds %d versions' content, of which one is served and one is on its way", large)
	}
	Deltafs(t, "verify", target)
}
