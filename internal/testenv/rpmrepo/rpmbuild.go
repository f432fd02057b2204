package rpmrepo

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
)

// Package describes an RPM that holds the one file /usr/share/NAME/VERSION.
type Package struct {
	Name, Version string
	Content       []byte
}

// Path returns the RPM's place in a repository.
func (p Package) Path() string { return "Packages/" + p.fileName() }

func (p Package) fileName() string { return fmt.Sprintf("%s-%s-1.noarch.rpm", p.Name, p.Version) }

// Build makes real RPMs in dir, in one run of rpmbuild. Their names must differ.
func Build(t testing.TB, dir string, packages []Package) {
	t.Helper()
	top := t.TempDir()
	var spec strings.Builder
	fmt.Fprintf(&spec, "Name: bundle\nVersion: 1\nRelease: 1\nSummary: Test data\nLicense: CC0-1.0\nBuildArch: noarch\n%%description\nTest data.\n")
	fmt.Fprintf(&spec, "%%install\ncp -r %s/files/. %%{buildroot}\n", top)
	for _, p := range packages {
		file := fmt.Sprintf("/usr/share/%s/%s", p.Name, p.Version)
		testenv.WriteFile(t, filepath.Join(top, "files", file), p.Content)
		fmt.Fprintf(&spec, "%%package -n %[1]s\nVersion: %[2]s\nSummary: Test data\nAutoReqProv: no\n%%description -n %[1]s\nTest data.\n%%files -n %[1]s\n%[3]s\n",
			p.Name, p.Version, file)
	}
	spec.WriteString("%changelog\n* Mon Jan 06 2025 Packager - 1\n- First entry\n")
	testenv.WriteFile(t, filepath.Join(top, "bundle.spec"), []byte(spec.String()))
	args := []string{"-bb", "--quiet", filepath.Join(top, "bundle.spec")}
	for _, macro := range []string{
		"_topdir " + top, "_tmppath " + top, "_dbpath " + top, "_rpmdir " + dir, "_build_name_fmt %%{NAME}-%%{VERSION}-1.noarch.rpm",
		"__os_install_post %{nil}", "__arch_install_post %{nil}", "_binary_payload w0.ufdio",
	} {
		args = append(args, "--define", macro)
	}
	testenv.Run(t, "rpmbuild", args...)
}

// Create makes root a repository of packages that [Build] left in dir. Further
// arguments go to createrepo_c.
func Create(t testing.TB, root, dir string, packages []Package, args ...string) {
	t.Helper()
	for _, p := range packages {
		path := filepath.Join(root, p.Path())
		testenv.WriteFile(t, path, testenv.ReadFile(t, filepath.Join(dir, p.fileName())))
		testenv.Check(t, os.Chtimes(path, time.Time{}, time.Unix(1_700_000_000, 0)))
	}
	testenv.Run(t, "createrepo_c", append([]string{"--quiet", root}, args...)...)
}
