package portage

import (
	"maps"
	"os"
	"slices"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestProfilesAndEnvDSupplyMirrorsAndProxies(t *testing.T) {
	files := map[string]string{
		"repos.conf":                               "[own]\nlocation = %(PORTAGE_CONFIGROOT)sown\n[gentoo]\nlocation = /not/mounted",
		"../profile.env":                           "# generated\nexport GENTOO_MIRRORS='/env.d'\nexport https_proxy='p'\nexport SSL_CERT_FILE='/ca'",
		"@make.globals":                            "GENTOO_MIRRORS=/globals",
		"../../own/profiles/site/parent":           "gentoo:default/linux\r\n../base # first\r\n:desk\r\n../missing\r\n",
		"../../own/profiles/site/make.defaults":    `GENTOO_MIRRORS="${GENTOO_MIRRORS} /site"`,
		"../../own/profiles/base/make.defaults":    "GENTOO_MIRRORS=/base\nHTTP_PROXY=q",
		"../../own/profiles/desk/make.defaults/10": `GENTOO_MIRRORS="$GENTOO_MIRRORS /desk"`,
		"profile/make.defaults":                    `GENTOO_MIRRORS="$GENTOO_MIRRORS /user"`,
		"make.conf":                                `GENTOO_MIRRORS="$GENTOO_MIRRORS /conf"`,
	}
	s := system(t, files, nil)
	testenv.Check(t, os.Symlink("../../own/profiles/site", s.etc("portage/make.profile")))
	if got, err := s.Expand("mirror://gentoo/x"); !slices.Equal(got, []string{"/base/x", "/desk/x", "/site/x", "/user/x", "/conf/x"}) {
		t.Errorf("got %q, %v", got, err)
	}
	if got, err := s.Environment(); !maps.Equal(got, map[string]string{"HTTP_PROXY": "q", "HTTPS_PROXY": "p", "SSL_CERT_FILE": "/ca"}) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestProfileThatIsItsOwnParentEnds(t *testing.T) {
	s := system(t, map[string]string{"make.profile/parent": ".\n.\n", "make.profile/make.defaults": "GENTOO_MIRRORS=/a"}, nil)
	if got, err := s.Expand("mirror://gentoo/x"); !slices.Equal(got, []string{"/a/x"}) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestPortdirMovesGentoosTree(t *testing.T) {
	s := system(t, map[string]string{"@repos.conf": shipped, "make.conf": `PORTDIR="/usr/portage"`}, nil)
	if repo, err := s.RepoAt("/usr/portage"); repo.Name != gentooName || repo.KeyPath != "/key" {
		t.Errorf("got %+v, %v", repo, err)
	}
}
