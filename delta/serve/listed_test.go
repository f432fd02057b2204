package serve

import (
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/base/cachecontrol"
	"github.com/deltafs/deltafs/internal/testenv"
)

func TestFilesOfADsyncTreeAreServedWhateverTheirNames(t *testing.T) {
	tree, dir := t.TempDir(), t.TempDir()
	handler, mirror := Handler(dir), filepath.Join(dir, "sub")
	for version, name := range []string{".gitignore", "a/.config/b", "a-1-2.sqdelta"} {
		testenv.WriteFile(t, filepath.Join(tree, name), []byte(name))
		_, err := delta.Publish(t.Context(), delta.PublishOptions{Source: tree, Mirror: mirror, Format: delta.Dsync, Name: "t", Version: string(rune('1' + version))})
		testenv.Check(t, err)
		if answer := ask(handler, http.MethodGet, "/sub/"+name); answer.Body.String() != name || answer.Header().Get("Cache-Control") != cachecontrol.Revalidate {
			t.Errorf("%s: %d %v", name, answer.Code, answer.Header())
		}
	}
	// Another publisher names its list as it likes, and may leave other files beside it.
	testenv.Check(t, os.Rename(filepath.Join(mirror, "dsync.list"), filepath.Join(mirror, "other.list")))
	testenv.WriteFile(t, filepath.Join(mirror, ".git/config"), nil)
	if listed, other := ask(handler, http.MethodGet, "/sub/.gitignore"), ask(handler, http.MethodGet, "/sub/.git/config"); listed.Code != http.StatusOK || other.Code != http.StatusNotFound {
		t.Errorf("a listed dot file gave %d, and another %d", listed.Code, other.Code)
	}
}
