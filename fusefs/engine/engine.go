// Package engine serves snapshots to the kernel over FUSE, and switches between them.
// docs/internals/switching.md explains how.
//
// A mount has two ends, which may be in different processes. The keeper holds a [Conn].
// A server gets a [Link] to it, and turns that into an [FS]. The server may be killed at
// any instant: all that the kernel relies on is in shared memory, where the next server
// finds it. A server must never use its own mount, unless it is the keeper too.
package engine

import (
	"os"
	"sync"
	"time"

	"github.com/deltafs/deltafs/snapshot"
)

// Generation is a snapshot to serve.
type Generation struct {
	// Key lets a successor open the same snapshot again, with the same nodes.
	Key string
	// Identity, which may be empty, is shared only by generations with the same tree and nodes.
	Identity string
	// Arrived, if set, is the earliest ctime of a new mount, since anything may have changed then.
	Arrived time.Time
	snapshot.Snapshot
	// Release, which may be nil, is called when the snapshot is of no more use.
	Release func()
}

// Discard releases a generation that is not, or no longer, served.
func (g Generation) Discard() {
	if g.Release != nil {
		go g.Release() // It may wait for the disk, and the caller may hold a lock.
	}
}

// Options says what a server serves.
type Options struct {
	// First is served if the mount is new, and released otherwise.
	First Generation
	// Open opens a generation that a predecessor served. If it fails for an old one, only
	// that generation's files fail.
	Open func(key string) (Generation, error)
	// OnError, which may be nil, is told why a request failed with EIO. It must not block.
	OnError func(error)
	// StartScout, which may be nil, is called during a request of a program that walks the tree.
	StartScout func() (Scout, error)
	// Programs is nil if every process is to follow each switch.
	Programs *ProgramOptions
}

// Link is a server's hold on a connection that it does not serve yet.
type Link struct {
	files []*os.File
	state *state
}

// Inherit takes the files of [Conn.Lend], and closes them if this program cannot read the
// state in them. It changes nothing, so another server may still be running.
func Inherit(files []*os.File) (*Link, error) { return newLink(files, connFiles+laneCount) }

func newLink(files []*os.File, count int) (*Link, error) {
	shared, err := receive(files, count)
	if err != nil {
		return nil, err
	}
	return &Link{files, shared}, nil
}

// Close gives up a link that will not be served.
func (l *Link) Close() {
	l.state.unmap()
	closeAll(l.files)
}

// Serve starts answering the kernel, and uses up l even if it fails. Any earlier server
// must have exited. After an error, another server can still take over.
func (l *Link) Serve(opts Options) (*FS, error) {
	if opts.OnError == nil {
		opts.OnError = func(error) {}
	}
	t := newTree(l.state, notebook(l.files[notesFile:connFiles]))
	unsettled, err := t.start(opts)
	if err != nil {
		l.Close()
		return nil, err
	}
	device := int(l.files[deviceFile].Fd())
	fs := &FS{tree: t, switched: make(chan struct{}, 1), claimed: make(chan struct{}, 1), done: make(chan struct{})}
	for i := range fs.lanes {
		if fs.lanes[i].device = device; len(l.files) > connFiles {
			fs.lanes[i].socket = l.files[connFiles+i]
		}
	}
	fs.switching.Lock() // Until the predecessor's switch has ended.
	h := &handler{tree: t, lanes: &fs.lanes, scanner: scanner{startScout: opts.StartScout}, onError: opts.OnError}
	h.pusher.off = !runningRelease().clearsStoredPages()
	go fs.run(l, &workers{handler: h, device: device}, unsettled)
	return fs, nil
}

// FS is a running server. Its methods are safe for concurrent use.
type FS struct {
	tree  *tree
	lanes [laneCount]lane
	// switching admits one switch or sweep.
	switching sync.Mutex
	// switched wakes the sweep, and claimed the watch over programs.
	switched, claimed, done chan struct{}
	// final is set when the tree is closed. It is guarded by tree.mu.
	final Stats
}

func (fs *FS) run(l *Link, w *workers, unsettled []changedDir) {
	ended := make(chan struct{})
	var background sync.WaitGroup
	background.Go(func() {
		fs.finishSwitch(unsettled)
		fs.switching.Unlock()
		fs.sweepUntil(ended)
	})
	background.Go(func() { fs.watchProgramsUntil(ended) })
	w.serve()
	close(ended)
	background.Wait()

	t := fs.tree
	t.mu.Lock()
	fs.final = t.stats()
	t.close()
	t.mu.Unlock()
	close(fs.done)
	// A switch may still wait for the network, and then look at records.
	fs.switching.Lock()
	defer fs.switching.Unlock()
	l.Close()
}

// Done is closed when the connection has ended.
func (fs *FS) Done() <-chan struct{} { return fs.done }

// Current returns the key of the generation that paths lead to.
func (fs *FS) Current() string {
	fs.tree.mu.Lock()
	defer fs.tree.mu.Unlock()
	return fs.tree.current.Key
}

// Stats counts the traffic with the kernel since mounting.
type Stats struct {
	// Requests counts lookups, listings and reads of any kind.
	Requests uint64
	// Invalidations counts the calls that switches made.
	Invalidations uint64
}

// Stats returns the current counts, which include those of earlier servers.
func (fs *FS) Stats() Stats {
	fs.tree.mu.Lock()
	defer fs.tree.mu.Unlock()
	if fs.tree.closed {
		return fs.final
	}
	return fs.tree.stats()
}

func (t *tree) stats() Stats {
	return Stats{Requests: t.state.requests.Load(), Invalidations: t.state.invalidations.Load()}
}
