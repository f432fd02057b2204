package cache

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestOtherPeoplesFilesStay(t *testing.T) {
	dir := t.TempDir()
	theirs := []string{"r-1.sqfs", "r-2.sqfs", "r-current.sqfs", "notes"}
	for _, name := range theirs {
		testenv.WriteFile(t, filepath.Join(dir, name), []byte("hsqs"+name))
	}
	c, err := Open(dir, "")
	testenv.Check(t, err)
	adopted := Generation{Key: KeyOf("", "1", AdoptedID), Name: "r", Version: "1", Complete: true}
	testenv.Check(t, os.Mkdir(c.GenerationDir(adopted.Key), 0o700))
	testenv.Check(t, os.Link(filepath.Join(dir, "r-1.sqfs"), filepath.Join(c.GenerationDir(adopted.Key), ImageFile)))
	testenv.Check(t, c.Update(func(s *State) { s.Put(adopted) }))
	second := commitImage(t, c, "r", "2")
	commitImage(t, c, "r", "3")
	testenv.Check(t, c.Update(func(s *State) {
		s.Drop(adopted.Key)
		s.Drop(second.Key)
	}))
	testenv.Check(t, c.Close())
	testenv.Check(t, Remove(dir))
	for _, name := range theirs {
		if got := testenv.ReadFile(t, filepath.Join(dir, name)); string(got) != "hsqs"+name {
			t.Errorf("%s holds %q", name, got)
		}
	}
	if entries, _ := os.ReadDir(dir); len(entries) != len(theirs) {
		t.Errorf("the directory holds %v", entries)
	}
}

func TestOwnLinkFollowsARebuiltImage(t *testing.T) {
	c, err := Open(t.TempDir(), "")
	testenv.Check(t, err)
	defer c.Close()
	gen, public := commitImage(t, c, "r", "1"), filepath.Join(c.Dir(), "r-current.sqfs")
	testenv.WriteFile(t, public, []byte("hsqs, damaged"))
	testenv.Check(t, c.RemoveGeneration(gen))
	commitImage(t, c, "r", "1")
	if got := testenv.ReadFile(t, public); string(got) != "hsqs1" {
		t.Errorf("the link leads to %q", got)
	}

	gen.Key = KeyOf("f", "1", "other content")
	testenv.WriteFile(t, filepath.Join(c.GenerationDir(gen.Key), ImageFile), []byte("hsqs, again"))
	testenv.Check(t, c.Update(func(s *State) {
		s.Put(gen)
		s.Current = gen.Key
	}))
	if got := testenv.ReadFile(t, public); string(got) != "hsqs, again" {
		t.Errorf("the link leads to %q", got)
	}
}
