package serve

import (
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"sync"

	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const (
	cacheForever    = "public, max-age=31536000, immutable"
	cacheRevalidate = "public, no-cache"
)

// cachePolicy lets caches keep the files whose names never stand for other bytes:
// deltas, and the images that the index records as published versions. For all
// others a cache must ask again, which costs no transfer while they are unchanged.
type cachePolicy struct {
	dir string

	mu        sync.Mutex
	indexDir  string
	indexInfo fs.FileInfo
	published map[string]bool
}

func (p *cachePolicy) of(name string) string {
	if ext := path.Ext(name); ext == ".sqdelta" || (ext == ".sqfs" && p.isPublished(name)) {
		return cacheForever
	}
	return cacheRevalidate
}

func (p *cachePolicy) isPublished(image string) bool {
	dir := filepath.Join(p.dir, path.Dir(image))
	info, err := os.Stat(filepath.Join(dir, sumfile.Name))
	if err != nil || !info.Mode().IsRegular() || info.Size() > sumfile.MaxSize {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if dir != p.indexDir || !os.SameFile(info, p.indexInfo) || !info.ModTime().Equal(p.indexInfo.ModTime()) {
		p.indexDir, p.indexInfo, p.published = dir, info, publishedImages(dir)
	}
	return p.published[path.Base(image)]
}

func publishedImages(dir string) map[string]bool {
	index, err := sumfile.Load(dir)
	if err != nil {
		return nil
	}
	images := map[string]bool{}
	for name, versions := range index.History {
		for _, version := range versions {
			images[name+"-"+version+".sqfs"] = true
		}
	}
	return images
}
