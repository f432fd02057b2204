package integration

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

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

func deltapackFormat() conformingFormat {
	formats := conformingFormats()
	return formats[slices.IndexFunc(formats, func(f conformingFormat) bool { return f.name == "deltapack" })]
}

// newSignedPublication returns a publication that has a key, and no versions yet.
func newSignedPublication(t *testing.T, format conformingFormat) *publication {
	keys := t.TempDir()
	p := &publication{conformingFormat: format, secretKey: keys + "/secret", keyring: keys + "/public"}
	deltafs(t, "keygen", p.secretKey, p.keyring)
	return p
}

// publishToBucket publishes every version straight to a bucket, and keeps copies of it.
func publishToBucket(t *testing.T) *publication {
	p, bucket := newSignedPublication(t, deltapackFormat()), objectstore.NewBucket(t)
	p.relocate = moveToBucket
	var written sync.Map
	bucket.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if name := bucket.NameOf(r); r.Method == http.MethodPut && cachecontrol.IsHashNamed(name) {
			if _, again := written.Swap(name, true); again {
				t.Errorf("%s is uploaded again", name)
			}
		}
		store.ServeHTTP(w, r)
	})
	for version := 1; version <= lastVersion; version++ {
		p.trees[version] = p.makeTree(t, blobsOfVersion(version))
		if said := deltafs(t, p.publishArgs(version, bucket.URL())...).Stderr; strings.Contains(said, "conditional") {
			t.Errorf("publishing says %q", said)
		}
		p.mirrors[version] = bucket.Copy(t)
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
			if long() || objectstore.IsReal() || i%2 == j {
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
	testenv.Check(c, bucket.Fill(c.mirrors[version]))
	return bucket
}

// killThePublisherAtEachWrite lets the store carry out a write, and kills the publisher
// before it hears of that. The short form takes every seventh write.
func killThePublisherAtEachWrite(c *trial) {
	stride := 7
	if long() {
		stride = 1
	}
	var want []string
	editFiles(c, c.mirrors[lastVersion], func(name string, _ []byte) bool {
		want = append(want, name)
		return false
	})
	for fatal, killed := int64(stride), true; killed; fatal += int64(stride) {
		bucket := c.bucketAt(lastVersion - 1)
		publisher := command(c, binary, c.publishArgs(lastVersion, bucket.URL())...)
		var writes atomic.Int64
		var serving sync.RWMutex
		bucket.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
			serving.RLock()
			defer serving.RUnlock()
			if r.Method == http.MethodGet || r.Method == http.MethodHead || writes.Add(1) != fatal {
				store.ServeHTTP(w, r)
				return
			}
			store.ServeHTTP(httptest.NewRecorder(), r)
			_ = publisher.Process.Kill()
		})
		serving.Lock()
		testenv.Check(c, publisher.Start())
		serving.Unlock()
		killed = publisher.Wait() != nil
		if serving.Lock(); killed && writes.Load() < fatal {
			c.Fatalf("the publisher failed by itself: %v", publisher.ProcessState)
		}
		bucket.Intercept(nil)
		serving.Unlock()

		m := c.client()
		m.Source = bucket.URL()
		if m.Start(); c.expectWhole(m) < lastVersion-1 {
			c.Fatal("the mirror went back")
		}
		deltafs(c, c.publishArgs(lastVersion, bucket.URL())...)
		c.catchUp(m, lastVersion)
		m.Unmount()
		if names, err := bucket.Names(); len(names) > len(want) || err != nil {
			c.Errorf("after a kill at write %d and another run the bucket holds %q, %v; want %q", fatal, names, err, want)
		}
	}
}

func publishTwiceAtOnce(c *trial) {
	bucket := c.bucketAt(1)
	var outcomes [2]outcome
	var publishers sync.WaitGroup
	for i := range outcomes {
		publishers.Go(func() { outcomes[i] = try(c, c.publishArgs(2+i, bucket.URL())...) })
	}
	publishers.Wait()
	m := c.client()
	m.Source = bucket.URL()
	m.Start()
	offered := deltafs(c, "versions", m.Dir).Stdout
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
	inEveryFormat(t, func(t *testing.T, turn int, p hosted) {
		bucket := objectstore.NewBucket(t)
		testenv.Check(t, bucket.Fill(p.mirrors[1]))
		m := mountSource(t, bucket.URL()+p.file, "--keyring", p.keyring, fmt.Sprint("--lazy=", turn%2 == 0))
		expectSameContent(t, m.Dir, p.trees[1], p.ignore...)
		testenv.Check(t, bucket.Fill(p.mirrors[2]))
		m.Sync()
		expectSameContent(t, m.Dir, p.trees[2], p.ignore...)
	})
}

func TestBucketFailuresNameTheirCause(t *testing.T) {
	t.Parallel()
	bucket, tree := objectstore.NewBucket(t), writeTree(t, files{"a": "b"})
	publish := func(location string) []string {
		return []string{"publish", tree, location, "--format", "deltapack", "--name", "t", "--version", "1"}
	}
	deltafs(t, publish(bucket.URL())...)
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
			result := finish(t, command(t, "env", slices.Concat(strings.Fields(test.env), []string{binary}, args)...))
			if result.Code != 1 || !strings.Contains(result.Stderr, test.cause) || !strings.Contains(result.Stderr, "s3://") || strings.Contains(result.Stderr, "hunter2") {
				t.Errorf("%s with %q: want %q, got %+v", args[0], test.env, test.cause, result)
			}
		}
	}
	if result := try(t, append(publish(bucket.URL()), "--format", "dsync")...); result.Code != 2 || !strings.Contains(result.Stderr, "deltapack") {
		t.Errorf("another format: %+v", result)
	}
	if _, err := os.Stat("s3:"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the location was taken for a path: %v", err)
	}
}
