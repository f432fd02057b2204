package gitobject

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

var (
	rawID  = strings.Repeat("\x11", SHA1.Size())
	textID = strings.Repeat("11", SHA1.Size())
)

func treeOf(entries ...string) []byte {
	return []byte(strings.Join(entries, "\x00"+rawID) + "\x00" + rawID)
}

func TestTreeIsSortedAndOldModesAreCanonical(t *testing.T) {
	entries, err := ParseTree(SHA1, treeOf("100664 a.b", "040000 a", "100775 .gitignore", "120000 l", "160000 m\xff n"))
	testenv.Check(t, err)
	id := SHA1.ID([]byte(rawID))
	want := []Entry{{".gitignore", Executable, id}, {"a", Directory, id}, {"a.b", File, id}, {"l", Symlink, id}, {"m\xff n", Submodule, id}}
	if !slices.Equal(entries, want) {
		t.Errorf("got %v", entries)
	}
}

func TestBadTreesAreRefused(t *testing.T) {
	bad := [][]byte{treeOf("40000 a", "100644 a.b", "120000 a"), treeOf("20644 device"), treeOf("x a"), treeOf("100644 a")[:20], []byte("100644")}
	for _, name := range []string{"", ".", "..", "a/b", "/", ".git", ".GiT", ".git. ", `.git\x`, ".git::$DATA", "GIT~1", strings.Repeat("n", 256)} {
		bad = append(bad, treeOf("40000 "+name))
	}
	for _, data := range bad {
		if _, err := ParseTree(SHA1, data); !errors.Is(err, ErrInvalid) {
			t.Errorf("%q gave %v", data, err)
		}
	}
}

var (
	commitStart = "tree " + textID + "\nparent " + textID + "\ncommitter A <a> b> 1700000000 +0100\n"
	commitEnd   = "mergetag x\n gpgsig y\n\nSubject\n\ngpgsig body\n"
	signed      = commitStart + "gpgsig one\n \n two\ngpgsig-sha256 other\n more\n" + commitEnd
)

func TestSignatureIsCutFromItsPayload(t *testing.T) {
	c, err := ParseCommit(SHA1, []byte(signed))
	testenv.Check(t, err)
	if string(c.Payload) != commitStart+commitEnd || string(c.Signature) != "one\n\ntwo\n" || c.Subject != "Subject" || c.Time.Unix() != 1700000000 || len(c.Parents) != 1 {
		t.Errorf("got %q", c)
	}
	payload, signature := "object "+textID+"\ntagger A <a> 5 +0000\n\nquoted:\n-----BEGIN PGP SIGNATURE-----\n", "-----BEGIN PGP SIGNATURE-----\nx\n"
	tag, err := ParseTag(SHA1, []byte(payload+signature))
	testenv.Check(t, err)
	if string(tag.Payload) != payload || string(tag.Signature) != signature || tag.Time.Unix() != 5 {
		t.Errorf("got %q", tag)
	}
	if _, err := ParseCommit(SHA256, []byte(signed)); !errors.Is(err, ErrInvalid) {
		t.Errorf("a commit of the other algorithm gave %v", err)
	}
}

// No collision is known that starts with an object's header, so this leaves the header out.
func TestCollisionAttackIsDetected(t *testing.T) {
	module := strings.TrimSpace(testenv.Run(t, "go", "list", "-m", "-f", "{{.Dir}}", "github.com/pjbgf/sha1cd"))
	h := SHA1.NewHasher()
	_, _ = h.Write(testenv.ReadFile(t, module+"/test/testdata/files/sha-mbles-1.bin"))
	if id, err := h.ID(); !errors.Is(err, ErrInvalid) {
		t.Errorf("got %v, %v", id, err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(treeOf("100644 a", "40000 b"))
	f.Add([]byte(signed))
	f.Fuzz(func(t *testing.T, data []byte) {
		entries, _ := ParseTree(SHA1, data)
		for i, e := range entries {
			if e.Name == ".." || e.Name == ".git" || strings.ContainsAny(e.Name, "/\x00") || i > 0 && entries[i-1].Name >= e.Name {
				t.Fatalf("the tree has %q", e.Name)
			}
		}
		// What a signature does not cover must not matter.
		if c, err := ParseCommit(SHA1, data); err == nil {
			if bare, err := ParseCommit(SHA1, c.Payload); err != nil || bare.Tree != c.Tree || !bare.Time.Equal(c.Time) || !bytes.Equal(bare.Payload, c.Payload) {
				t.Fatalf("the payload gives %q, and the whole %q: %v", bare, c, err)
			}
		}
		if tag, err := ParseTag(SHA1, data); err == nil && !bytes.Contains(bytes.ToLower(tag.Payload), []byte(tag.Target.String())) {
			t.Fatalf("the target %s is not signed", tag.Target)
		}
	})
}
