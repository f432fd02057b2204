package packs

import (
	"encoding/hex"
	"os"
	"path/filepath"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/store/quota"
)

const partsDir = "parts"

// Part is the files of an object that has arrived in part. Their content is their writer's
// business. A collection removes them once the object is in a pack, or no tree needs it.
type Part []string

// PartPath names one of an object's files.
func (s *Store) PartPath(k Key, suffix string) string {
	return filepath.Join(s.dir, partsDir, hex.EncodeToString(k[:])+suffix)
}

// Parts lists all that there are.
func (s *Store) Parts() map[Key]Part {
	parts, dir := map[Key]Part{}, filepath.Join(s.dir, partsDir)
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		name, _, _ := strings.Cut(entry.Name(), ".")
		if k, err := hex.DecodeString(name); err == nil && len(k) == keySize {
			parts[Key(k)] = append(parts[Key(k)], filepath.Join(dir, entry.Name()))
		}
	}
	return parts
}

// Usage returns the bytes that the files take on disk.
func (p Part) Usage() (bytes int64) {
	for _, path := range p {
		bytes += quota.Usage(path)
	}
	return bytes
}
