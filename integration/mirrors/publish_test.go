package mirrors

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// editRandomly adds, replaces and removes names of every kind that WriteTree makes.
func editRandomly(random *rand.Rand, tree Files, edits int) {
	parts := []string{"a", "b", "c d", "é", "-", ".x", strings.Repeat("long", 50)}
	for range edits {
		name := parts[random.IntN(len(parts))]
		for random.IntN(3) > 0 {
			name += "/" + parts[random.IntN(len(parts))]
		}
		maps.DeleteFunc(tree, func(other, _ string) bool {
			return strings.HasPrefix(other+"/", name+"/") || strings.HasPrefix(name, other+"/")
		})
		switch random.IntN(9) {
		case 0:
		case 1:
			tree[name+"/"] = ""
		case 2:
			tree[name] = SymlinkTo + parts[random.IntN(len(parts))]
		case 3:
			tree[name] = strings.Repeat("\x00", random.IntN(300_000)) + "end"
		case 4:
			tree[name] = RandomWords(random, []int{0, 128<<10 - 1, 128 << 10, 128<<10 + 1}[random.IntN(4)])
		default:
			tree[name] = RandomWords(random, random.IntN(5000))
		}
	}
}

func TestRandomTreesRoundTripThroughPublishAndSync(t *testing.T) {
	t.Parallel()
	compressions := []string{"lz4", "lzo", "zstd", "gzip", "xz"}
	seeds := len(compressions)
	if Long() {
		seeds *= 10
	}
	for seed := range seeds {
		compression := compressions[seed%len(compressions)]
		t.Run(fmt.Sprint(compression, "-", seed), func(t *testing.T) {
			random, tree, dir := rand.New(rand.NewPCG(uint64(seed), 0)), Files{}, t.TempDir()
			tree["ballast"] = RandomWords(random, 200_000)
			var m *Mount
			for version := 1; version <= 3; version++ {
				editRandomly(random, tree, 30/version/version)
				source := WriteTree(t, tree)
				PublishTree(t, source, dir, version, "--compression", compression, "--accept", "shrink")
				if m == nil {
					m = MountSource(t, serveMirror(t, dir), "--no-verify")
				} else if report := m.Sync(); (report.Route == "delta") != strings.HasPrefix(compression, "lz") {
					t.Errorf("version %d came by %+v", version, report)
				}
				ExpectSameTree(t, m.Dir, source)
			}
		})
	}
}

func TestPublisherPrunesButSparesClientsInMidUpdate(t *testing.T) {
	t.Parallel()
	key, dir, cache := gnupg.NewKey(t), t.TempDir(), t.TempDir()
	publish := func(version int, flags ...string) {
		cmd := Command(t, Binary, PublishArgs(WordyTree(t, version), dir, version, append(flags, "--sign-key", key.Fingerprint)...)...)
		cmd.Env = append(os.Environ(), "GNUPGHOME="+key.Home)
		if result := Finish(t, cmd); result.Code != 0 {
			t.Errorf("%+v", result)
		}
	}
	expectListed := func(want string) {
		t.Helper()
		names := slices.DeleteFunc(slices.Sorted(maps.Keys(expectValidMirror(t, dir).Sums)), func(name string) bool { return name[0] == '.' })
		if got := strings.Join(names, " "); got != want {
			t.Fatalf("the index lists %s, want %s", got, want)
		}
	}
	testenv.WriteFile(t, filepath.Join(dir, "README"), []byte("not the publisher's"))
	publish(7, "--name", "repo-extra")
	for version := 1; version <= 4; version++ {
		publish(version, "--keep", "2", "--accept", "new-name")
		if version == 3 {
			FillCache(t, dir, cache, "--keyring", key.Keyring, "--name", "repo")
		}
	}
	expectListed("repo-2-3.sqdelta repo-3-4.sqdelta repo-3.sqfs repo-4.sqfs repo-extra-7.sqfs")
	if got := unlisted(t, dir); !slices.Equal(got, []string{"README"}) {
		t.Errorf("the mirror also holds %q", got)
	}
	signed := string(key.GPG(testenv.ReadFile(t, filepath.Join(dir, "sha512sum.txt")), "--decrypt"))
	if !strings.Contains(signed, "Current: repo-4 repo-extra-7\n") {
		t.Errorf("gpg read:\n%s", signed)
	}
	Fails(t, "--name: repo, repo-extra", "sync", dir, "--cache", t.TempDir())

	// Version 5 replaces all others between a client's reading the index and its first file.
	server := mirror.New(t, dir)
	server.Set(mirror.Faults{Match: "*.sqdelta", Times: 1, Before: func(mirror.Request) { publish(5, "--keep", "1") }})
	ExpectRoute(t, FillCache(t, server.URL, cache, "--keyring", key.Keyring), "4", "delta")
	expectListed("repo-4-5.sqdelta repo-5.sqfs repo-extra-7.sqfs")
	ExpectRoute(t, FillCache(t, server.URL, cache, "--keyring", key.Keyring), "5", "delta")
}

