package deltapack_test

import (
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

func TestThePreviousVersionIsMadeFromTheCurrentOne(t *testing.T) {
	s := newSite(t)
	s.publish()
	previous := filepath.Join(t.TempDir(), "previous")
	testenv.Run(t, "cp", "-a", s.tree, previous)
	for i := 0; i < fileCount; i += 20 {
		s.write(fileName(i), append(noise(i, fileSize), "edited"...))
	}
	s.publish()
	testenv.Check(t, s.publishAgain())
	fetchPrevious := func(c *client) int64 {
		s.Reset()
		lease, err := c.Fetch(t.Context(), "1", delta.FetchOptions{})
		testenv.Check(t, err)
		defer lease.Close()
		want, err := dirtree.Open(previous)
		testenv.Check(t, err)
		testenv.Check(t, snapshot.Diff(want, lease.Snapshot(), func(change snapshot.Change) error {
			t.Errorf("%+v", change)
			return nil
		}))
		return s.Bytes()
	}
	if fetched := fetchPrevious(s.client(false)); fetched > fileSize {
		t.Errorf("the previous version took %d bytes", fetched)
	}
	c := s.client(false)
	testenv.Run(t, "rm", s.files("patch")...)
	fetchPrevious(c)
}
