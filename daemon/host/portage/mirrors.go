package portage

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

const (
	mirrorScheme    = "mirror://"
	snapshotsDir    = "snapshots/squashfs"
	gentooSnapshots = mirrorScheme + gentooName + "/" + snapshotsDir
	distfilesHost   = "https://distfiles.gentoo.org"
)

// IsMirrorURI reports whether uri is for [System.Expand].
func IsMirrorURI(uri string) bool { return strings.HasPrefix(uri, mirrorScheme) }

// Expand returns the locations, at least one, that mirror://NAME/PATH stands for.
// They are those of NAME in /etc/portage/mirrors or, for gentoo, those of
// GENTOO_MIRRORS. Gentoo's own host serves only when that lists none of use.
func (s System) Expand(uri string) ([]string, error) {
	name, path, _ := strings.Cut(strings.TrimPrefix(uri, mirrorScheme), "/")
	if name != gentooName {
		bases, err := s.namedMirrors(name)
		locations := below(bases, path)
		if err == nil && len(locations) == 0 {
			err = fmt.Errorf("%s lists no http, https or local mirror named %q", s.etc("portage/mirrors"), name)
		}
		return locations, err
	}
	variables, err := s.variables()
	if err != nil {
		return nil, err
	}
	// In an ebuild such a URI starts in distfiles, so SquashDelta's climbed out of it.
	path = cmp.Or(strings.TrimPrefix(path, "../"), snapshotsDir)
	if locations := below(strings.Fields(cmp.Or(s.Getenv("GENTOO_MIRRORS"), variables["GENTOO_MIRRORS"])), path); len(locations) > 0 {
		return locations, nil
	}
	return below([]string{distfilesHost}, path), nil
}

// below returns path on each of the mirrors whose protocol deltafs speaks.
func below(bases []string, path string) (locations []string) {
	for _, base := range bases {
		scheme, _, _ := strings.Cut(strings.ToLower(base), "://")
		usable := scheme == "http" || scheme == "https" || scheme == "s3" || scheme == "file" || strings.HasPrefix(base, "/")
		if location := strings.TrimRight(base, "/") + "/" + path; usable && !slices.Contains(locations, location) {
			locations = append(locations, location)
		}
	}
	return locations
}

func (s System) namedMirrors(name string) (bases []string, err error) {
	err = new(reader).each(s.etc("portage/mirrors"), 0, func(_, text string) error {
		for line := range strings.Lines(text) {
			line, _, _ = strings.Cut(line, "#")
			if fields := strings.Fields(line); len(fields) > 1 && fields[0] == name {
				bases = append(bases, fields[1:]...)
			}
		}
		return nil
	})
	return bases, err
}

// downloadVariables are those that Portage's downloads obey, in either case.
var downloadVariables = []string{"http_proxy", "https_proxy", "no_proxy", "ssl_cert_file"}

// Environment returns the variables for downloads that Portage's files set and the
// environment does not. At boot and under cron, it has none of them.
func (s System) Environment() (map[string]string, error) {
	variables, err := s.variables()
	env := map[string]string{}
	for _, lower := range downloadVariables {
		upper := strings.ToUpper(lower)
		if value := cmp.Or(variables[lower], variables[upper]); value != "" && s.Getenv(lower)+s.Getenv(upper) == "" {
			env[upper] = value
		}
	}
	return env, err
}
