package publisher

import (
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
)

// spool keeps parts of a remote mirror's packs in a nameless file, so that none is
// downloaded twice. It is only a cache: what it has no room for is downloaded again.
type spool struct {
	mu   sync.Mutex
	file *os.File
	// size may grow to limit, which is half of the space that was free.
	size, limit int64
	// offsets is nil until the file is opened, which for a local mirror it never is.
	offsets map[packPart]int64
	remote  bool
}

// open prefers the user's cache to the temporary directory, which is often in memory.
func (s *spool) open() {
	s.offsets = map[packPart]int64{}
	dir, err := os.UserCacheDir()
	if err != nil || os.MkdirAll(dir, 0o700) != nil {
		dir = os.TempDir()
	}
	var space unix.Statfs_t
	if s.file, err = os.CreateTemp(dir, ".deltafs-packs-"); err == nil && os.Remove(s.file.Name()) == nil && unix.Statfs(dir, &space) == nil {
		s.limit = int64(space.Bavail) * int64(space.Bsize) / 2 //nolint:unconvert // Bsize has 32 bits on some systems.
	}
}

// wants reports whether a part is worth reading ahead.
func (s *spool) wants(part packPart) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, held := s.offsets[part]
	return !held && s.size+2*maxReadAhead < s.limit
}

// put takes parts that follow one another in a pack.
func (s *spool) put(pack packfile.ID, parts packfile.Table, data []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.offsets == nil && s.remote {
		s.open()
	}
	if s.size+int64(len(data)) > s.limit {
		return
	}
	if _, err := s.file.WriteAt(data, s.size); err != nil {
		s.limit = 0
		return
	}
	for _, part := range parts {
		s.offsets[packPart{pack, part.Offset}], s.size = s.size, s.size+part.Size
	}
}

// get returns nil for a part that it lacks.
func (s *spool) get(part packPart, size int64) []byte {
	s.mu.Lock()
	offset, held := s.offsets[part]
	s.mu.Unlock()
	if held {
		data := make([]byte, size)
		if _, err := s.file.ReadAt(data, offset); err == nil {
			return data
		}
	}
	return nil
}
