package git

import (
	"math"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/delta/internal/store/depot"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
)

const (
	manifestName    = "commit"
	manifestMagic   = "git generation 1\n"
	maxManifestSize = (maxTags + 2) * gitobject.MaxCommitSize
	privateFile     = 0o600
)

// manifest describes a generation, whose trees and blobs lie in the store.
type manifest struct {
	tree.Root
	tip *tip
}

func init() {
	depot.RegisterRoots(formatName, func(dir string) (object.Ref, bool, error) {
		m, err := readManifest(dir)
		return m.Top, true, err
	})
}

func (m *manifest) encode() []byte {
	b := object.AppendNumbers(m.Top.Append(nil), uint64(m.Totals.Nodes), uint64(m.Totals.Bytes))
	b = object.AppendBytes(b, m.tip.id.String())
	for _, o := range m.tip.objects {
		b = object.AppendBytes(object.AppendNumbers(b, uint64(o.Type)), o.Data)
	}
	return object.Seal(manifestMagic, b)
}

func readManifest(dir string) (*manifest, error) {
	m := new(manifest)
	return m, object.ReadSealed(filepath.Join(dir, manifestName), manifestMagic, maxManifestSize, func(d *object.Decoder) {
		m.Top, m.Totals.Nodes, m.Totals.Bytes = d.Ref(), d.Int(math.MaxInt64), d.Int(math.MaxInt64)
		id, err := gitobject.ParseID(string(d.Bytes(maxManifestSize)))
		if err == nil {
			m.tip, err = newTip(id, func(gitobject.ID) (gitobject.Object, error) {
				kind := gitobject.Type(d.Number(uint64(gitobject.TagType)))
				return gitobject.Object{Type: kind, Data: d.Bytes(gitobject.MaxCommitSize)}, nil
			})
		}
		d.Require(err == nil)
	})
}
