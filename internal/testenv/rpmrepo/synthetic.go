// Package rpmrepo makes yum/dnf repositories for tests: real ones with rpmbuild and
// createrepo_c, and synthetic ones of any size.
package rpmrepo

import (
	"bufio"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/internal/testenv"
)

const declaration = `<?xml version="1.0" encoding="UTF-8"?>` + "\n"

// Synthetic describes metadata in createrepo_c's layout, with about 9 kB of XML a
// package, as distributions have. Its RPM files do not exist.
type Synthetic struct {
	Packages int
	// Revision counts from 1. Each one upgrades another 1% of the packages.
	Revision    int
	Compression filecodec.Kind
}

// Write creates repodata in root.
func (s Synthetic) Write(t testing.TB, root string) {
	t.Helper()
	testenv.Check(t, os.MkdirAll(filepath.Join(root, "repodata"), 0o755))
	records := s.writeFile(t, root, "primary", "metadata", `common" xmlns:rpm="http://linux.duke.edu/metadata/rpm`, entry.primary) +
		s.writeFile(t, root, "filelists", "filelists", "filelists", entry.filelists) +
		s.writeFile(t, root, "other", "otherdata", "other", entry.other)
	testenv.WriteFile(t, filepath.Join(root, "repodata/repomd.xml"), fmt.Appendf(nil,
		"%s<repomd xmlns=\"http://linux.duke.edu/metadata/repo\">\n  <revision>%d</revision>\n%s</repomd>\n", declaration, s.Revision, records))
}

type counter int64

func (c *counter) Write(p []byte) (int, error) {
	*c += counter(len(p))
	return len(p), nil
}

func (s Synthetic) writeFile(t testing.TB, root, kind, element, namespace string, write func(entry, io.Writer)) (record string) {
	href := fmt.Sprintf("repodata/%d-%s.xml%s", s.Revision, kind, s.Compression.Suffix())
	file, err := os.Create(filepath.Join(root, href))
	testenv.Check(t, err)
	defer file.Close()
	var size, openSize counter
	sum, openSum := sha256.New(), sha256.New()
	compressor, err := filecodec.NewWriter(io.MultiWriter(file, sum, &size), s.Compression)
	testenv.Check(t, err)
	w := bufio.NewWriterSize(io.MultiWriter(compressor, openSum, &openSize), 1<<16)
	fmt.Fprintf(w, "%s<%s xmlns=\"http://linux.duke.edu/metadata/%s\" packages=\"%d\">\n", declaration, element, namespace, s.Packages)
	for i := range s.Packages {
		e := entry{name: fmt.Sprintf("pkg%07d", i), version: 1, random: rand.New(rand.NewPCG(uint64(i), 0))}
		if i%100 < s.Revision-1 {
			e.version++
		}
		write(e, w)
	}
	fmt.Fprintf(w, "</%s>", element)
	testenv.Check(t, w.Flush())
	testenv.Check(t, compressor.Close())
	return fmt.Sprintf(`  <data type=%q>
    <checksum type="sha256">%x</checksum>
    <open-checksum type="sha256">%x</open-checksum>
    <location href=%q/>
    <timestamp>%d</timestamp>
    <size>%d</size>
    <open-size>%d</open-size>
  </data>
`, kind, sum.Sum(nil), openSum.Sum(nil), href, 1_700_000_000+s.Revision, size, openSize)
}

type entry struct {
	name    string
	version int
	random  *rand.Rand
}

func (e entry) id() [sha256.Size]byte { return sha256.Sum256(fmt.Append(nil, e.name, e.version)) }

func (e entry) words(count int) string {
	var text strings.Builder
	for range count {
		fmt.Fprintf(&text, "w%x ", e.random.IntN(1+e.random.IntN(2000)))
	}
	return text.String()
}

func (e entry) primary(w io.Writer) {
	fmt.Fprintf(w, `<package type="rpm">
  <name>%[1]s</name>
  <arch>noarch</arch>
  <version epoch="0" ver="%[2]d" rel="1"/>
  <checksum type="sha256" pkgid="YES">%[3]x</checksum>
  <description>%[4]s</description>
  <time file="1700000000" build="1700000000"/>
  <size package="4096" installed="8192" archive="8192"/>
  <location href="Packages/%[1]s-%[2]d-1.noarch.rpm"/>
  <format>
    <rpm:requires>
`, e.name, e.version, e.id(), e.words(100))
	for range 30 {
		fmt.Fprintf(w, "      <rpm:entry name=\"lib%d.so()(64bit)\"/>\n", e.random.IntN(3000))
	}
	fmt.Fprint(w, "    </rpm:requires>\n  </format>\n</package>\n")
}

func (e entry) start(w io.Writer) {
	fmt.Fprintf(w, "<package pkgid=\"%x\" name=%q arch=\"noarch\">\n  <version epoch=\"0\" ver=\"%d\" rel=\"1\"/>\n", e.id(), e.name, e.version)
}

func (e entry) filelists(w io.Writer) {
	e.start(w)
	for i := range e.random.IntN(200) {
		fmt.Fprintf(w, "  <file>/usr/share/%s/part%d/f%x</file>\n", e.name, i/20, e.random.IntN(500))
	}
	fmt.Fprint(w, "</package>\n")
}

func (e entry) other(w io.Writer) {
	e.start(w)
	for i := range 10 {
		fmt.Fprintf(w, "  <changelog author=\"Packager - %d\" date=\"%d\">- %s</changelog>\n", i, 1_600_000_000+i*86400, e.words(12))
	}
	fmt.Fprint(w, "</package>\n")
}
