package integration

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

// Every format publishes the same five versions. Each of 2, 3 and 4 changes one blob,
// adds one and removes one; the last changes them all.
const (
	lastVersion         = 5
	conformanceBlobs    = 48
	conformanceBlobSize = 24 << 10
	treeBytes           = conformanceBlobs * conformanceBlobSize
)

// conformingFormat is one row of the suite.
type conformingFormat struct {
	name string
	// makeTree returns a directory that holds the blobs in a form that can be published.
	makeTree func(t *testing.T, blobs []rpmrepo.Package) string
	// ignore lists what the publisher may add or change.
	ignore []string
	// onDemand marks a format that fetches content when it is read, lazy or not.
	onDemand bool
	// knownByName marks a format whose index has no hash of a version.
	knownByName bool
	// outOfStep is set for a format that replaces files in place, one after another.
	// It is part of the error that a client gets from a mirror left halfway.
	outOfStep string
}

func conformingFormats() []conformingFormat {
	return []conformingFormat{
		{name: "squashdelta", makeTree: plainBlobTree},
		{name: "slicesync", makeTree: plainBlobTree, outOfStep: "out of step"},
		{name: "dsync", makeTree: plainBlobTree, outOfStep: "dsync.list"},
		{name: "speedupdate", makeTree: plainBlobTree, knownByName: true},
		{name: "deltarepo", makeTree: rpmBlobTrees(), ignore: []string{repomdPath + "*"}, onDemand: true},
		{name: "deltapack", makeTree: plainBlobTree},
	}
}

func blobsOfVersion(version int) (blobs []rpmrepo.Package) {
	for i := version - 1; i < version-1+conformanceBlobs; i++ {
		edition := 1
		if version == lastVersion {
			edition = 3
		} else if i%10 == 0 && i/10 < version {
			edition = 2
		}
		content := incompressible(byte(edition*64+i), conformanceBlobSize)
		blobs = append(blobs, rpmrepo.Package{Name: fmt.Sprintf("blob%02d", i), Version: fmt.Sprint(edition), Content: []byte(content)})
	}
	return blobs
}

func plainBlobTree(t *testing.T, blobs []rpmrepo.Package) string {
	tree := files{"empty": "", "first": blobs[0].Name}
	for _, blob := range blobs {
		tree[blob.Name[:5]+"/"+blob.Name] = string(blob.Content)
	}
	return writeTree(t, tree)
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

// publication is all versions in one format, made once and then only read.
type publication struct {
	conformingFormat
	// expiredKeyring has the same key, with an expiry that has passed.
	secretKey, keyring, expiredKeyring string
	// trees holds each version, and mirrors the mirror as it was once that was published.
	trees, mirrors [lastVersion + 1]string
	// lastTook is how long the last version took to publish, and finished when that ended.
	lastTook time.Duration
	finished time.Time
	// relocate, if set, moves a new server to another kind of host.
	relocate func(*testing.T, *mirror.Server)
}

func publishAllVersions(t *testing.T, format conformingFormat) *publication {
	key, root := gnupg.NewKey(t), t.TempDir()
	p := &publication{conformingFormat: format, secretKey: key.SecretFile(), keyring: key.Keyring, expiredKeyring: key.ExpiredKeyring()}
	for version := 1; version <= lastVersion; version++ {
		p.trees[version] = format.makeTree(t, blobsOfVersion(version))
		start := time.Now()
		deltafs(t, p.publishArgs(version, root)...)
		p.lastTook, p.mirrors[version] = time.Since(start), copyOfDir(t, root)
	}
	p.finished = time.Now()
	return p
}

func (p *publication) publishArgs(version int, root string) []string {
	keep := "3"
	if version == lastVersion {
		keep = "2" // no delta leads there that is worth the time of making it
	}
	return []string{
		"publish", p.trees[version], root, "--format", p.name, "--name", "blobs", "--version", fmt.Sprint(version),
		"--keep", keep, "--sign-key", p.secretKey,
	}
}

func copyOfDir(t testing.TB, dir string) string {
	t.Helper()
	duplicate := t.TempDir()
	testenv.Run(t, "cp", "-a", dir+"/.", duplicate)
	return duplicate
}

// editFiles passes each regular file below root, by its relative name, through edit.
// It returns how many changed; edit returns false to leave one alone.
func editFiles(t testing.TB, root string, edit func(name string, data []byte) bool) (edited int) {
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
