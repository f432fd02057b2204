package publish

import (
	"bufio"
	"cmp"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

const (
	cacheDir     = "deltafs-publish"
	maxCacheSize = 4 << 30
	// cacheLife is how long the cache of a tree stays once that is no longer published.
	cacheLife = 60 * 24 * time.Hour
	// A file that changed within clockTick of the scan could change again and keep its times.
	clockTick = 2 * time.Second
)

// Stamp returns what stat says of a node of the tree. If it is lasting, what is learnt of
// the node holds for as long as later runs find the same stamp.
func (j *Job) Stamp(node snapshot.Node) (stamp dirtree.Stamp, lasting bool) {
	if j.source.dir == nil {
		return stamp, false
	}
	stamp, lasting = j.source.dir.Stamp(node)
	return stamp, lasting && stamp.Ctime < j.source.opened.Add(-clockTick).UnixNano()
}

// cachePath is empty where nothing can be cached.
func (j *Job) cachePath(kind string) string {
	dir, errDir := os.UserCacheDir()
	source, errSource := abspath.Of(j.Source)
	if errDir != nil || errSource != nil || j.source.dir == nil {
		return ""
	}
	return filepath.Join(dir, cacheDir, fmt.Sprintf("%x.%s", sha256.Sum256([]byte(source)), kind))
}

// OpenCache returns what an earlier run on this machine noted of the source directory, if
// anything. Losing it must cost only time.
func (j *Job) OpenCache(kind string) *io.SectionReader {
	if file, err := bounded.Open(j.cachePath(kind)); err == nil {
		j.Defer(func() { _ = file.Close() })
		return io.NewSectionReader(file, 0, min(file.Size(), maxCacheSize))
	}
	return io.NewSectionReader(strings.NewReader(""), 0, 0)
}

// CreateCache starts what [Job.OpenCache] is to return after commit, and removes the caches of
// trees that have long been left alone. Errors in writing need no check.
func (j *Job) CreateCache(kind string) (out io.Writer, commit func()) {
	path := j.cachePath(kind)
	if path == "" || j.DryRun {
		return io.Discard, func() {}
	}
	dir := filepath.Dir(path)
	others, _ := os.ReadDir(dir)
	for _, other := range others {
		if info, err := other.Info(); err == nil && time.Since(info.ModTime()) > cacheLife {
			_ = os.Remove(filepath.Join(dir, other.Name()))
		}
	}
	warn := func(err error) {
		if err != nil && !j.cacheFailed {
			j.cacheFailed = true
			j.Log.Warn(fmt.Sprintf("the next version will have to read every file again: %v", err))
		}
	}
	errDir := os.MkdirAll(dir, 0o700)
	file, err := durable.Create(path, 0o600)
	if err != nil {
		return io.Discard, func() { warn(cmp.Or(errDir, err)) }
	}
	j.Defer(file.Discard)
	buffered := bufio.NewWriterSize(file, 64<<10)
	return buffered, func() {
		err := buffered.Flush()
		if err == nil {
			err = file.Commit()
		}
		warn(err)
	}
}
