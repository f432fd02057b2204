package formats

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestDamagedISOMountsButNeverReplacesAGoodOne(t *testing.T) {
	t.Parallel()
	content := Files{"ok": "text", "link": SymlinkTo + "target", "broken/file": "lost"}
	good := []byte(testenv.Run(t, "genisoimage", "-quiet", "-R", "-XA", WriteTree(t, content)))
	bad := bytes.Replace(good, []byte("\x06target"), []byte("\x63target"), 1)
	const lengthBeforeName = 33
	bad[bytes.Index(bad, []byte("FILE.;1"))-lengthBeforeName] = 1

	path := filepath.Join(t.TempDir(), "bad.iso")
	testenv.WriteFile(t, path, bad)
	m := NewMount(t, path)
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
	m = MountSource(t, server.URL+"/disc.iso", "--no-verify")
	testenv.WriteFile(t, server.Dir+"/disc.iso", append(bad, make([]byte, 2048)...))
	Fails(t, "damaged", "sync", m.Dir)
	ExpectSameContent(t, m.Dir, WriteTree(t, content))
}
