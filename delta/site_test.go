package delta

import (
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/snapshot"
)

// site is a mirror directory, its signing key, and a server for it.
type site struct {
	t               *testing.T
	format          Format
	dir             string
	secret, keyring string
	server          *mirror.Server
}

func newKey(t *testing.T) (secret, keyring string) {
	dir := t.TempDir()
	secret, keyring = filepath.Join(dir, "secret.asc"), filepath.Join(dir, "public.asc")
	testenv.Check(t, pgp.WriteNewKey(secret, keyring, "Test"))
	return secret, keyring
}

func newSite(t *testing.T, format Format, versions ...string) *site {
	s := &site{t: t, format: format, dir: t.TempDir()}
	s.secret, s.keyring = newKey(t)
	s.server = mirror.New(t, s.dir)
	for _, version := range versions {
		s.publish(version)
	}
	return s
}

// forEachFormat runs a test for every format that can be published.
func forEachFormat(t *testing.T, test func(*testing.T, Format)) {
	for _, known := range (formatOptions{}).all() {
		if _, ok := known.(publish.Publisher); ok {
			t.Run(known.Describe().Name, func(t *testing.T) {
				t.Parallel()
				test(t, Format(known.Describe().Name))
			})
		}
	}
}

// publish adds a version, which is a number and also its tree's content.
func (s *site) publish(version string) { s.publishWith(version, version, func(*PublishOptions) {}) }

func (s *site) publishWith(version, content string, change func(*PublishOptions)) {
	s.t.Helper()
	tree := s.t.TempDir()
	if s.format == DeltaRepo {
		revision, err := strconv.Atoi(content)
		testenv.Check(s.t, err)
		rpmrepo.Synthetic{Revision: revision, Compression: filecodec.Gzip}.Write(s.t, tree)
	} else {
		testenv.WriteFile(s.t, filepath.Join(tree, "content"), []byte(content))
		// A publisher takes files of the same size and time for unchanged.
		number, _ := strconv.Atoi(content)
		when := time.Unix(1e9+int64(number), 0)
		testenv.Check(s.t, errors.Join(os.Chtimes(filepath.Join(tree, "content"), when, when), os.Chtimes(tree, when, when)))
	}
	opts := PublishOptions{Source: tree, Mirror: s.dir, Name: "repo", Version: version, Format: s.format}
	if s.secret != "" {
		opts.SignKeys = []string{s.secret}
	}
	change(&opts)
	_, err := Publish(s.t.Context(), opts)
	testenv.Check(s.t, err)
}

// fork returns another mirror with the same key and, for now, the same files.
func (s *site) fork() *site {
	fork := *s
	fork.dir = s.t.TempDir()
	fork.server = mirror.New(s.t, fork.dir)
	fork.become(s)
	return &fork
}

// become replaces the mirror's files by another's.
func (s *site) become(other *site) {
	s.wipe()
	testenv.Run(s.t, "cp", "-r", other.dir+"/.", s.dir)
}

func (s *site) wipe() { testenv.Check(s.t, errors.Join(os.RemoveAll(s.dir), os.Mkdir(s.dir, 0o755))) }

// follower is a syncer under test.
type follower struct {
	*Syncer
	t    *testing.T
	opts Options
	log  *logBuffer
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) has(text string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Contains(b.text.String(), text)
}

// follower returns a syncer of the site with an empty cache.
func (s *site) follower(changes ...func(*Options)) *follower {
	f := &follower{t: s.t, opts: Options{Source: s.server.URL, Cache: s.t.TempDir(), Keyring: s.keyring}, log: new(logBuffer)}
	f.opts.Log = slog.New(slog.NewTextHandler(f.log, nil))
	f.reopen(changes...)
	s.t.Cleanup(func() { _ = f.Close() })
	return f
}

// reopen starts again on the same cache.
func (f *follower) reopen(changes ...func(*Options)) {
	f.t.Helper()
	if f.Syncer != nil {
		testenv.Check(f.t, f.Close())
	}
	for _, change := range changes {
		change(&f.opts)
	}
	syncer, err := Open(f.opts)
	testenv.Check(f.t, err)
	syncer.chooser.Grace = index.Grace{WithNews: time.Hour, Without: time.Hour} // No mirror is left out because the machine is busy.
	f.Syncer = syncer
}

func withKeyring(path string) func(*Options) {
	return func(o *Options) { o.Keyring, o.NoVerify = path, path == "" }
}

func withSources(urls ...string) func(*Options) {
	return func(o *Options) { o.Source, o.Mirrors = urls[0], urls[1:] }
}

// syncTo syncs, and expects that content.
func (f *follower) syncTo(content string) Report {
	f.t.Helper()
	report, err := f.Sync(f.t.Context())
	testenv.Check(f.t, err)
	f.serves(content)
	return report
}

// refuses syncs, and expects an error with that text, of those kinds, which changes nothing.
func (f *follower) refuses(cause string, kinds ...error) {
	f.t.Helper()
	before := f.cache.State()
	_, err := f.Sync(f.t.Context())
	if err == nil || !strings.Contains(err.Error(), cause) {
		f.t.Fatalf("the sync gave %v, want %q", err, cause)
	}
	if after := f.cache.State(); !reflect.DeepEqual(before, after) {
		f.t.Fatalf("a failed sync changed the state from %+v to %+v", before, after)
	}
	for _, kind := range kinds {
		if !errors.Is(err, kind) {
			f.t.Errorf("%q does not match %q", err, kind)
		}
	}
}

func (f *follower) serves(content string) {
	f.t.Helper()
	lease, err := f.Lease("")
	testenv.Check(f.t, err)
	defer lease.Close()
	expectContent(f.t, lease, content)
}

func (f *follower) servesNothing() {
	f.t.Helper()
	if _, err := f.Lease(""); !errors.Is(err, ErrNoVersion) || len(f.Kept()) > 0 || f.Status().Current != (Version{}) {
		f.t.Fatalf("the lease gave %v, with %v kept", err, f.Kept())
	}
}

func expectContent(t *testing.T, lease *Lease, content string) {
	t.Helper()
	name := "content"
	if lease.Version().Format == DeltaRepo {
		name = "repodata/" + content + "-primary.xml.gz"
	}
	node, err := snapshot.Resolve(lease.Snapshot(), name)
	testenv.Check(t, err)
	file, err := snapshot.Open(lease.Snapshot(), node)
	testenv.Check(t, err)
	if got, err := io.ReadAll(file); err != nil || name == "content" && string(got) != content {
		t.Fatalf("the tree holds %q (%v), want %q", got, err, content)
	}
}
