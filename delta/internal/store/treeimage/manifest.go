package treeimage

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	manifestName  = "tree"
	manifestMagic = "deltafs tree 1\n"
)

// manifest describes a generation, whose objects lie in the store.
type manifest struct {
	complete bool
	totals   snapshot.Totals
	root     record
}

func (m manifest) encode(complete bool) []byte {
	b := append([]byte(manifestMagic), 0)
	if complete {
		b[len(b)-1] = 1
	}
	b = m.root.append(object.AppendNumbers(b, uint64(m.totals.Nodes), uint64(m.totals.Bytes)))
	return binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)))
}

func readManifest(dir string) (manifest, error) {
	path := filepath.Join(dir, manifestName)
	data, err := os.ReadFile(path)
	if err != nil {
		return manifest{}, err
	}
	m, ok := parseManifest(data)
	if !ok {
		return m, fmt.Errorf("%s is damaged, or from a later release of deltafs", path)
	}
	return m, nil
}

// parseManifest checks the magic and the checksum by encoding the result again.
func parseManifest(data []byte) (m manifest, ok bool) {
	d := object.NewDecoder(bytes.TrimPrefix(data, []byte(manifestMagic)))
	m.complete = d.Number(1) == 1
	m.totals = snapshot.Totals{Nodes: d.Int(MaxEntries + 1), Bytes: d.Int(math.MaxInt64)}
	m.root = decodeRecord(&d)
	return m, m.root.mode.Type() == snapshot.TypeDir && bytes.Equal(data, m.encode(m.complete))
}
