package publish_test

import (
	"archive/zip"
	"bytes"
	"compress/zlib"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/snapshot"
)

var acceptAll = accept(delta.RiskPrivate, delta.RiskShrink, delta.RiskLossy, delta.RiskNewName, delta.RiskForeignIndex)

func needRoot(t *testing.T) {
	if os.Geteuid() != 0 {
		testenv.Missing(t, "root, to give files away")
	}
}

func TestSigningKeyIsNeverPublished(t *testing.T) {
	eachFormat(t, treeFormats, func(s *site) {
		key := testenv.ReadFile(s, s.secret)
		gzipped, err := filecodec.Compress(key, filecodec.Gzip)
		testenv.Check(s, err)
		var object bytes.Buffer
		w := zlib.NewWriter(&object)
		_, _ = w.Write(append([]byte("blob 1\x00"), key...))
		testenv.Check(s, w.Close())
		s.write("keys/copy", string(key))
		s.write("keys/env", "KEY="+base64.StdEncoding.EncodeToString(key))
		s.write("keys/git", object.String())
		var archive bytes.Buffer
		zipper := zip.NewWriter(&archive)
		member, _ := zipper.Create("key")
		_, _ = member.Write(append(key, make([]byte, 1000)...))
		testenv.Check(s, zipper.Close())
		s.write("keys/zip", archive.String())
		s.write("keys/gz", string(gzipped))
		s.write("keys/tar", strings.Repeat("x", 1<<20-200)+string(key)+strings.Repeat("x", 1<<20))
		testenv.Check(s, os.Link(s.secret, s.path("keys/link")))
		s.write("public.asc", string(testenv.ReadFile(s, s.public)))
		const want = "signing-key keys/copy keys/env keys/git keys/gz keys/link keys/tar keys/zip"
		s.refuses(want, acceptAll)
		s.refuses(want, acceptAll, source(s.image()))
		s.publish(exclude("keys"))
		s.expectPaths("public.asc version")
	})
}

func TestPrivatePathsNeedConsentOnce(t *testing.T) {
	eachFormat(t, []delta.Format{delta.Deltapack, delta.SquashDelta, delta.Slicesync, delta.Dsync}, func(s *site) {
		for _, name := range []string{".env", "dir/sub/file", "unlisted/file", "denied", "granted", "later"} {
			s.write(name, "text")
		}
		s.chmod(".env", 0o640)
		s.chmod("dir", 0o754)
		s.chmod("unlisted", 0o711)
		testenv.Run(s, "setfacl", "-m", "u:1234:---", s.path("denied"))
		testenv.Run(s, "setfacl", "-m", "u:1234:rw-", s.path("granted"))
		s.refuses("private .env denied dir unlisted")
		s.publish(accept(delta.RiskPrivate))
		if mode := s.received()["denied"].Mode.Perm(); mode&0o044 != 0 {
			s.Errorf("a file that is denied to one user has mode %o", mode)
		}
		s.write(".env", "other text")
		s.publish()
		s.chmod("later", 0o600)
		s.write("dir/sub/new", "text")
		s.refuses("private dir/sub/new later")
		s.chmod(".", 0o700)
		s.refuses("private .", exclude("new"))
		s.publish(accept(delta.RiskPrivate))
		s.publish()
		if mode := s.received()["."].Mode.Perm(); mode != 0o700 {
			s.Errorf("the root has mode %o", mode)
		}
	})
}

