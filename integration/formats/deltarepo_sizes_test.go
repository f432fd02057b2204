package formats

import (
	"path/filepath"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

func TestWrongSizesInRepomdDoNoHarm(t *testing.T) {
	t.Parallel()
	for _, size := range []string{"7", "99999"} {
		root := t.TempDir()
		testenv.Run(t, "createrepo_c", "--quiet", "--database", root)
		editRepomd(t, root, `<size>\d+`, "<size>"+size)
		if copies, _ := filepath.Glob(root + "/repodata/*.sqlite*"); len(copies) == 0 {
			t.Fatal("the repository has no SQLite copies")
		}
		for _, flags := range [][]string{nil, {"--lazy"}} {
			_, m := repoMirror(t, root, flags...)
			ExpectSameContent(t, m.Dir, root)
		}
	}
}