func TestPublisherTakesOverAndMendsAMirror(t *testing.T) {
	t.Parallel()
	dir, cache := t.TempDir(), t.TempDir()
	PutFile(t, dir, "repo-1.sqfs", Mksquashfs(t, WordyTree(t, 1), "-comp", "lz4"))
	PutIndex(t, dir, SumLines(t, dir))
	FillCache(t, dir, cache)
	image := Mksquashfs(t, WordyTree(t, 2), "-comp", "lz4")
	PublishTree(t, image, dir, 2)
	ExpectSameFile(t, filepath.Join(dir, "repo-2.sqfs"), image)

	testenv.Check(t, os.Remove(filepath.Join(dir, "repo-1-2.sqdelta")))
	PublishTree(t, image, dir, 2)
	ExpectRoute(t, FillCache(t, dir, cache), "2", "delta")

	testenv.WriteFile(t, filepath.Join(dir, "repo-1.sqfs"), []byte("rotten"))
	if result := PublishTree(t, WordyTree(t, 9), dir, 9); !strings.Contains(result.Stderr, "repo-1.sqfs is missing or damaged") {
		t.Errorf("no warning in %+v", result)
	}
	expectValidMirror(t, dir)
	ExpectRoute(t, FillCache(t, dir, cache), "9", "delta")
}

func TestFailedPublishLeavesTheMirrorValid(t *testing.T) {
	t.Parallel()
	dir, keys := testenv.Tmpfs(t, 1<<20), t.TempDir()
	secret := filepath.Join(keys, "secret")
	Deltafs(t, "keygen", secret, filepath.Join(keys, "public"))
	Fails(t, "exists", "keygen", secret, filepath.Join(keys, "other"))
	PublishTree(t, WordyTree(t, 1), dir, 1, "--sign-key", secret)
	PublishTree(t, WordyTree(t, 2), dir, 2, "--sign-key", secret)
	testenv.WriteFile(t, filepath.Join(dir, "repo-8.sqfs"), []byte("somebody's file"))
	before := DescribeTree(t, dir, DescribeContent, nil)
	unchanged := func() {
		t.Helper()
		ExpectSame(t, DescribeTree(t, dir, DescribeContent, nil), before)
	}
	refused := func(cause, tree string, version int, flags ...string) {
		t.Helper()
		Fails(t, cause, PublishArgs(tree, dir, version, append([]string{"--sign-key", secret, "--accept", "shrink"}, flags...)...)...)
		unchanged()
	}
	tree := WordyTree(t, 3)
	refused("already published", tree, 2)
	refused("already published", WordyTree(t, 1), 1)
	refused("already exists", tree, 8)
	refused("misread", tree, 3, "--version", "3.xz")
	Fails(t, "give --sign-key", PublishArgs(tree, dir, 3)...)
	refused("unknown compression", tree, 3, "--compression", "rar")
	refused("mirror, not a tree", dir, 3)
	refused("no space", WriteTree(t, Files{"big": RandomWords(rand.New(rand.NewPCG(2, 2)), 2<<20)}), 3)

	// Without these capabilities root, too, is held to the permissions.
	testenv.Check(t, os.Chmod(filepath.Join(tree, "version"), 0))
	confined := append([]string{"--bounding-set=-dac_override,-dac_read_search", Binary}, PublishArgs(tree, dir, 3, "--sign-key", secret, "--accept", "private")...)
	if result := Finish(t, Command(t, testenv.Tool(t, "setpriv"), confined...)); result.Code != 1 || !strings.Contains(result.Stderr, `version": permission denied`) {
		t.Errorf("an unreadable file: %+v", result)
	}
	unchanged()

	// Through a bind mount of the mirror, the publisher's own writes change the tree.
	tree = WriteTree(t, Files{"busy/": ""})
	testenv.Check(t, syscall.Mount(dir, filepath.Join(tree, "busy"), "", syscall.MS_BIND, ""))
	t.Cleanup(func() { _ = syscall.Unmount(filepath.Join(tree, "busy"), syscall.MNT_DETACH) })
	refused("changed while", tree, 3)

	PublishTree(t, WordyTree(t, 3), dir, 3, "--sign-key", secret)
	expectValidMirror(t, dir)
}

