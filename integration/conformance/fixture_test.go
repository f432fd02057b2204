package conformance

import (
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
)

func publishAllVersions(t *testing.T, format ConformingFormat) *Publication {
	key, root := gnupg.NewKey(t), t.TempDir()
	p := &Publication{ConformingFormat: format, SecretKey: key.SecretFile(), Keyring: key.Keyring, ExpiredKeyring: key.ExpiredKeyring()}
	for version := 1; version <= LastVersion; version++ {
		p.Trees[version] = format.MakeTree(t, BlobsOfVersion(version))
		start := time.Now()
		Deltafs(t, p.PublishArgs(version, root)...)
		p.LastTook, p.Mirrors[version] = time.Since(start), CopyOfDir(t, root)
	}
	p.Finished = time.Now()
	return p
}
