package treeimage

import (
	"encoding/hex"
	"os"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/delta/internal/store/sparse"
)

// Content that has arrived in part lies in files of its own, named by its key.
const (
	downloadSuffix = ".download"
	blocksSuffix   = ".blocks"
	mapSuffix      = ".map"

	// maxIdleParts bounds the descriptors and checksums kept for files that nobody reads.
	maxIdleParts = 16
)

// blockInfo is the metadata object of a file that can be fetched block by block.
type blockInfo struct {
	table rolling.Table
	alike []string
	// Learnt hashes come with one of these, which supplies the blocks.
	origin  sparse.Origin
	replays *replays
}

func encodeBlocks(table *rolling.Table, alike []string) []byte {
	if table == nil {
		return nil
	}
	b := object.AppendBytes(object.AppendNumbers(nil, uint64(table.Algorithm), uint64(table.BlockSize)), table.Sums)
	for _, path := range alike {
		b = object.AppendBytes(b, path)
	}
	return b
}

func parseBlocks(data []byte, size int64) (*blockInfo, error) {
	d := object.NewDecoder(data)
	info := &blockInfo{table: rolling.Table{
		Algorithm: rolling.Algorithm(d.Number(uint64(rolling.RsyncMD4))), BlockSize: int(d.Number(rolling.MaxBlockSize)),
		Length: size, Sums: d.Bytes(maxListBytes),
	}}
	for d.Len() > 0 {
		info.alike = append(info.alike, string(d.Bytes(maxListBytes)))
	}
	if d.Failed() {
		return nil, errBadListing
	}
	return info, info.table.Validate()
}

func (s *Store) readBlocks(file File) (*blockInfo, error) {
	data, err := s.readMetadata(file.blocks)
	if err != nil {
		return nil, err
	}
	return parseBlocks(data, file.Size)
}

// part is an open file of which some blocks are here.
type part struct {
	*sparse.File
	*blockInfo
	file File
	// owner's mirrors supply the blocks.
	owner *Image
	// searched is done once the file's alike files were searched for a reader.
	searched sync.Once
	// users and finished are guarded by openParts.mu.
	users    int
	finished bool
}

// openParts has the parts that are open, in order of last use. An eviction must not wait for
// its lock, whose holder may be waiting for a transfer that evicts.
type openParts struct {
	mu   sync.Mutex
	list []*part
}

func (s *Store) hasPart(k packs.Key) bool {
	_, err := os.Stat(s.packs.PartPath(k, blocksSuffix))
	return err == nil
}

// openPart opens or creates the part of a file with block checksums. The caller
// must release it.
func (img *Image) openPart(file File) (p *part, err error) {
	s := img.store
	var info *blockInfo
	open := func() (err error) {
		s.parts.mu.Lock()
		defer s.parts.mu.Unlock()
		p, err = img.findOrOpenPart(file, info)
		return err
	}
	if err := open(); p != nil || err != nil {
		return p, err
	}
	if info, err = img.blocksOf(file); err != nil {
		return nil, err
	}
	// A new part has a map, for which a full disk must make room too.
	err = s.quota.Write(img.Context(), 0, open)
	return p, err
}

// findOrOpenPart returns nil if it needs info.
func (img *Image) findOrOpenPart(file File, info *blockInfo) (*part, error) {
	s := img.store
	if i := slices.IndexFunc(s.parts.list, func(p *part) bool { return p.file.Content == file.Content }); i >= 0 {
		p := s.parts.list[i]
		s.parts.list = slices.Delete(s.parts.list, i, i+1)
		// Another image may know the content by a path that the mirror no longer has.
		if p.users > 0 || p.owner == img {
			p.users++
			s.parts.list = append(s.parts.list, p)
			return p, nil
		}
		s.closePart(p)
	}
	if info == nil {
		return nil, nil
	}
	k, origin := file.key(), info.origin
	if file.blocks.size > 0 {
		origin = sparse.Remote{Client: img.env.Client, Name: file.Path}
	}
	f, err := sparse.Open(sparse.Config{
		Path: s.packs.PartPath(k, blocksSuffix), MapPath: s.packs.PartPath(k, mapSuffix),
		Size: file.Size, ChunkSize: info.table.BlockSize, Hashes: &info.table,
		Identity: hex.EncodeToString(file.blocks.key[:]), Origin: origin, Quota: s.quota,
	})
	if err != nil {
		return nil, err
	}
	p := &part{File: f, blockInfo: info, file: file, owner: img, users: 1}
	s.quota.Add(f)
	s.parts.list = append(s.parts.list, p)
	return p, nil
}

// releasePart ends one use. With finished, the part's files go after the last.
func (s *Store) releasePart(p *part, finished bool) {
	s.parts.mu.Lock()
	defer s.parts.mu.Unlock()
	p.users--
	p.finished = p.finished || finished
	excess := len(s.parts.list) - maxIdleParts
	s.closeIdleParts(func(p *part) bool {
		excess--
		return excess >= 0 || p.finished
	})
}

func (s *Store) closePartsOf(img *Image) {
	s.parts.mu.Lock()
	defer s.parts.mu.Unlock()
	s.closeIdleParts(func(p *part) bool { return p.owner == img })
}

// closeIdleParts needs the lock.
func (s *Store) closeIdleParts(unwanted func(*part) bool) {
	s.parts.list = slices.DeleteFunc(s.parts.list, func(p *part) bool {
		if p.users > 0 || !unwanted(p) {
			return false
		}
		s.closePart(p)
		if k := p.file.key(); p.finished {
			_ = os.Remove(s.packs.PartPath(k, blocksSuffix))
			_ = os.Remove(s.packs.PartPath(k, mapSuffix))
		}
		return true
	})
}

func (s *Store) closePart(p *part) {
	s.quota.Remove(p.File)
	_ = p.Close() // At worst, some blocks are fetched again.
}

// closedParts offers the partial files that are not open for eviction, each as one victim.
type closedParts struct{ store *packs.Store }

// Victims implements [quota.Holder].
func (c closedParts) Victims(quota.Pins) (victims []quota.Victim) {
	for k := range c.store.Parts() {
		if victim, ok := sparse.Unopened(c.store.PartPath(k, blocksSuffix), c.store.PartPath(k, mapSuffix)); ok {
			victims = append(victims, victim)
		}
		// Only a cache without a bound resumes these.
		path := c.store.PartPath(k, downloadSuffix)
		if bytes := quota.Usage(path); bytes > 0 {
			victims = append(victims, quota.Victim{Bytes: bytes, Evict: func() error { return os.Remove(path) }})
		}
	}
	return victims
}
