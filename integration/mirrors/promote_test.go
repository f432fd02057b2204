package mirrors

import (
	"path/filepath"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
)

func TestPromotionTakesTheRepositoryAndFormatThatAreNamed(t *testing.T) {
	t.Parallel()
	staging, production, out := t.TempDir(), filepath.Join(t.TempDir(), "mirror"), filepath.Join(t.TempDir(), "out")
	var tree string
	for _, name := range []string{"first", "second"} {
		tree = WriteTree(t, Files{"name": name})
		Deltafs(t, "publish", tree, staging, "--format", "squashdelta", "--name", name, "--version", "1", "--accept", "new-name")
	}
	Fails(t, "--from-name", "publish", staging, production)
	Fails(t, "no repository in the deltapack format", "publish", staging, production, "--from-name", "second", "--from-format", "deltapack")
	Deltafs(t, "publish", staging, production, "--from-name", "second", "--from-format", "squashdelta")
	Deltafs(t, "export", production, out, "--name", "second")
	ExpectSameContent(t, out, tree)
}