func TestPublisherOnAFullDiskPrunesFirst(t *testing.T) {
	t.Parallel()
	dir := testenv.Tmpfs(t, 1<<20)
	for version := 1; version <= 4; version++ {
		PublishTree(t, WordyTree(t, version), dir, version)
	}
	var disk syscall.Statfs_t
	testenv.Check(t, syscall.Statfs(dir, &disk))
	testenv.WriteFile(t, filepath.Join(dir, "filler"), make([]byte, int64(disk.Bavail)*disk.Bsize-20_000))
	Fails(t, "no space", PublishArgs(WordyTree(t, 5), dir, 5)...)
	PublishTree(t, WordyTree(t, 5), dir, 5, "--keep", "2")
	if index := expectValidMirror(t, dir); index.Current[0] != "repo-5" || len(index.History["repo"]) != 5 {
		t.Errorf("the index has %q and %q", index.Current, index.History)
	}
}

func TestKilledPublisherIsMendedByTheNextRun(t *testing.T) {
	t.Parallel()
	rounds := 15
	if Long() {
		rounds = 200
	}
	dir, cache, random := t.TempDir(), t.TempDir(), rand.New(rand.NewPCG(3, 3))
	tree := WordyTree(t, 0)
	PublishTree(t, tree, dir, 0, "--keep", "2")
	var span time.Duration
	killed := 0
	for version := 1; version <= rounds+2; version++ {
		testenv.WriteFile(t, filepath.Join(tree, "version"), fmt.Append(nil, version))
		args := PublishArgs(tree, dir, version, "--keep", "2")
		if version > 1 && version <= rounds+1 {
			cmd := Command(t, Binary, args...)
			testenv.Check(t, cmd.Start())
			time.Sleep(time.Duration(random.Float64() * float64(span)))
			_ = cmd.Process.Signal(syscall.SIGKILL)
			if cmd.Wait() != nil {
				killed++
			}
			landed := slices.Contains(expectValidMirror(t, dir).Current, fmt.Sprint("repo-", version))
			if random.IntN(2) == 0 {
				continue // The next run is that of the next version.
			}
			if !landed {
				testenv.WriteFile(t, filepath.Join(tree, "version"), []byte("changed since the killed run"))
			}
		}
		began := time.Now()
		Deltafs(t, args...)
		span = time.Since(began)
		if left := unlisted(t, dir); len(left) > 0 {
			t.Fatalf("version %d left %q", version, left)
		}
		FillCache(t, dir, cache)
		ExpectSameFile(t, filepath.Join(cache, "repo-current.sqfs"), filepath.Join(dir, fmt.Sprintf("repo-%d.sqfs", version)))
	}
	if t.Logf("%d of %d runs were killed before their end", killed, rounds); killed == 0 {
		t.Error("no run was killed")
	}
}

func TestDemo(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	cmd := Command(t, filepath.Join(testenv.ModuleRoot(t), "scripts", "demo"), Binary, WordyTree(t, 1))
	scratch := t.TempDir()
	cmd.Env = append(os.Environ(), "TMPDIR="+scratch)
	result := Finish(t, cmd)
	left, _ := os.ReadDir(scratch)
	if result.Code != 0 || len(left) > 0 || !strings.Contains(result.Stdout, "route delta") || !strings.Contains(result.Stdout, "still reads: version 1") {
		t.Errorf("left %v: %+v", left, result)
	}
}
