package mirrors

import (
	"slices"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/objectstore"
)

func TestVerifyRepairsABucket(t *testing.T) {
	t.Parallel()
	good, bucket := t.TempDir(), objectstore.NewBucket(t)
	Deltafs(t, "publish", WriteTree(t, Files{"file": "content"}), good, "--name", "app", "--version", "1")
	testenv.Check(t, bucket.Fill(good))
	names, err := bucket.Names()
	testenv.Check(t, err)
	pack := names[slices.IndexFunc(names, func(name string) bool { return strings.HasSuffix(name, ".pack") })]
	testenv.Check(t, bucket.Put(pack, []byte("damage")))

	Fails(t, "1 damaged file", "verify", bucket.URL(), "--no-verify")
	Deltafs(t, "verify", bucket.URL(), "--no-verify", "--repair", "--mirror", good)
	testenv.Run(t, "diff", "-r", good, bucket.Copy(t))
}
