package engine

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

// bare is a tree that says it has no extended attributes.
type bare struct {
	snapshot.Snapshot
	use snapshot.XattrUse
}

func (b bare) Totals() snapshot.Totals { return snapshot.Totals{Xattrs: b.use} }

func (m stepped) expectNoXattrs(name string) {
	m.t.Helper()
	_, errGet := unix.Getxattr(filepath.Join(m.dir, name), "user.note", nil)
	_, errList := unix.Listxattr(filepath.Join(m.dir, name), nil)
	if !errors.Is(errGet, unix.EOPNOTSUPP) || !errors.Is(errList, unix.EOPNOTSUPP) {
		m.t.Errorf("getting gives %v, and listing %v", errGet, errList)
	}
}

func TestVersionThatGainsXattrsShowsThem(t *testing.T) {
	tree := memtree.New(files{"dir/file": "text"})
	m := serveStepped(t, bare{tree, snapshot.XattrsAbsent})
	m.expectNoXattrs("dir/file")
	m.settle(m.flip(m.drainFor(denying{tree})))
	for _, name := range []string{"dir", "dir/file"} {
		if size, err := unix.Getxattr(filepath.Join(m.dir, name), "user.note", nil); size != len("kept") {
			t.Errorf("%s has an attribute of %d bytes: %v", name, size, err)
		}
	}
}

func TestKernelStopsAskingAFormatWithoutXattrs(t *testing.T) {
	tree := memtree.New(files{"file": "text"})
	m := serveStepped(t, bare{tree, snapshot.XattrsUnsupported})
	m.expectNoXattrs("file")
	before := m.Stats().Requests
	if m.expectNoXattrs("file"); m.Stats().Requests != before {
		t.Errorf("asking again took %d requests", m.Stats().Requests-before)
	}
	_, err := startSurvey(m.tree, newVersion(Generation{Snapshot: denying{tree}}, firstSerial+1))
	if err == nil || !strings.Contains(err.Error(), "mount it again") {
		t.Fatalf("switching to a version with attributes: %v", err)
	}
	m.settle(m.flip(m.drainFor(bare{memtree.New(files{"new": ""}), snapshot.XattrsAbsent})))
	testenv.Check(t, unix.Access(filepath.Join(m.dir, "new"), unix.F_OK))
}
