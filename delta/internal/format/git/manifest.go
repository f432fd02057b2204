package git

import (
	"fmt"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/durable"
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

func (m *manifest) write(dir string) error {
	b := object.AppendNumbers(m.Top.Append(nil), uint64(m.Totals.Nodes), uint64(m.Totals.Bytes))
	b = object.AppendNumbers(object.AppendBytes(b, m.tip.id.String()), uint64(len(m.tip.objects)))
	for id, o := range m.tip.objects {
		b = object.AppendBytes(object.AppendNumbers(object.AppendBytes(b, id.String()), uint64(o.Type)), o.Data)
	}
	return durable.WriteFile(filepath.Join(dir, manifestName), object.Seal(manifestMagic, b), privateFile)
}

func readManifest(dir string) (*manifest, error) {
	const maxTotal = 1<<63 - 1
	path := filepath.Join(dir, manifestName)
	data, err := bounded.ReadFile(path, maxManifestSize)
	if err != nil {
		return nil, err
	}
	d, m := object.Unseal(manifestMagic, data), new(manifest)
	nextID := func() gitobject.ID {
		id, err := gitobject.ParseID(string(d.Bytes(maxManifestSize)))
		d.Require(err == nil)
		return id
	}
	m.Top, m.Totals.Nodes, m.Totals.Bytes = d.Ref(), d.Int(maxTotal), d.Int(maxTotal)
	id, objects := nextID(), map[gitobject.ID]gitobject.Object{}
	for range d.Count(maxTags + 1) {
		id := nextID()
		objects[id] = gitobject.Object{Type: gitobject.Type(d.Number(uint64(gitobject.TagType))), Data: d.Bytes(gitobject.MaxCommitSize)}
	}
	if err = d.End("manifest"); err == nil {
		m.tip, err = newTip(id, func(id gitobject.ID) (gitobject.Object, error) { return objects[id], nil })
	}
	if err != nil {
		return nil, fmt.Errorf("%s is damaged", path)
	}
	return m, nil
}
