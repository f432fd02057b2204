package deltapack_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// exportStreaming unpacks the current version from a lazy cache, which must stay so.
func (s *site) exportStreaming(meanwhile func()) (out string, err error) {
	syncer, err := delta.Open(delta.Options{Source: s.URL, Cache: s.TempDir(), NoVerify: true, Lazy: true})
	testenv.Check(s, err)
	defer syncer.Close()
	_, err = syncer.Sync(s.Context())
	testenv.Check(s, err)
	lease, err := syncer.Lease("")
	testenv.Check(s, err)
	defer lease.Close()
	meanwhile()
	out = filepath.Join(s.TempDir(), "out")
	err = lease.Export(s.Context(), delta.ExportOptions{Path: out, SkipCache: true})
	if have, total := lease.Progress(); have > total/2 {
		s.Errorf("the cache has %d of %d bytes", have, total)
	}
	return out, err
}

func TestExportStreamsEachFrameOnce(t *testing.T) {
	s := newSite(t)
	large := noise(1000, 600<<10)
	s.write("large", large)
	s.write("twin", large)
	s.write("empty", nil)
	s.write("holes", bytes.Join([][]byte{nil, large[:1000], nil}, make([]byte, 1<<20)))
	s.publish()
	s.write(fileName(7), []byte("changed"))
	s.publish()
	for _, faults := range []mirror.Faults{{}, {IgnoreRange: true}, {Match: "*.pack", CutAfter: 300 << 10, Times: 20}} {
		s.Reset()
		s.Set(faults)
		out, err := s.exportStreaming(func() {})
		testenv.Check(t, err)
		testenv.Run(t, "diff", "-r", s.tree, out)
		if faults.Match == "" && !faults.IgnoreRange && s.Bytes() > sizeOf(t, s.Dir)*11/10 {
			t.Errorf("%d bytes were fetched of a mirror of %d", s.Bytes(), sizeOf(t, s.Dir))
		}
	}
}

func TestStreamedExportTakesNoDamage(t *testing.T) {
	s := newSite(t)
	s.publish()
	out, err := s.exportStreaming(func() {
		for _, pack := range s.files("pack") {
			if data := testenv.ReadFile(t, pack); len(data) > fileCount*fileSize {
				data[len(data)/2]++
				testenv.WriteFile(t, pack, data)
			}
		}
	})
	if entries, _ := os.ReadDir(filepath.Dir(out)); err == nil || !strings.Contains(err.Error(), ".pack") || len(entries) > 0 {
		t.Errorf("the export leaves %v, with the error %v", entries, err)
	}
}
