package publisher

import (
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// spool keeps windows of a remote mirror's packs in a nameless file, so that none is
// downloaded twice. It is only a cache: what it has no room for is downloaded again. A nil
// spool holds nothing.
type spool struct {
	mu     sync.Mutex
	opened bool
	file   *os.File
	// size may grow to limit, which is half of the space that was free.
	size, limit int64
	offsets     map[packPart]int64
}

// open prefers the user's cache to the temporary directory, which is often in memory.
func (s *spool) open() {
	s.opened, s.offsets = true, map[packPart]int64{}
	dir, err := os.UserCacheDir()
	if err != nil || os.MkdirAll(dir, 0o700) != nil {
		dir = os.TempDir()
	}
	var space unix.Statfs_t
	if s.file, err = os.CreateTemp(dir, ".deltafs-packs-"); err == nil && os.Remove(s.file.Name()) == nil && unix.Statfs(dir, &space) == nil {
		s.limit = int64(space.Bavail) * int64(space.Bsize) / 2 //nolint:unconvert // Bsize has 32 bits on some systems.
	}
}

func (s *spool) put(part packPart, data []byte) {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.opened {
		s.open()
	}
	if end := s.size + int64(len(data)); end <= s.limit {
		if _, err := s.file.WriteAt(data, s.size); err == nil {
			s.offsets[part], s.size = s.size, end
		}
	}
}

// get reports whether it has filled data.
func (s *spool) get(part packPart, data []byte) bool {
	if s == nil {
		return false
	}
	s.mu.Lock()
	offset, held := s.offsets[part]
	s.mu.Unlock()
	if held {
		_, err := s.file.ReadAt(data, offset)
		held = err == nil
	}
	return held
}

func (s *spool) close() {
	if s != nil && s.file != nil {
		s.file.Close()
	}
}