func TestFormatsWithoutModesRefusePrivateFilesAsLossyToo(t *testing.T) {
	t.Parallel()
	s := newSite(t, delta.Speedupdate)
	s.chmod("version", 0o600)
	s.refuses("private version; lossy version")
	s.refuses("lossy version", accept(delta.RiskPrivate))
	s.publish(acceptAll)
	s.publish(accept(delta.RiskLossy))
	s.write("new", "text")
	s.chmod("new", 0o600)
	s.refuses("private new", accept(delta.RiskLossy))

	s = newSite(t, delta.DeltaRepo)
	s.tree = rpmrepo.Demo(t, "r1")
	testenv.Run(t, "cp", "-a", s.tree, s.secret+".tree")
	s.tree = s.secret + ".tree"
	rpms, _ := fs.Glob(os.DirFS(s.tree), "*/*.rpm")
	s.write("notes", "is not published")
	s.chmod("notes", 0o600)
	s.chmod(rpms[0], 0o600)
	s.refuses(fmt.Sprintf("private %s; lossy %[1]s", rpms[0]))
	s.fails("which the metadata needs", exclude("*.rpm"))
	testenv.Check(t, os.Rename(s.path(rpms[0]), s.secret+".rpm"))
	testenv.Check(t, os.Symlink(s.secret+".rpm", s.path(rpms[0])))
	s.refuses("private " + rpms[0])
	s.chmod(rpms[0], 0o644)
	s.publish()
}

func TestWhatAFormatCannotHoldIsRefusedAndNobodyGainsByItsLoss(t *testing.T) {
	t.Parallel()
	needRoot(t)
	s := newSite(t, delta.Dsync)
	for _, name := range []string{"tool", "linked", "labelled", "sha512sum.txt", "shared", "plain"} {
		s.write(name, "text")
	}
	for name, mode := range map[string]uint32{"tool": 0o6755, "shared": 0o640, "plain": 0o664} {
		testenv.Check(t, os.Chown(s.path(name), 1234, 1234))
		testenv.Check(t, syscall.Chmod(s.path(name), mode))
	}
	testenv.Check(t, os.Link(s.path("linked"), s.path("linked2")))
	testenv.Check(t, syscall.Setxattr(s.path("labelled"), "user.k", []byte("v"), 0))
	s.refuses("lossy labelled; lossy sha512sum.txt; lossy tool", accept(delta.RiskPrivate))
	s.publish(acceptAll)
	got := s.received()
	if got["tool"].Mode.Perm() != 0o755 || got["shared"].Mode.Perm() != 0o600 || got["plain"].Mode.Perm() != 0o664 {
		t.Errorf("root's files have the modes %o, %o and %o", got["tool"].Mode, got["shared"].Mode, got["plain"].Mode)
	}
	s.publish(exclude("labelled", "/sha512sum.txt"), func(o *delta.PublishOptions) { o.List.Owners, o.List.HardLinks = new(true), new(true) })
	s.publish()
	if got := s.received(); got["tool"].Mode.Perm() != 0o6755 || got["tool"].UID != 1234 || got["linked"].Nlink != 2 {
		t.Errorf("the remembered options gave %+v", got)
	}

	s = newSite(t, delta.Speedupdate)
	s.write(`back\slash`, "text")
	testenv.Check(t, syscall.Mkfifo(s.path("pipe"), 0o644))
	s.refuses(`lossy pipe; lossy back\slash`)
	s.publish(accept(delta.RiskLossy))
	s.expectPaths("version")
}

func TestAVersionThatLosesOverHalfIsRefused(t *testing.T) {
	eachFormat(t, treeFormats, func(s *site) {
		for i := range 11 {
			s.write(fmt.Sprint("f", i), "")
		}
		s.publish(func(o *delta.PublishOptions) { o.SignKeys = nil })
		// An earlier release leaves no notes.
		index := filepath.Join(s.mirror, "sha512sum.txt")
		lines := slices.DeleteFunc(strings.SplitAfter(string(testenv.ReadFile(s, index)), "\n"), func(line string) bool { return strings.HasPrefix(line, "Note:") })
		testenv.WriteFile(s, index, []byte(strings.Join(lines, "")))
		s.refuses("shrink", accept(delta.RiskForeignIndex), source(s.TempDir()))
		s.publish(accept(delta.RiskForeignIndex))
		s.refuses("shrink", exclude("f[0-6]"))
		s.publish(exclude("f[0-5]"))
		s.publish(source(s.TempDir())) // Six entries are too few to tell.
	})
}

