package delta

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

const temporaryCaches = "deltafs-cache-*"

// TemporaryCache makes a directory for [Options.Cache], which the caller removes. It first
// removes those of this user's processes that were killed.
func TemporaryCache() (string, error) {
	dirs, _ := fs.Glob(os.DirFS(os.TempDir()), temporaryCaches)
	for _, name := range dirs {
		dir := filepath.Join(os.TempDir(), name)
		// One that is in use is locked, except just after it was made.
		if info, err := os.Lstat(dir); err == nil && info.IsDir() && int(info.Sys().(*syscall.Stat_t).Uid) == os.Geteuid() && time.Since(info.ModTime()) > time.Minute {
			_ = RemoveCache(dir)
		}
	}
	return os.MkdirTemp("", temporaryCaches)
}
