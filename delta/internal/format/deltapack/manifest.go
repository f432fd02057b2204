package deltapack

import (
	"fmt"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/durable"
)

const (
	manifestMagic   = "deltapack generation 1\n"
	maxManifestSize = 4096
	privateFile     = 0o600
)

// manifest describes a generation, whose objects lie in the store.
type manifest struct {
	tree.Root
	repository string
	// layout is the one that was current when the generation was built.
	layout   packfile.File
	complete bool
}

func (m manifest) write(dir string) error {
	var complete uint64
	if m.complete {
		complete = 1
	}
	b := object.AppendBytes(packfile.AppendRoot(nil, m.Root), m.repository)
	b = object.AppendNumbers(m.layout.Append(b), complete)
	return durable.WriteFile(filepath.Join(dir, treeimage.TenantManifest), object.Seal(manifestMagic, b), privateFile)
}

func readManifest(dir string) (m manifest, err error) {
	path := filepath.Join(dir, treeimage.TenantManifest)
	data, err := bounded.ReadFile(path, maxManifestSize)
	if err != nil {
		return m, err
	}
	d := object.Unseal(manifestMagic, data)
	m.Root, m.repository = packfile.DecodeRoot(&d), string(d.Bytes(maxManifestSize))
	m.layout, m.complete = packfile.DecodeFile(&d, packfile.MaxLayoutSize), d.Number(1) == 1
	if d.End("manifest") != nil {
		return m, fmt.Errorf("%s is damaged", path)
	}
	return m, nil
}