func TestAFurtherNameNeedsConsent(t *testing.T) {
	eachFormat(t, []delta.Format{delta.SquashDelta, delta.Slicesync}, func(s *site) {
		s.publish()
		other := func(o *delta.PublishOptions) { o.Name = "rep" }
		s.refuses("new-name", other)
		s.publish(other, accept(delta.RiskNewName))
		s.publish(other)
		s.publish()
	})
}

func TestOnlyAnIndexThatAGivenKeySignedIsBuiltOn(t *testing.T) {
	eachFormat(t, allFormats, func(s *site) {
		s.publish(func(o *delta.PublishOptions) { o.ValidFor = new(time.Second) })
		s.edit()
		stranger := s.secret + ".other"
		testenv.Check(s, pgp.WriteNewKey(stranger, stranger+".public", "Other"))
		s.refuses("foreign-index", func(o *delta.PublishOptions) { o.SignKeys = []string{stranger} })

		forge := func(name string, edit func(text string) string) {
			s.Helper()
			path := filepath.Join(s.mirror, name)
			genuine := testenv.ReadFile(s, path)
			testenv.WriteFile(s, path, []byte(edit(string(genuine))))
			s.refuses("foreign-index")
			testenv.WriteFile(s, path, genuine)
		}
		signed := "sha512sum.txt"
		switch s.format {
		case delta.DeltaRepo:
			signed = "deltarepos/notes"
			forge("repodata/repomd.xml", func(text string) string { return text + " " })
			forge("repodata/repomd.xml.asc", func(string) string { return "" })
		case delta.Speedupdate:
			copies, _ := filepath.Glob(s.mirror + "/packages.*")
			testenv.Check(s, os.Remove(copies[0]))
			forge("packages", func(text string) string { return text + " " })
		}
		forge(signed, func(text string) string { return strings.Replace(text, "keep 7", "keep 1", 1) })
		forge(signed, func(text string) string {
			parsed, _ := pgp.ParseCleartext([]byte(text))
			return string(parsed.Text)
		})
		s.publish(func(o *delta.PublishOptions) { o.SignKeys = []string{stranger, s.secret} })
		s.edit()
		s.publish(func(o *delta.PublishOptions) { o.SignKeys = []string{stranger} })
		s.edit()
		s.publish(accept(delta.RiskForeignIndex))
	})
}

func TestAMirrorThatLostItsIndexIsNotTakenForANewOne(t *testing.T) {
	eachFormat(t, allFormats, func(s *site) {
		s.publish()
		s.edit()
		s.version = 0
		testenv.Check(s, errors.Join(os.RemoveAll(s.mirror+"/sha512sum.txt"), os.RemoveAll(s.mirror+"/repodata")))
		if err := s.failure(""); !regexp.MustCompile("foreign-index|move it away").MatchString(err.Error()) {
			s.Error(err)
		}
	})
}

func TestTheKeyIsFoundBeyondAHugeHoleWhichIsNotRead(t *testing.T) {
	t.Parallel()
	s := newSite(t, delta.Deltapack)
	f, err := os.Create(s.path("sparse"))
	testenv.Check(t, err)
	_, err = f.WriteAt(testenv.ReadFile(t, s.secret), 1<<40)
	testenv.Check(t, errors.Join(err, f.Truncate(1<<41), f.Close()))
	s.refuses("signing-key sparse")
}

func TestAReplicaTakesNoPublication(t *testing.T) {
	t.Parallel()
	s := newSite(t, delta.Deltapack)
	testenv.WriteFile(t, s.mirror+"/.deltafs-replica", []byte("{}"))
	s.fails("a copy that replicate keeps", acceptAll)
}

func TestSwappedOperandsAreRefused(t *testing.T) {
	eachFormat(t, allFormats, func(s *site) {
		s.publish()
		s.edit()
		s.tree, s.mirror = s.mirror, s.tree
		s.fails("is a "+string(s.format)+" mirror, not a tree", func(o *delta.PublishOptions) { o.SignKeys = nil })
	})
}

