package iso9660

import (
	"bytes"
	"fmt"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

func accessAt(t *testing.T, s snapshot.Snapshot, path string) string {
	node, err := snapshot.Resolve(s, path)
	testenv.Check(t, err)
	attr, err := s.Stat(node)
	testenv.Check(t, err)
	xattrs, err := s.Xattrs(node)
	testenv.Check(t, err)
	return fmt.Sprintf("%o %x", attr.Mode, xattrs)
}

func TestAccessListsReadAsInTheSource(t *testing.T) {
	dir, many := t.TempDir(), "u:0:r"
	for id := range 200 {
		many += fmt.Sprintf(",u:%d:r,g:%d:w", 3000+id, 1<<24+id)
	}
	lists := map[string]string{
		"denied": "u:65534:-", "shared": "u:1234:r,g::-,o::-", "masked": "g:7:rwx,m::r", "many": many, "sub/plain": "",
		"sub": "d:u:5:rx", ".": "u:9:x,d:g:9:r",
	}
	for _, name := range []string{"denied", "shared", "masked", "many", "sub/plain"} {
		testenv.WriteFile(t, filepath.Join(dir, name), []byte(name))
	}
	for name, list := range lists {
		if list != "" {
			testenv.Run(t, "setfacl", "-m", list, filepath.Join(dir, name))
		}
	}
	source, err := dirtree.Open(dir)
	testenv.Check(t, err)
	image := makeISO(t, dir, []string{"-acl", "on", "-md5", "on", "-hardlinks", "on"})
	for name := range lists {
		if got, want := accessAt(t, open(t, image), name), accessAt(t, source, name); got != want {
			t.Errorf("%s:\n got %.300s\nwant %.300s", name, got, want)
		}
	}

	// The entry for user 65534 becomes one of an unknown type.
	damaged := bytes.ReplaceAll(image, []byte{0xa8, 2, 0xff, 0xfe}, []byte{0xf8, 2, 0xff, 0xfe})
	if got := accessAt(t, open(t, damaged), "denied"); got != "100600 []" {
		t.Errorf("with a damaged list: %s", got)
	}
}
