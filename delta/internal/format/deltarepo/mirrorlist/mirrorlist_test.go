package mirrorlist

import (
	"crypto/md5"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

var sampleMetalink = fmt.Sprintf(`<?xml version="1.0" encoding="utf-8"?>
<metalink version="3.0" xmlns="http://www.metalinker.org/" xmlns:mm0="http://fedorahosted.org/mirrormanager">
 <files><file name="repomd.xml">
  <verification><hash type="md5">%x</hash><hash type="sha256">%x</hash><hash type="whirlpool">00</hash></verification>
  <mm0:alternates><mm0:alternate><verification><hash type="md5">%x</hash></verification></mm0:alternate></mm0:alternates>
  <resources>
   <url preference="9">http://b.example/os/repodata/repomd.xml</url>
   <url preference="100">rsync://a.example/os/repodata/repomd.xml</url>
   <url preference="100"> https://a.example/os/repodata/repomd.xml?k=v </url>
  </resources>
 </file></files>
</metalink>`, md5.Sum([]byte("weak")), sha256.Sum256([]byte("current")), md5.Sum([]byte("earlier")))

func TestMirrors(t *testing.T) {
	const both = "https://a.example/os/?k=v http://b.example/os/"
	for document, want := range map[string]string{
		sampleMetalink: both,
		`<metalink xmlns="urn:ietf:params:xml:ns:metalink"><file name="repomd.xml"><url>http://b.example/os/repodata/repomd.xml</url>
			<url priority="1">https://a.example/os/repodata/repomd.xml?k=v</url></file></metalink>`: both,
		"\uFEFF# mirrors\r\n\r\n https://a.example/os/?k=v # first\r\nftp://c.example/\r\nhttp://b.example/os/\r\nhttp://b.example/os/": both,
		"file:///etc\n/etc\nhttp://a.example/$releasever/\nhttp:///\nhttp://b.example/\n":                                               "http://b.example/",
	} {
		if list, err := Parse([]byte(document)); err != nil || strings.Join(list.Mirrors, " ") != want {
			t.Errorf("%.60q gives %+v, %v", document, list, err)
		}
	}
	var many strings.Builder
	for i := range 2 * MaxMirrors {
		fmt.Fprintf(&many, "http://%d.example/$basearch\n", i)
	}
	if list, err := Parse([]byte(many.String())); err != nil || len(list.Mirrors) != MaxMirrors || strings.Contains(list.Mirrors[0], "$") {
		t.Errorf("a long list gives %+v, %v", list, err)
	}
}

func TestOnlyTheStrongestHashOfEachVersionCounts(t *testing.T) {
	list, err := Parse([]byte(sampleMetalink))
	testenv.Check(t, err)
	for repomd, want := range map[string][2]bool{"current": {true, true}, "earlier": {true, false}, "weak": {false, false}} {
		if isCurrent, err := list.Check([]byte(repomd)); [2]bool{err == nil, isCurrent} != want {
			t.Errorf("%s: current %v, %v", repomd, isCurrent, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	for _, document := range []string{"", "hsqs\x00\nhttp://a.example/", "<html>http://a.example/</html>", "some text"} {
		if _, err := Parse([]byte(document)); !errors.Is(err, ErrNotAList) {
			t.Errorf("%q gives %v", document, err)
		}
	}
	for document, want := range map[string]string{
		"# error: invalid repo or arch\n":                           "invalid repo or arch",
		"[fedora]\nmetalink=https://a.example/metalink?repo=f\n":    "is a .repo file",
		"ftp://a.example/":                                          "no http or https mirror",
		"<metalink><!-- error: invalid repo or arch --></metalink>": "lists no repomd.xml",
		sampleMetalink[:len(sampleMetalink)/2]:                      "malformed XML",
		strings.ReplaceAll(sampleMetalink, `type="`, `type="x`):     "no usable hash",
		"<metalink>" + strings.Repeat("<url/>", maxElements+1):      "limit of 10000 url",
	} {
		if _, err := Parse([]byte(document)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q gives %v, want %q", document, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sampleMetalink))
	f.Add([]byte("# comment\nhttp://a.example/$basearch\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		list, err := Parse(data)
		if err != nil {
			return
		}
		for _, mirror := range list.Mirrors {
			if !strings.HasPrefix(mirror, "http") || strings.ContainsAny(mirror, "\r\n") {
				t.Errorf("accepted %q", mirror)
			}
		}
	})
}
