package mounttable

import (
	"strings"
	"testing"
)

func TestFindEntry(t *testing.T) {
	for table, want := range map[string][2]string{
		"# x /a\\040b deltafs\nsrc\t/a\\040b/ deltafs ro,lazy 0 0": {"src", "ro,lazy"},
		"x /a\\040b ext4 ro\nsrc /a\\040b fuse.deltafs":            {"src", ""},
		"my\\040src /a\\040b deltafs ro\n":                         {"my src", "ro"},
		"caf\\351\u00a0 /a\\040b deltafs a\\054b":                  {"caf\xe9\u00a0", "a,b"},
		"src /a\\040b fuse ro\nsrc /a deltafs\nsrc":                {},
	} {
		if got := findEntry(parseFstab(table), "/a b"); [2]string{got.Source, got.Options} != want {
			t.Errorf("%q: got %+v", table, got)
		}
	}
}

func FuzzFstab(f *testing.F) {
	f.Add("src /none deltafs ro 0 0\n")
	f.Fuzz(func(t *testing.T, table string) {
		if len(parseFstab(table)) > 0 && !strings.Contains(table, "deltafs") {
			t.Error("found an entry of another type")
		}
	})
}
