package repodata

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/internal/testenv"
)

type memory []byte

type nopCloser struct{ io.ReadSeeker }

func (nopCloser) Close() error { return nil }

func (m memory) Open(Record) (io.ReadSeekCloser, error) { return nopCloser{bytes.NewReader(m)}, nil }
func (m memory) Name(path string) string                { return path }

func fileOf(t Type, data []byte) File {
	sum := Checksum{SHA256, fmt.Sprintf("%x", sha256.Sum256(data))}
	return File{Record: Record{Type: t, Checksum: sum, Location: Location{Href: "the-file"}}, Source: memory(data)}
}

const awkward = `<package type='rpm'><!-- </package> --><description><![CDATA[</package> <a>]]></description>
<checksum type="sha256" pkgid="YES"> ab </checksum><time file="7"/><size package="9" note=">"/>
<location xml:base="http://h/?a&amp;b" href='d/&#x17e;"&lt;.rpm'></location><format><location href="no"/></format></package>`

func TestScannerCopiesAwkwardElements(t *testing.T) {
	// Enough copies to put a buffer's end in many places, and one that outgrows it.
	large := strings.Replace(awkward, "<format>", "<format>"+strings.Repeat("<file>x</file>", firstBuffer/5), 1)
	elements := append(slices.Repeat([]string{awkward}, 3000), large)
	document := "\uFEFF<?xml version='1.0'?>\r\n<metadata packages='1'>" + strings.Join(elements, "\r\n") + "</metadata>\r\n"
	want := Package{Identity{"ab", Location{`d/ž"<.rpm`, "http://h/?a&b"}}, SHA256, 9, 7}
	var got []string
	frame, err := fileOf(Primary, []byte(document)).EachPackage(func(pkg Package, raw []byte) error {
		if got = append(got, string(raw)); pkg != want {
			t.Fatalf("the package is %+v", pkg)
		}
		return nil
	})
	testenv.Check(t, err)
	if !slices.Equal(got, elements) || !bytes.HasSuffix(frame.Head(42), []byte("<metadata packages='42'>\n")) {
		t.Errorf("%d elements follow %q", len(got), frame.Head(42))
	}
}

func TestScannerRefusals(t *testing.T) {
	for document, want := range map[string]string{
		"":                                    "ends early",
		"<html><body>404</body></html>":       "root element",
		"<otherdata><package pkgid='a'>":      "ends early",
		"<otherdata><package/></otherdata>":   "lacks a pkgid",
		"<otherdata><other/></otherdata>":     "where a package belongs",
		"<otherdata><package pkgid='a'>1 < 2": "bad tag",
		"<otherdata><package pkgid='a'>" + strings.Repeat("<a>", 100): "nested more than",
	} {
		if _, err := fileOf(Other, []byte(document)).Packages(); err == nil || !strings.Contains(err.Error(), want) || !strings.HasPrefix(err.Error(), "the-file: ") {
			t.Errorf("%.40q gives %v, want %q", document, err, want)
		}
	}
}

func TestExpansionIsBounded(t *testing.T) {
	bomb, err := filecodec.Compress(make([]byte, 2*freeExpansion), filecodec.Zstd)
	testenv.Check(t, err)
	for _, stated := range []Number{0, 1000, 2 * freeExpansion} {
		file := fileOf(Other, bomb)
		file.OpenSize = stated
		if err := file.CopyContent(io.Discard); !errors.Is(err, filecodec.ErrTooLarge) {
			t.Errorf("with open-size %d: %v", stated, err)
		}
	}
}

func TestLocationsStayInside(t *testing.T) {
	for _, href := range []string{"", ".", "..", "../a", "a/../../b", "/", "/../a", "http://host/a", "a\x00b", "a\x1b[2J", strings.Repeat("a", 256)} {
		if clean, err := (Location{Href: href}).Path(); err == nil {
			t.Errorf("%q is accepted as %q", href, clean)
		}
	}
	if clean, _ := (Location{Href: "/./a//..b"}).Path(); clean != "a/..b" {
		t.Errorf("the path is %q", clean)
	}
}

const sampleRepomd = `<?xml version="1.0" encoding="UTF-8"?>
<repomd xmlns="http://linux.duke.edu/metadata/repo">
  <revision>7</revision>%s
  <data type="primary"><checksum type="md5">D41D8CD98F00B204E9800998ECF8427E</checksum>
  <location href="./repodata/primary.xml"/><timestamp>1400000000.25</timestamp></data>
</repomd>`

func TestRepomdAsPeopleSaveIt(t *testing.T) {
	text := fmt.Sprintf(sampleRepomd, "")
	wide, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\uFEFF"+strings.Replace(text, "UTF-8", "UTF-16", 1))))
	for _, data := range []string{text, "\uFEFF" + strings.ReplaceAll(text, "\n", "\r\n"), string(wide), strings.Replace(text, "UTF-8", "ISO-8859-1", 1)} {
		repomd, err := ParseRepomd([]byte(data))
		testenv.Check(t, err)
		record, _ := repomd.Record(Primary)
		if record.Checksum.Check(nil) != nil || record.Location.Href != "repodata/primary.xml" || repomd.Timestamp() != 1400000000 {
			t.Errorf("the record is %+v", record)
		}
	}
	if _, err := ParseRepomd([]byte("<!DOCTYPE html><html>")); err == nil || !strings.Contains(err.Error(), "HTML page") {
		t.Errorf("an error page gives %v", err)
	}
}

func TestEveryPlaceOfTheID(t *testing.T) {
	for _, place := range []string{
		`<contenthash type="sha1">a-b</contenthash>`,
		`<repoid type="sha1">a-b</repoid>`,
		`<tags><repoid type="sha1">a-b</repoid></tags>`,
		`<tags><repo>other</repo><repo>repoid-sha1:a-b</repo></tags>`,
	} {
		repomd, err := ParseRepomd(fmt.Appendf(nil, sampleRepomd, place))
		testenv.Check(t, err)
		if kind, id, _ := repomd.StatedID(); kind != "sha1" || id != "a-b" {
			t.Errorf("%s gives %s %s", place, kind, id)
		}
		if _, id, ok := new(repomd.Labels()).StatedID(); ok {
			t.Errorf("the labels of %s keep id %s", place, id)
		}
	}
}

func FuzzParseRepomd(f *testing.F) {
	f.Add(fmt.Appendf(nil, sampleRepomd, `<tags><repo>repoid-sha1:a-b</repo></tags>`))
	f.Fuzz(func(t *testing.T, data []byte) {
		repomd, err := ParseRepomd(data)
		if err != nil {
			return
		}
		for _, record := range repomd.Records {
			if !filepath.IsLocal(record.Location.Href) {
				t.Errorf("accepted %q", record.Location.Href)
			}
		}
	})
}

func FuzzScanner(f *testing.F) {
	f.Add([]byte("<metadata>" + awkward + "</metadata>"))
	f.Add([]byte(`<otherdata packages="1"><package pkgid="a"/></otherdata>`))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, kind := range []Type{Primary, Other} {
			_, _ = fileOf(kind, data).EachPackage(func(_ Package, raw []byte) error {
				if !bytes.HasPrefix(raw, []byte("<package")) || !bytes.HasSuffix(raw, []byte(">")) {
					t.Errorf("the element is %q", raw)
				}
				return nil
			})
		}
	})
}
