package deltapack

import (
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/depot"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/internal/base/durable"
)

const (
	manifestName = "objects"
	// rootKind names the format's trees to the pack store.
	rootKind        = "deltapack"
	manifestMagic   = "deltapack generation 1\n"
	maxManifestSize = 4096
)

// manifest describes a generation, whose objects lie in the store.
type manifest struct {
	tree.Root
	repository string
	// layout is the one that was current when the generation was built.
	layout   packfile.File
	complete bool
}

func (m manifest) encode(complete bool) []byte {
	var flag uint64
	if complete {
		flag = 1
	}
	b := object.AppendBytes(packfile.AppendRoot(nil, m.Root), m.repository)
	return object.Seal(manifestMagic, object.AppendNumbers(m.layout.Append(b), flag))
}

func (m manifest) write(dir string) error {
	return durable.WriteFile(filepath.Join(dir, manifestName), m.encode(m.complete), 0o600)
}

func readManifest(dir string) (m manifest, err error) {
	err = object.ReadSealed(filepath.Join(dir, manifestName), manifestMagic, maxManifestSize, func(d *object.Decoder) {
		m.Root, m.repository = packfile.DecodeRoot(d), string(d.Bytes(maxManifestSize))
		m.layout, m.complete = packfile.DecodeFile(d, packfile.MaxLayoutSize), d.Number(1) == 1
	})
	return m, err
}

func init() {
	depot.RegisterRoots(rootKind, func(dir string) (object.Ref, bool, error) {
		m, err := readManifest(dir)
		return m.Top, m.complete, err
	})
}
