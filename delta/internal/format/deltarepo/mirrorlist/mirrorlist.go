// Package mirrorlist reads the two documents in which a distribution names the mirrors
// of an RPM repository: a mirror list, which has a URL on each line, and a metalink,
// which also has the hashes of the repomd.xml files that are acceptable.
package mirrorlist

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"runtime"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

const (
	// MaxSize bounds either document.
	MaxSize = 1 << 20
	// MaxMirrors is how many of the mirrors are kept.
	MaxMirrors = 24
	maxURLSize = 4096
)

// ErrNotAList reports a file that is neither a mirror list nor a metalink.
var ErrNotAList = errors.New("it is neither a mirror list nor a metalink")

// List is a mirror list or a metalink.
type List struct {
	// Mirrors are the http and https URLs of the repository's root, the best first.
	// There is at least one.
	Mirrors []string
	// versions are the checksums of the acceptable repomd.xml files, the current one
	// first. A list without any accepts every file.
	versions []repodata.Checksum
}

// Parse reads either document, however an editor saved it.
func Parse(data []byte) (*List, error) {
	text := bytes.TrimSpace(textfile.Decode(data))
	if bytes.HasPrefix(text, []byte("<")) {
		if !metalinkRoot.Match(text) {
			return nil, ErrNotAList
		}
		return parseMetalink(data)
	}
	return parseLines(string(text))
}

var (
	startsWithScheme = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]*://`)
	repoSetting      = regexp.MustCompile(`(?m)^(baseurl|mirrorlist|metalink)\s*=`)
)

func parseLines(text string) (*List, error) {
	if strings.ContainsRune(text, 0) {
		return nil, ErrNotAList
	}
	var urls []string
	onlyComments := text != ""
	for _, line := range strings.FieldsFunc(text, func(r rune) bool { return r == '\n' || r == '\r' }) {
		line = strings.TrimSpace(line)
		if startsWithScheme.MatchString(line) {
			urls = append(urls, strings.Fields(line)[0])
		}
		onlyComments = onlyComments && (line == "" || line[0] == '#')
	}
	if onlyComments { // This is how servers answer for a repository that they do not know.
		return nil, fmt.Errorf("the mirror list names no mirror, and says %.200q", text)
	}
	if len(urls) == 0 && repoSetting.MatchString(text) {
		return nil, errors.New("it is a .repo file; give its baseurl, mirrorlist or metalink as the source, with the variables filled in")
	}
	if len(urls) == 0 {
		return nil, ErrNotAList
	}
	return newList("mirror list", urls, nil)
}

// baseArchitectures has the names of dnf that differ from those of Go.
var baseArchitectures = map[string]string{"amd64": "x86_64", "386": "i386", "arm64": "aarch64", "arm": "armhfp", "loong64": "loongarch64"}

func newList(kind string, urls []string, versions []repodata.Checksum) (*List, error) {
	arch := cmp.Or(baseArchitectures[runtime.GOARCH], runtime.GOARCH)
	variables := strings.NewReplacer("$basearch", arch, "${basearch}", arch)
	list := &List{versions: versions}
	for _, location := range urls {
		root, ok := rootOf(variables.Replace(location))
		if ok && len(list.Mirrors) < MaxMirrors && !slices.Contains(list.Mirrors, root) {
			list.Mirrors = append(list.Mirrors, root)
		}
	}
	if len(list.Mirrors) == 0 {
		return nil, fmt.Errorf("the %s names no http or https mirror that is free of variables such as $releasever; give a baseurl of the repository as the source", kind)
	}
	return list, nil
}

// rootOf returns the repository that an entry names, if that is one to use.
func rootOf(location string) (string, bool) {
	u, err := url.Parse(location)
	if err != nil || len(location) > maxURLSize || strings.Contains(u.Path, "$") || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return "", false
	}
	u.Path, u.RawPath = strings.TrimSuffix(u.Path, repodata.RepomdPath), strings.TrimSuffix(u.RawPath, repodata.RepomdPath)
	return u.String(), true
}

// HasHashes reports whether the list says which repomd.xml files are acceptable.
func (l *List) HasHashes() bool { return len(l.versions) > 0 }

// Check returns an error for a repomd.xml that the list does not accept. It reports
// whether the list calls that file the current one.
func (l *List) Check(repomd []byte) (isCurrent bool, err error) {
	i := slices.IndexFunc(l.versions, func(sum repodata.Checksum) bool { return sum.Check(repomd) == nil })
	if i < 0 && l.HasHashes() {
		return false, errors.New("it has none of the hashes that the metalink gives, so the mirror is behind or altered")
	}
	return i == 0, nil
}
