package engine

import (
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/deltafs/deltafs/snapshot"
)

const (
	// maxPushedFile is the largest file worth sending unasked: up to here a round
	// trip costs more than the bytes.
	maxPushedFile = 32 << 10
	// maxPushedBytes bounds how long one request is held up.
	maxPushedBytes = 1 << 20
	// maxPushCredit bounds the directories filled in vain after a scan has ended.
	maxPushCredit = 64
	// grantOfScan is what a reader must have earned for the scout's directories to be filled, then or later.
	grantOfScan = maxPushCredit / 4
)

// pusher saves a program that reads the whole tree one round trip for each small
// file, by storing the files in the page cache as their directory is listed.
//
// Pushed files are read without a trace, so evidence is gathered by probing: a read
// in the directory listed last earns credit for some more directories; when that is
// spent the next is left alone, and a read there earns twice as much. A program such as
// rsync reads long after it has listed, so its probe is the next directory with unread files.
type pusher struct {
	// off is set on a kernel where pushing is not safe.
	off bool
	// busy admits one pusher. A push waits for pages that other reads have locked,
	// so a read must never wait for busy.
	busy  sync.Mutex
	batch []byte
	files []binding

	// The rest is guarded by tree.mu.
	probe         *inode
	credit, grant int
	// last is the latest directory to have its first read. One in expected has it and reach more filled.
	last, expected *inode
	reach          int
}

// pushAfterRead notes that file's start was asked for with r.
func (h *handler) pushAfterRead(r *request, file *inode) {
	p := &h.pusher
	if dirs := h.noteRead(file); dirs != nil && p.busy.TryLock() {
		defer p.busy.Unlock()
		r.mayTakeLong()
		count := h.gatherFor(dirs)
		h.lanes[storeLane].send(p.batch, count)
	}
}

// noteRead returns the directories to fill.
func (h *handler) noteRead(file *inode) []*inode {
	h.mu.Lock()
	defer h.mu.Unlock()
	p, dir := &h.pusher, file.parent
	if file.loaded = true; p.off || dir == nil {
		return nil
	}
	dirs := h.followReads(dir)
	if dir == p.probe {
		p.probe = nil
		p.grant = min(max(2*p.grant, 1), maxPushCredit)
		if p.credit = p.grant - 1; dirs == nil {
			dirs = []*inode{dir}
		}
	}
	return dirs
}

// followReads returns the directories to fill, if a read in dir goes on with a pass over
// directories that were listed before. The caller has mu.
func (h *handler) followReads(dir *inode) (dirs []*inode) {
	p := &h.pusher
	if dir.loaded && dir != p.expected || dir.version != h.current || !dir.hasListing() {
		return nil
	}
	dir.loaded = true
	if dir == p.expected && (p.last == nil || !p.last.hasListing() || !p.last.listing.hasPushable()) {
		dirs, p.reach = append(dirs, dir), min(2*p.reach+1, maxPushCredit)
	} else if p.grant >= grantOfScan && dir.version.mayWait() && h.scanner.scan.Load() != nil {
		dirs, p.reach = append(dirs, dir), maxPushCredit // Their files were not cached when the scout came by.
	} else {
		p.reach = 0
	}
	p.last, p.expected = dir, nil
	for steps := 0; p.expected == nil && steps < 4*(p.reach+4); steps++ {
		if dir = dir.nextDir(); dir == nil || !dir.hasListing() || !dir.listed() {
			break
		}
		if !dir.listing.hasPushable() {
			continue
		}
		if len(dirs) < p.reach {
			dirs = append(dirs, dir)
		} else {
			p.expected = dir
		}
	}
	return dirs
}

// pushAfterListing is for a reader that has reached the end of dir with r.
func (h *handler) pushAfterListing(r *request, dir *inode) {
	p := &h.pusher
	h.mu.Lock()
	wanted := !p.off && dir.listing.hasPushable()
	scanning := wanted && p.credit > 0
	switch {
	case scanning:
		p.credit--
	case wanted:
		if p.probe != nil {
			p.grant /= 2
		}
		p.probe = dir
	}
	h.mu.Unlock()
	if !scanning {
		return
	}
	r.mayTakeLong()
	p.busy.Lock()
	defer p.busy.Unlock()
	if count := h.gatherFor([]*inode{dir}); count > 0 {
		h.lanes[storeLane].sendAndAnswer(r, p.batch, count)
	}
}

