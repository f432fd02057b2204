package integration

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestDamagedISOMountsButNeverReplacesAGoodOne(t *testing.T) {
	t.Parallel()
	content := files{"ok": "text", "link": symlinkTo + "target", "broken/file": "lost"}
	good := []byte(testenv.Run(t, "genisoimage", "-quiet", "-R", "-XA", writeTree(t, content)))
	bad := bytes.Replace(good, []byte("\x06target"), []byte("\x63target"), 1)
	const lengthBeforeName = 33
	bad[bytes.Index(bad, []byte("FILE.;1"))-lengthBeforeName] = 1

	path := filepath.Join(t.TempDir(), "bad.iso")
	testenv.WriteFile(t, path, bad)
	m := newMount(t, path)
	if warning := m.Start().Stderr; !strings.Contains(warning, `"broken"`) || m.Read("ok") != "text" {
		t.Errorf("the warning is %q", warning)
	}
	_, linkErr := os.Readlink(m.Path("link"))
	_, listErr := os.ReadDir(m.Path("broken"))
	if !errors.Is(linkErr, syscall.EIO) || !errors.Is(listErr, syscall.EIO) {
		t.Errorf("the link gives %v, and the directory %v", linkErr, listErr)
	}

	server := mirror.New(t, t.TempDir())
	testenv.WriteFile(t, server.Dir+"/disc.iso", good)
	m = mountSource(t, server.URL+"/disc.iso", "--no-verify")
	testenv.WriteFile(t, server.Dir+"/disc.iso", append(bad, make([]byte, 2048)...))
	fails(t, "damaged", "sync", m.Dir)
	expectSameContent(t, m.Dir, writeTree(t, content))
}