func TestNobodyElsesFileIsReplacedOrRemoved(t *testing.T) {
	inTheWay := map[delta.Format]string{
		delta.SquashDelta: "repo-1.sqfs", delta.Slicesync: "repo.sqfs", delta.Dsync: "version", delta.Speedupdate: "complete_1",
	}
	eachFormat(t, []delta.Format{delta.SquashDelta, delta.Slicesync, delta.Dsync, delta.Speedupdate}, func(s *site) {
		foreign := filepath.Join(s.mirror, inTheWay[s.format])
		for _, path := range []string{foreign, s.mirror + "/complete_9", s.mirror + "/complete_9.metadata"} {
			testenv.WriteFile(s, path, []byte("somebody's"))
		}
		s.fails("move it away")
		testenv.Check(s, os.Remove(foreign))
		s.publish()
		s.publish()
		testenv.ReadFile(s, s.mirror+"/complete_9")
	})
}

func TestNoLinkOnADsyncMirrorLeadsOutOfIt(t *testing.T) {
	t.Parallel()
	s := newSite(t, delta.Dsync)
	s.write("dir/file", "")
	links := map[string]string{"absolute": s.secret, "up": "../secret.asc", "dir/top": "..", "through": "dir/top/../secret.asc", "dir/inside": "./../version"}
	for link, target := range links {
		testenv.Check(t, os.Symlink(target, s.path(link)))
	}
	s.publish()
	testenv.Check(t, os.Symlink(links["up"], s.mirror+"/up")) // An earlier release copied it.
	s.publish()
	if got := testenv.Run(t, "sh", "-c", `find "$0" -type l -printf '%P\n' | sort`, s.mirror); got != "dir/inside\ndir/top\n" {
		t.Errorf("the mirror has the links %q", got)
	}
	s.expectPaths("absolute dir dir/file dir/inside dir/top through up version")
}

func TestDryRunSaysWhatWouldChangeAndChangesNothing(t *testing.T) {
	eachFormat(t, treeFormats, func(s *site) {
		s.write("old/file", "12345")
		if result := s.publish(dryRun); len(result.Added) != 3 || result.Bytes != 6 || stateOf(s, s.mirror) != "" {
			s.Errorf("for a new mirror: %+v", result)
		}
		s.publish()
		testenv.Check(s, os.RemoveAll(s.path("old")))
		s.write("new", "123")
		s.chmod("new", 0o600)
		before := stateOf(s, s.mirror)
		result, err := s.try(dryRun, accept(delta.RiskLossy))
		got := fmt.Sprint(result.Added, result.AddedBytes, result.Removed, result.Entries, len(result.Refused))
		if err == nil || got != "[new] 3 [old old/file] 2 1" || stateOf(s, s.mirror) != before {
			s.Errorf("got %s, %v", got, err)
		}
		s.fails("with other content", dryRun, acceptAll, func(o *delta.PublishOptions) { o.Version = "1" })
	})
}

func TestLaterTimesAreClamped(t *testing.T) {
	eachFormat(t, []delta.Format{delta.Deltapack, delta.SquashDelta, delta.Slicesync, delta.Dsync}, func(s *site) {
		s.write("dir/old", "")
		testenv.Check(s, os.Chtimes(s.path("dir/old"), time.Time{}, time.Unix(1000, 0)))
		for _, from := range []string{s.tree, s.image()} {
			s.publish(source(from), func(o *delta.PublishOptions) { o.LatestTime = time.Unix(2000, 0) })
			if got := s.received(); got["."].Mtime != 2000 || got["version"].Mtime != 2000 || got["dir/old"].Mtime != 1000 {
				s.Errorf("from %s: %+v", from, got)
			}
		}
	})
}

func TestExcludingFromAnImageCorrectsLinkCounts(t *testing.T) {
	eachFormat(t, []delta.Format{delta.Deltapack, delta.SquashDelta}, func(s *site) {
		s.write("gone/sub/file", "")
		testenv.Check(s, os.Link(s.path("version"), s.path("gone/sub/link")))
		s.publish(source(s.image()), exclude("gone/"))
		if got := s.received(); len(got) != 2 || got["version"].Nlink != 1 || got["."].Nlink != 2 || got["version"].Mode.Type() != snapshot.TypeRegular {
			s.Errorf("got %+v", got)
		}
	})
}
