package harness

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
)

func DeltapackFormat() ConformingFormat {
	formats := ConformingFormats()
	return formats[slices.IndexFunc(formats, func(f ConformingFormat) bool { return f.Name == "deltapack" })]
}

// NewSignedPublication returns a publication that has a key, and no versions yet.
func NewSignedPublication(t *testing.T, format ConformingFormat) *Publication {
	keys := t.TempDir()
	p := &Publication{ConformingFormat: format, SecretKey: keys + "/secret", Keyring: keys + "/public"}
	Deltafs(t, "keygen", p.SecretKey, p.Keyring)
	return p
}

// Every format publishes the same five versions. Each of 2, 3 and 4 changes one blob,
// adds one and removes one; the last changes them all.
const (
	LastVersion         = 5
	ConformanceBlobs    = 48
	ConformanceBlobSize = 24 << 10
	TreeBytes           = ConformanceBlobs * ConformanceBlobSize
)

// ConformingFormat is one row of the suite.
type ConformingFormat struct {
	Name string
	// MakeTree returns a directory that holds the blobs in a form that can be published.
	MakeTree func(t *testing.T, blobs []rpmrepo.Package) string
	// Ignore lists what the publisher may add or change.
	Ignore []string
	// OnDemand marks a format that fetches content when it is read, lazy or not.
	OnDemand bool
	// KnownByName marks a format whose index has no hash of a version.
	KnownByName bool
	// OutOfStep is set for a format that replaces files in place, one after another.
	// It is part of the error that a client gets from a mirror left halfway.
	OutOfStep string
}

func ConformingFormats() []ConformingFormat {
	return []ConformingFormat{
		{Name: "squashdelta", MakeTree: PlainBlobTree},
		{Name: "slicesync", MakeTree: PlainBlobTree, OutOfStep: "out of step"},
		{Name: "dsync", MakeTree: PlainBlobTree, OutOfStep: "dsync.list"},
		{Name: "speedupdate", MakeTree: PlainBlobTree, KnownByName: true},
		{Name: "deltarepo", MakeTree: rpmBlobTrees(), Ignore: []string{RepomdPath + "*"}, OnDemand: true},
		{Name: "deltapack", MakeTree: PlainBlobTree},
	}
}

func BlobsOfVersion(version int) (blobs []rpmrepo.Package) {
	for i := version - 1; i < version-1+ConformanceBlobs; i++ {
		edition := 1
		if version == LastVersion {
			edition = 3
		} else if i%10 == 0 && i/10 < version {
			edition = 2
		}
		content := Incompressible(byte(edition*64+i), ConformanceBlobSize)
		blobs = append(blobs, rpmrepo.Package{Name: fmt.Sprintf("blob%02d", i), Version: fmt.Sprint(edition), Content: []byte(content)})
	}
	return blobs
}

func PlainBlobTree(t *testing.T, blobs []rpmrepo.Package) string {
	tree := Files{"empty": "", "first": blobs[0].Name}
	for _, blob := range blobs {
		tree[blob.Name[:5]+"/"+blob.Name] = string(blob.Content)
	}
	return WriteTree(t, tree)
}

// rpmBlobTrees builds each blob's RPM once, so that it is the same in every version.
func rpmBlobTrees() func(*testing.T, []rpmrepo.Package) string {
	var dir string
	built := map[string]bool{}
	return func(t *testing.T, blobs []rpmrepo.Package) string {
		if dir == "" {
			dir = t.TempDir()
		}
		unbuilt := slices.DeleteFunc(slices.Clone(blobs), func(p rpmrepo.Package) bool { return built[p.Path()] })
		for _, p := range unbuilt {
			built[p.Path()] = true
		}
		root := t.TempDir()
		rpmrepo.Build(t, dir, unbuilt)
		rpmrepo.Create(t, root, dir, blobs, "--no-database")
		return root
	}
}

// Publication is all versions in one format, made once and then only read.
type Publication struct {
	ConformingFormat
	// ExpiredKeyring has the same key, with an expiry that has passed.
	SecretKey, Keyring, ExpiredKeyring string
	// Trees holds each version, and mirrors the mirror as it was once that was published.
	Trees, Mirrors [LastVersion + 1]string
	// LastTook is how long the last version took to publish, and finished when that ended.
	LastTook time.Duration
	Finished time.Time
	// relocate, if set, moves a new server to another kind of host.
	Relocate func(*testing.T, *mirror.Server)
}

func (p *Publication) PublishArgs(version int, root string) []string {
	keep := "3"
	if version == LastVersion {
		keep = "2" // no delta leads there that is worth the time of making it
	}
	return []string{
		"publish", p.Trees[version], root, "--format", p.Name, "--name", "blobs", "--version", fmt.Sprint(version),
		"--keep", keep, "--sign-key", p.SecretKey,
	}
}

