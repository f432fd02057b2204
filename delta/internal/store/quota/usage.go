package quota

import (
	"io/fs"
	"path/filepath"
	"syscall"
)

// blockSize is the least that a write takes on disk.
const blockSize = 4 << 10

// Usage returns the bytes that a directory takes on disk. What cannot be read counts
// as nothing, and a file with several names counts once.
func Usage(dir string) (bytes int64) {
	linked := map[uint64]bool{}
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		var stat syscall.Stat_t
		if syscall.Lstat(path, &stat) == nil && !linked[stat.Ino] {
			if stat.Nlink > 1 {
				linked[stat.Ino] = true
			}
			bytes += stat.Blocks * 512
		}
		return nil
	})
	return bytes
}

// measure returns the bytes in use. It also fits the size to the disk, where it leaves
// some room for the writes that cannot evict, such as a commit.
func (q *Quota) measure() int64 {
	used, size := Usage(q.config.Dir), q.config.Size
	var disk syscall.Statfs_t
	if syscall.Statfs(q.config.Dir, &disk) == nil && disk.Blocks > 0 {
		const maxSpared = 64 << 20
		room := used + int64(disk.Bavail)*int64(disk.Bsize) //nolint:unconvert // The type differs by architecture.
		size = min(size, max(room-min(room/largeShare, maxSpared), Min))
	}
	q.size.Store(size)
	return used
}
