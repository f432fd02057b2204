package singleimage

import (
	"cmp"
	"fmt"
	"path"
	"regexp"
	"strings"

	"github.com/deltafs/deltafs/internal/base/sumline"
)

const (
	wildcard         = "@v"
	maxVersionLength = 255
)

// pattern is a file name in which a version may vary.
type pattern struct {
	prefix, suffix string
	versioned      bool
}

// otherWildcard finds those of sysupdate that deltafs lacks, and those of the shell.
var otherWildcard = regexp.MustCompile(`@[ufagrtmsdlh]|[*?]`)

func parsePattern(text string) (p pattern, err error) {
	text = strings.TrimPrefix(text, "./")
	p.prefix, p.suffix, p.versioned = strings.Cut(text, wildcard)
	switch other := otherWildcard.FindString(text); {
	case strings.Contains(p.suffix, wildcard):
		err = fmt.Errorf("the pattern %q has %s more than once", text, wildcard)
	case other != "":
		err = fmt.Errorf("the pattern %q has %s, but the only wildcard is %s, for the version", text, other, wildcard)
	case !sumline.IsInside(text):
		err = fmt.Errorf("the pattern %q is no file name below the source's directory", text)
	}
	return p, err
}

func (p pattern) String() string {
	if p.versioned {
		return p.prefix + wildcard + p.suffix
	}
	return p.prefix
}

// match returns the version in a name. It is empty if the pattern has no wildcard.
func (p pattern) match(name string) (version string, ok bool) {
	if !p.versioned {
		return "", name == p.prefix
	}
	version, hasPrefix := strings.CutPrefix(name, p.prefix)
	version, hasSuffix := strings.CutSuffix(version, p.suffix)
	return version, hasPrefix && hasSuffix && isVersion(version)
}

func isVersion(text string) bool {
	return text != "" && len(text) <= maxVersionLength && strings.Trim(text, digits+letters+separators+preRelease+"_+") == ""
}

// versionLike finds a number after a separator, with any further numbers and a pre-release.
var versionLike = regexp.MustCompile(`[-_.]v?([0-9]+(?:[.-][0-9]+)*(?:[~^][a-z0-9]+)?)[-_.]`)

// architecture finds the names of processors that would pass for versions.
var architecture = regexp.MustCompile(`x86[-_]64`)

// guessPattern puts the wildcard where a name seems to have its version.
func guessPattern(name string) pattern {
	masked := architecture.ReplaceAllString(name, "xxxxxx")
	at := versionLike.FindStringSubmatchIndex(masked)
	if at == nil {
		return pattern{prefix: name}
	}
	return pattern{prefix: name[:at[2]], suffix: name[at[3]:], versioned: true}
}

// beforeVersion finds what only leads up to a version.
var beforeVersion = regexp.MustCompile(`[-_.]v?$`)

// name is what the repository is called: the file's name without version and extension.
func (p pattern) name() string {
	file := beforeVersion.ReplaceAllString(p.prefix, "") + p.suffix
	return cmp.Or(strings.TrimLeft(nameOf(path.Base(file)), "-_."), "image")
}
