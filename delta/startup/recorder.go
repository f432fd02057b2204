package startup

import (
	"path"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/snapshot"
)

// Recorder is a snapshot that notes how a mount uses it. A mount finds names by listing
// their directory, so there are no [Look] steps.
type Recorder struct {
	snapshot.Snapshot

	mu    sync.Mutex
	paths map[snapshot.Node]string
	seen  map[Step]struct{}
	steps Profile
}

var _ snapshot.Partial = (*Recorder)(nil)

// NewRecorder returns a recorder of snap.
func NewRecorder(snap snapshot.Snapshot) *Recorder {
	return &Recorder{Snapshot: snap, paths: map[snapshot.Node]string{snap.Root(): "."}, seen: map[Step]struct{}{}}
}

// Profile returns the steps so far.
func (r *Recorder) Profile() Profile {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.steps)
}

// note adds a step, unless it is a repeat. A read that continues the last step extends it.
func (r *Recorder) note(step Step) {
	if _, again := r.seen[step]; again {
		return
	}
	r.seen[step] = struct{}{}
	if n := len(r.steps); n > 0 && step.Action == Read {
		if last := &r.steps[n-1]; last.Action == Read && last.Path == step.Path && last.Offset+last.Length == step.Offset {
			last.Length += step.Length
			return
		}
	}
	r.steps = append(r.steps, step)
}

// ReadDir implements [snapshot.Snapshot].
func (r *Recorder) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	entries, err := r.Snapshot.ReadDir(dir)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.note(Step{Action: List, Path: r.paths[dir]})
	for _, entry := range entries {
		r.paths[entry.Node] = path.Join(r.paths[dir], entry.Name)
	}
	return entries, err
}

// ReadAt implements [snapshot.Snapshot].
func (r *Recorder) ReadAt(file snapshot.Node, p []byte, off int64) (int, error) {
	n, err := r.Snapshot.ReadAt(file, p, off)
	r.mu.Lock()
	defer r.mu.Unlock()
	if n > 0 {
		r.note(Step{Read, r.paths[file], off, int64(n)})
	}
	return n, err
}

// Complete implements [snapshot.Partial]. With nothing present, a mount reads only what
// it is asked for, as it does on a lazy client.
func (*Recorder) Complete() bool { return false }

// Present implements [snapshot.Partial].
func (*Recorder) Present(snapshot.Node) bool { return false }
