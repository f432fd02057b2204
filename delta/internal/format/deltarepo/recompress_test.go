package deltarepo

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/internal/testenv"
)

func TestFirstRecipesCompressAsCreaterepoDoes(t *testing.T) {
	comps := filepath.Join(t.TempDir(), "comps.xml")
	text := fmt.Appendf(nil, "<comps><!-- %v --></comps>", rand.New(rand.NewPCG(1, 1)).Perm(20_000))
	testenv.WriteFile(t, comps, text)
	for _, kind := range []filecodec.Kind{filecodec.Gzip, filecodec.XZ, filecodec.Bzip2} {
		if err := filecodec.Recipes(kind)[0].Available(); err != nil {
			testenv.Missing(t, err.Error())
		}
		root := t.TempDir()
		testenv.Run(t, "createrepo_c", "--quiet", "--no-database", "--simple-md-filenames", "--compress-type", kind.Suffix()[1:], "--groupfile", comps, root)
		want := testenv.ReadFile(t, filepath.Join(root, "repodata/comps.xml"+kind.Suffix()))
		if got, err := filecodec.Compress(text, kind); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s is not reproduced: %v", kind, err)
		}
	}
}