func CopyOfDir(t testing.TB, dir string) string {
	t.Helper()
	duplicate := t.TempDir()
	testenv.Run(t, "cp", "-a", dir+"/.", duplicate)
	return duplicate
}

// EditFiles passes each regular file below root, by its relative name, through edit.
// It returns how many changed; edit returns false to leave one alone.
func EditFiles(t testing.TB, root string, edit func(name string, data []byte) bool) (edited int) {
	t.Helper()
	testenv.Check(t, fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		path := filepath.Join(root, name)
		if data := testenv.ReadFile(t, path); edit(name, data) {
			edited++
			return os.WriteFile(path, data, 0)
		}
		return nil
	}))
	return edited
}

// Hosted is two versions of a mirror.
type Hosted struct {
	*Publication
	// File is what a client adds to the URL of the mirror's directory.
	File string
}

// InEveryFormat runs a numbered subtest for each format, that of others' image mirrors included.
func InEveryFormat(t *testing.T, run func(t *testing.T, turn int, p Hosted)) {
	for i, format := range ConformingFormats() {
		t.Run(format.Name, func(t *testing.T) {
			t.Parallel()
			p := NewSignedPublication(t, format)
			PublishWithAwkwardNames(t, p)
			run(t, i, Hosted{Publication: p})
		})
	}
	t.Run("checksums", func(t *testing.T) {
		t.Parallel()
		const image = "tree.squashfs"
		listed := NewListedMirror(t, gnupg.NewKey(t))
		p := &Publication{Keyring: listed.Key.Keyring}
		for version := 1; version <= 2; version++ {
			p.Trees[version] = PlainBlobTree(t, BlobsOfVersion(version)[:12])
			listed.Publish(image, Squashed(t, p.Trees[version], "-comp gzip"))
			listed.Sidecar(image, image)
			p.Mirrors[version] = CopyOfDir(t, listed.Dir)
		}
		run(t, 0, Hosted{p, "/" + image})
	})
}

func PublishWithAwkwardNames(t *testing.T, p *Publication) {
	dir := t.TempDir()
	for version := 1; version <= 2; version++ {
		p.Trees[version] = p.MakeTree(t, BlobsOfVersion(version)[:12])
		for _, name := range []string{".gitignore", ".config/a b+c%20?#.html", "a-1-2.sqdelta", "a-1.sqfs"} {
			if !p.OnDemand {
				testenv.WriteFile(t, filepath.Join(p.Trees[version], name), fmt.Append(nil, name, version))
			}
		}
		Deltafs(t, p.PublishArgs(version, dir)...)
		p.Mirrors[version] = CopyOfDir(t, dir)
	}
}

// TwoDays is a signed mirror as it stood after each of two versions.
type TwoDays struct {
	First, Second, Keyring string
}

func PublishTwoDays(t *testing.T) TwoDays {
	dir := t.TempDir()
	d := TwoDays{filepath.Join(dir, "first"), filepath.Join(dir, "second"), filepath.Join(dir, "public")}
	secret := filepath.Join(dir, "secret")
	Deltafs(t, "keygen", secret, d.Keyring)
	PublishTree(t, WordyTree(t, 1), d.First, 1, "--sign-key", secret)
	testenv.Check(t, os.CopyFS(d.Second, os.DirFS(d.First)))
	PublishTree(t, WordyTree(t, 2), d.Second, 2, "--sign-key", secret)
	return d
}

func (d TwoDays) ExpectSecond(t *testing.T, cache string) {
	t.Helper()
	ExpectSameFile(t, filepath.Join(cache, "repo-current.sqfs"), filepath.Join(d.Second, "repo-2.sqfs"))
}

// Each archive in testdata/released was written by a release, and is never changed.
// It holds public.asc and, for each format, a directory with:
//
//	mirror   signed versions up to 2
//	tree     version 2
//	cache    versions 1 and 2, complete
//	lazy     version 2, as a lazy mount left it
//
// Those that are named for a commit also hold secret.asc, a key for these tests alone, and:
//
//	behind   version 0, complete
//	bounded  version 2 under a --cache-size, with one path prefetched, if the release had that

func ReleasedBlobs(version int) (blobs []rpmrepo.Package) {
	for i := range 4 {
		content := Incompressible(byte(version+i), 40<<10)
		blobs = append(blobs, rpmrepo.Package{Name: fmt.Sprintf("blob%02d", version+i), Version: "1", Content: []byte(content)})
	}
	return blobs
}
