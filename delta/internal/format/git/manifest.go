package git

import (
	"fmt"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/delta/internal/store/depot"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/internal/base/bounded"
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
	depot.RegisterRoots(formatName, func(dir string) (object.Ref, error) {
		m, err := readManifest(dir)
		return m.Top, err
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

func readManifest(dir string) (m *manifest, err error) {
	const maxTotal = 1<<63 - 1
	m, path := new(manifest), filepath.Join(dir, manifestName)
	data, err := bounded.ReadFile(path, maxManifestSize)
	if err != nil {
		return m, err
	}
	d := object.Unseal(manifestMagic, data)
	m.Top, m.Totals.Nodes, m.Totals.Bytes = d.Ref(), d.Int(maxTotal), d.Int(maxTotal)
	id, err := gitobject.ParseID(string(d.Bytes(maxManifestSize)))
	if err == nil {
		m.tip, err = newTip(id, func(gitobject.ID) (gitobject.Object, error) {
			kind := gitobject.Type(d.Number(uint64(gitobject.TagType)))
			return gitobject.Object{Type: kind, Data: d.Bytes(gitobject.MaxCommitSize)}, nil
		})
	}
	if err != nil || d.End("manifest") != nil {
		return m, fmt.Errorf("%s is damaged", path)
	}
	return m, nil
}
