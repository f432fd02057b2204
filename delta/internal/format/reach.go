package format

import "github.com/deltafs/deltafs/snapshot"

// Reach resolves a path as a mount does, which lists each directory on the way. A lazy
// image then holds all that opening the path takes.
func Reach(snap snapshot.Snapshot, path string) (snapshot.Node, error) {
	return snapshot.Resolve(listing{snap}, path)
}

type listing struct{ snapshot.Snapshot }

func (l listing) Lookup(dir snapshot.Node, name string) (snapshot.Node, error) {
	if _, err := l.ReadDir(dir); err != nil {
		return 0, err
	}
	return l.Snapshot.Lookup(dir, name)
}
