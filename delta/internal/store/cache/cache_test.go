package cache

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

func commitImage(t *testing.T, c *Cache, name, version string) Generation {
	gen := Generation{Key: KeyOf("f", version, name), Name: name, Version: version, Complete: true}
	testenv.WriteFile(t, filepath.Join(c.GenerationDir(gen.Key), ImageFile), []byte("hsqs"+version))
	testenv.Check(t, c.Update(func(s *State) {
		s.Put(gen)
		s.Current = gen.Key
	}))
	return gen
}

func TestRepositoryIsFoundWithAndWithoutItsName(t *testing.T) {
	for _, names := range [][2]string{{"", "repo"}, {"repo", ""}} {
		dir := t.TempDir()
		c, err := Open(dir, names[0])
		testenv.Check(t, err)
		gen := commitImage(t, c, "repo", "1")
		testenv.Check(t, c.Close())
		c, err = Open(dir, names[1])
		testenv.Check(t, err)
		if c.State().Current != gen.Key {
			t.Errorf("made as %q, opened as %q: the generation is lost", names[0], names[1])
		}
		testenv.Check(t, c.Close())
	}
}

func TestNamesFromAMirrorStayInside(t *testing.T) {
	parent := t.TempDir()
	c, err := Open(filepath.Join(parent, "cache"), "../../name")
	testenv.Check(t, err)
	defer c.Close()
	commitImage(t, c, "../escaped", "1")
	commitImage(t, c, "deltafs/x", "/../../../escaped")
	commitImage(t, c, "repo", "\x1b[2J")
	for dir, only := range map[string]string{parent: "cache", c.Dir(): slotsDir} {
		if entries, _ := os.ReadDir(dir); len(entries) != 1 || entries[0].Name() != only {
			t.Errorf("%s holds %v", dir, entries)
		}
	}
}

func TestSweepSparesWhatIsListedOrWanted(t *testing.T) {
	c, err := Open(t.TempDir(), "")
	testenv.Check(t, err)
	defer c.Close()
	dropped, wanted, listed := commitImage(t, c, "r", "1"), commitImage(t, c, "r", "2"), commitImage(t, c, "r", "3")
	testenv.Check(t, c.Update(func(s *State) {
		s.Drop(dropped.Key)
		s.Drop(wanted.Key)
	}))
	testenv.WriteFile(t, c.GenerationDir("notes"), nil)
	testenv.Check(t, c.Sweep(func(key Key) bool { return key == wanted.Key }))
	for path, want := range map[string]bool{
		c.GenerationDir(dropped.Key): false, c.GenerationDir(wanted.Key): true, c.GenerationDir(listed.Key): true,
		c.GenerationDir("notes"):           true,
		filepath.Join(c.Dir(), "r-1.sqfs"): false, filepath.Join(c.Dir(), "r-current.sqfs"): true,
	} {
		if _, err := os.Stat(path); (err == nil) != want {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func FuzzState(f *testing.F) {
	good, _ := json.Marshal(State{FormatVersion: 1, Generations: []Generation{{Key: KeyOf("f", "1", "")}}})
	f.Add(good)
	f.Add([]byte(`{"cache_format":1,"generations":[{"key":"../../x"}]}`))
	f.Add([]byte(`{"cache_format":9,"generations":7}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		state, err := parseState(data)
		if err == nil && state.FormatVersion != formatPlain && state.FormatVersion != formatReferences {
			t.Errorf("accepted format %d", state.FormatVersion)
		}
		for _, gen := range state.Generations {
			if strings.ContainsAny(string(gen.Key), "./") {
				t.Errorf("accepted the key %q", gen.Key)
			}
		}
	})
}
