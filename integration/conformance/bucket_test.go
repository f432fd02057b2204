package conformance

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/base/cachecontrol"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/objectstore"
)

// moveToBucket makes a server the front of a private bucket, which follows its directory.
func moveToBucket(t *testing.T, server *mirror.Server) {
	bucket := objectstore.NewBucket(t)
	var mu sync.Mutex
	var shown string
	bucket.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		mu.Lock()
		if dir, _ := os.Readlink(server.Dir); dir != shown {
			if shown = dir; bucket.Fill(dir) != nil {
				t.Errorf("%s cannot be uploaded", dir)
			}
		}
		mu.Unlock()
		server.Relay(w, r, bucket.NameOf(r), store)
	})
	server.URL = bucket.URL()
}

// publishToBucket publishes every version straight to a bucket, and keeps copies of it.
func publishToBucket(t *testing.T) *Publication {
	p, bucket := NewSignedPublication(t, DeltapackFormat()), objectstore.NewBucket(t)
	p.Relocate = moveToBucket
	var written sync.Map
	bucket.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if name := bucket.NameOf(r); r.Method == http.MethodPut && cachecontrol.IsHashNamed(name) {
			if _, again := written.Swap(name, true); again {
				t.Errorf("%s is uploaded again", name)
			}
		}
		store.ServeHTTP(w, r)
	})
	for version := 1; version <= LastVersion; version++ {
		p.Trees[version] = p.MakeTree(t, BlobsOfVersion(version))
		if said := Deltafs(t, p.PublishArgs(version, bucket.URL())...).Stderr; strings.Contains(said, "conditional") {
			t.Errorf("publishing says %q", said)
		}
		p.Mirrors[version] = bucket.Copy(t)
	}
	return p
}

// TestBucketConformance puts a deltapack mirror that was published to a bucket, and
// is read from one, through the situations of TestConformance that involve the mirror.
func TestBucketConformance(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	p := publishToBucket(t)
	for i, situation := range []struct {
		name string
		run  func(*trial)
	}{
		{"update skip export offline", followAndExport},
		{"nothing to reuse", replaceEverything},
		{"corrupt or missing delta", fallBackFromBadDeltas},
		{"corrupt mirror", fallBackFromACorruptMirror},
		{"stale index", refuseAStaleIndex},
		{"idle mount", followUnasked},
		{"rot", neverServeRot},
		{"full disk", surviveAFullDisk},
		{"interrupt and resume", resumeAfterAnInterruption},
		{"publisher killed", killThePublisherAtEachWrite},
		{"two publishers", publishTwiceAtOnce},
	} {
		for j, mode := range []string{"eager", "lazy"} {
			if Long() || objectstore.IsReal() || i%2 == j {
				t.Run(mode+"/"+situation.name, func(t *testing.T) {
					t.Parallel()
					situation.run(newTrial(t, p, mode == "lazy"))
				})
			}
		}
	}
}

// bucketAt returns a bucket that holds the mirror as of a version.
func (c *trial) bucketAt(version int) *objectstore.Bucket {
	bucket := objectstore.NewBucket(c)
	testenv.Check(c, bucket.Fill(c.Mirrors[version]))
	return bucket
}

// killThePublisherAtEachWrite lets the store carry out a write, and kills the publisher
// before it hears of that. The short form takes every seventh write.
func killThePublisherAtEachWrite(c *trial) {
	stride := 7
	if Long() {
		stride = 1
	}
	var want []string
	EditFiles(c, c.Mirrors[LastVersion], func(name string, _ []byte) bool {
		want = append(want, name)
		return false
	})
	for fatal, killed := int64(stride), true; killed; fatal += int64(stride) {
		bucket := c.bucketAt(LastVersion - 1)
		publisher := Command(c, Binary, c.PublishArgs(LastVersion, bucket.URL())...)
		killed = bucket.KillAtWrite(c, publisher, fatal, func(r *http.Request) bool {
			return r.Method != http.MethodGet && r.Method != http.MethodHead
		})

		m := c.client()
		m.Source = bucket.URL()
		if m.Start(); c.expectWhole(m) < LastVersion-1 {
			c.Fatal("the mirror went back")
		}
		Deltafs(c, c.PublishArgs(LastVersion, bucket.URL())...)
		c.catchUp(m, LastVersion)
		m.Unmount()
		if names, err := bucket.Names(); len(names) > len(want) || err != nil {
			c.Errorf("after a kill at write %d and another run the bucket holds %q, %v; want %q", fatal, names, err, want)
		}
	}
}