func (c *child) pushable() bool {
	in := c.inode
	return in != nil && in.lookups > 0 && !in.loaded && !in.pushed &&
		in.attr.Mode.Type() == snapshot.TypeRegular && in.attr.Size > 0 && in.attr.Size <= maxPushedFile
}

// hasPushable starts at the end, where a reader in order has not been yet.
func (l *listing) hasPushable() bool {
	for i := len(l.children) - 1; i >= 0; i-- {
		if l.children[i].pushable() {
			return true
		}
	}
	return false
}

// pushAhead stores the files of directories that the scout has listed, if the reader reads.
func (h *handler) pushAhead(dirs []*inode) {
	p := &h.pusher
	h.mu.Lock()
	reading := p.grant >= grantOfScan
	h.mu.Unlock()
	for count := 0; reading && len(dirs) > 0; {
		p.busy.Lock()
		count, dirs = h.gather(dirs)
		h.lanes[storeLane].send(p.batch, count)
		p.busy.Unlock()
	}
}

// gatherFor gathers for a reader that is in the first of dirs. Its next read sends what does not fit.
func (h *handler) gatherFor(dirs []*inode) int {
	count, rest := h.gather(dirs)
	if p := &h.pusher; len(rest) > 0 {
		h.mu.Lock()
		defer h.mu.Unlock()
		p.last, p.expected = nil, rest[0]
	}
	return count
}

// gather fills the batch with small files, and returns the directories that it has not
// finished. The caller has busy.
func (h *handler) gather(dirs []*inode) (count int, rest []*inode) {
	p := &h.pusher
	p.batch = newBatch(p.batch)
	p.files, rest = h.claim(p.files[:0], dirs)
	absent := p.files[:0]
	for _, file := range p.files {
		if local, ok := file.local(); ok && p.add(local) {
			count++
		} else if file.mayWait() {
			absent = append(absent, file)
		}
		file.done()
	}
	if len(absent) > 0 {
		if h.unclaim(absent); count == 0 && len(rest) == len(dirs) {
			rest = nil // It would begin with the same files.
		}
	}
	clear(p.files)
	return count, rest
}

// local returns the file in a form that reads without the network, if there is one.
func (b binding) local() (binding, bool) {
	if b.mayWait() && b.cached != nil {
		b.Snapshot = b.cached
		return b, true
	}
	return b, b.present(b.node)
}

// unclaim lets files be pushed later, when the download of a neighbour has brought them.
func (h *handler) unclaim(files []binding) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, file := range files {
		file.inode.pushed = false
	}
}

// add appends a notification that stores file, unless that cannot be read.
func (p *pusher) add(file binding) bool {
	size := int(file.size)
	batch := appendNotification(p.batch, fuse.NOTIFY_STORE_CACHE, fuse.NotifyStoreOut{Nodeid: file.id, Size: uint32(size)}, size)
	batch = slices.Grow(batch, size)[:len(batch)+size]
	if data, err := file.read(batch[len(batch)-size:], 0); err != nil || len(data) != size {
		return false
	}
	p.batch = batch
	return true
}

// claim appends the unread small files of dirs, as many as fit into a batch.
func (h *handler) claim(files []binding, dirs []*inode) (_ []binding, rest []*inode) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for size := int64(0); len(dirs) > 0; dirs = dirs[1:] {
		for i := range dirs[0].listing.children {
			c := &dirs[0].listing.children[i]
			if !c.pushable() {
				continue
			}
			if size >= maxPushedBytes {
				return files, dirs
			}
			c.inode.pushed = true
			files, size = append(files, c.inode.bindLocked()), size+max(c.inode.attr.Size, blockSize)
		}
	}
	return files, nil
}
