package treeimage

import (
	"encoding/binary"
	"encoding/hex"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/store/sparse"
)

// Content that has arrived in part lies in files of its own, named by its key.
const (
	partsDir       = "parts"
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
	b := appendBytes(binary.AppendUvarint([]byte{byte(table.Algorithm)}, uint64(table.BlockSize)), table.Sums)
	for _, path := range alike {
		b = appendBytes(b, []byte(path))
	}
	return b
}

func parseBlocks(data []byte, size int64) (*blockInfo, error) {
	d := decoder{rest: data}
	info := &blockInfo{table: rolling.Table{
		Algorithm: rolling.Algorithm(d.number(uint64(rolling.RsyncMD4))), BlockSize: int(d.number(rolling.MaxBlockSize)),
		Length: size, Sums: d.bytes(),
	}}
	for len(d.rest) > 0 {
		info.alike = append(info.alike, string(d.bytes()))
	}
	if d.bad {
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
	// users and finished are guarded by the store's partsMu.
	users    int
	finished bool
}

func (s *Store) partPath(k key, suffix string) string {
	return filepath.Join(s.dir, partsDir, hex.EncodeToString(k[:])+suffix)
}

func (s *Store) hasPart(k key) bool {
	_, err := os.Stat(s.partPath(k, blocksSuffix))
	return err == nil
}

// openPart opens or creates the part of a file with block checksums. The caller
// must release it.
func (img *Image) openPart(file File) (p *part, err error) {
	s := img.store
	var info *blockInfo
	open := func() (err error) {
		s.partsMu.Lock()
		defer s.partsMu.Unlock()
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
	err = s.quota.Write(img.ctx, 0, open)
	return p, err
}

// findOrOpenPart returns nil if it needs info. s.parts is in order of last use.
func (img *Image) findOrOpenPart(file File, info *blockInfo) (*part, error) {
	s := img.store
	if i := slices.IndexFunc(s.parts, func(p *part) bool { return p.file.Content == file.Content }); i >= 0 {
		p := s.parts[i]
		s.parts = slices.Delete(s.parts, i, i+1)
		// Another image may know the content by a path that the mirror no longer has.
		if p.users > 0 || p.owner == img {
			p.users++
			s.parts = append(s.parts, p)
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
	s.partFilesMu.Lock()
	defer s.partFilesMu.Unlock()
	f, err := sparse.Open(sparse.Config{
		Path: s.partPath(k, blocksSuffix), MapPath: s.partPath(k, mapSuffix),
		Size: file.Size, ChunkSize: info.table.BlockSize, Hashes: &info.table,
		Identity: hex.EncodeToString(file.blocks.key[:]), Origin: origin, Quota: s.quota,
	})
	if err != nil {
		return nil, err
	}
	p := &part{File: f, blockInfo: info, file: file, owner: img, users: 1}
	s.openParts.Store(k, p)
	s.quota.Add(f)
	s.parts = append(s.parts, p)
	return p, nil
}

// releasePart ends one use. With finished, the part's files go after the last.
func (s *Store) releasePart(p *part, finished bool) {
	s.partsMu.Lock()
	defer s.partsMu.Unlock()
	p.users--
	p.finished = p.finished || finished
	excess := len(s.parts) - maxIdleParts
	s.closeIdleParts(func(p *part) bool {
		excess--
		return excess >= 0 || p.finished
	})
}

// closeIdleParts needs partsMu.
func (s *Store) closeIdleParts(unwanted func(*part) bool) {
	s.parts = slices.DeleteFunc(s.parts, func(p *part) bool {
		if p.users > 0 || !unwanted(p) {
			return false
		}
		s.closePart(p)
		if k := p.file.key(); p.finished {
			_ = os.Remove(s.partPath(k, blocksSuffix))
			_ = os.Remove(s.partPath(k, mapSuffix))
		}
		return true
	})
}

func (s *Store) closePart(p *part) {
	s.quota.Remove(p.File)
	_ = p.Close() // At worst, some blocks are fetched again.
	s.openParts.Delete(p.file.key())
}

// eachPartFile visits the files of all partial content.
func (s *Store) eachPartFile(visit func(k key, path string)) {
	dir := filepath.Join(s.dir, partsDir)
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		name, _, _ := strings.Cut(entry.Name(), ".")
		if k, err := hex.DecodeString(name); err == nil && len(k) == len(key{}) {
			visit(key(k), filepath.Join(dir, entry.Name()))
		}
	}
}

// partialBytes estimates from disk usage how much is here of some missing content,
// given by key with its size.
func (s *Store) partialBytes(sizes map[key]int64) (total int64) {
	s.eachPartFile(func(k key, path string) {
		var stat syscall.Stat_t
		if size, ok := sizes[k]; ok && !strings.HasSuffix(path, mapSuffix) && syscall.Stat(path, &stat) == nil {
			total += min(stat.Blocks*512, size-1)
		}
	})
	return total
}

// removeParts deletes the partial content that is not wanted.
func (s *Store) removeParts(wanted map[key]struct{}) {
	s.partsMu.Lock()
	defer s.partsMu.Unlock()
	s.closeIdleParts(func(p *part) bool {
		_, keep := wanted[p.file.key()]
		return !keep
	})
	s.eachPartFile(func(k key, path string) {
		if _, keep := wanted[k]; !keep && !slices.ContainsFunc(s.parts, func(p *part) bool { return p.file.key() == k }) {
			_ = os.Remove(path)
		}
	})
}