func publishTwiceAtOnce(c *trial) {
	bucket := c.bucketAt(1)
	var outcomes [2]Outcome
	var publishers sync.WaitGroup
	for i := range outcomes {
		publishers.Go(func() { outcomes[i] = Try(c, c.PublishArgs(2+i, bucket.URL())...) })
	}
	publishers.Wait()
	m := c.client()
	m.Source = bucket.URL()
	m.Start()
	offered := Deltafs(c, "versions", m.Dir).Stdout
	if c.expectWhole(m) == 1 {
		c.Errorf("neither published: %+v", outcomes)
	}
	for i, result := range outcomes {
		listed := slices.ContainsFunc(strings.Split(offered, "\n"), func(line string) bool {
			return strings.HasPrefix(strings.TrimLeft(line, "* "), fmt.Sprint(2+i, " "))
		})
		if listed != (result.Code == 0) || result.Code != 0 && !strings.Contains(result.Stderr, "another deltafs") {
			c.Errorf("version %d ended with %+v, and the mirror offers\n%s", 2+i, result, offered)
		}
	}
}

func TestBucketIsASourceInEveryFormat(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	InEveryFormat(t, func(t *testing.T, turn int, p Hosted) {
		bucket := objectstore.NewBucket(t)
		testenv.Check(t, bucket.Fill(p.Mirrors[1]))
		m := MountSource(t, bucket.URL()+p.File, "--keyring", p.Keyring, fmt.Sprint("--lazy=", turn%2 == 0))
		ExpectSameContent(t, m.Dir, p.Trees[1], p.Ignore...)
		testenv.Check(t, bucket.Fill(p.Mirrors[2]))
		m.Sync()
		ExpectSameContent(t, m.Dir, p.Trees[2], p.Ignore...)
	})
}

func TestBucketFailuresNameTheirCause(t *testing.T) {
	t.Parallel()
	bucket, tree := objectstore.NewBucket(t), WriteTree(t, Files{"a": "b"})
	publish := func(location string) []string {
		return []string{"publish", tree, location, "--format", "deltapack", "--name", "t", "--version", "1"}
	}
	Deltafs(t, publish(bucket.URL())...)
	reader := "AWS_ACCESS_KEY_ID=" + objectstore.ReaderKey + " AWS_SECRET_ACCESS_KEY=" + objectstore.ReaderSecretKey
	for _, test := range []struct {
		env, location, cause string
		writeOnly            bool
	}{
		{"AWS_ACCESS_KEY_ID=nobody", bucket.URL(), "does not know the access key in the environment", false},
		{"AWS_SECRET_ACCESS_KEY=hunter2", bucket.URL(), "the secret key in the environment is not", false},
		{"AWS_ACCESS_KEY_ID= AWS_SECRET_ACCESS_KEY=", bucket.URL(), "no credentials were found", false},
		{"AWS_PROFILE=other", bucket.URL(), `has the AWS profile "other"`, false},
		{"", "s3://no-such-bucket/tree", "the bucket no-such-bucket does not exist", false},
		{reader, bucket.URL(), "the credentials in the environment lack the permission", true},
	} {
		commands := [][]string{publish(test.location), {"sync", test.location, "--cache", t.TempDir(), "--no-verify"}}
		if test.writeOnly {
			commands = commands[:1]
		}
		for _, args := range commands {
			result := Finish(t, Command(t, "env", slices.Concat(strings.Fields(test.env), []string{Binary}, args)...))
			if result.Code != 1 || !strings.Contains(result.Stderr, test.cause) || !strings.Contains(result.Stderr, "s3://") || strings.Contains(result.Stderr, "hunter2") {
				t.Errorf("%s with %q: want %q, got %+v", args[0], test.env, test.cause, result)
			}
		}
	}
	if result := Try(t, append(publish(bucket.URL()), "--format", "dsync")...); result.Code != 2 || !strings.Contains(result.Stderr, "deltapack") {
		t.Errorf("another format: %+v", result)
	}
	if _, err := os.Stat("s3:"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the location was taken for a path: %v", err)
	}
}
