package quota

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/internal/base/durable"
)

// pinsFile, in a generation's directory, says what was prefetched for it.
const pinsFile = "kept"

// Pins has, by directory, what each generation whose pins are in force has saved with
// [Quota.Pin]. Only its holder knows the encoding.
type Pins map[string][]byte

func readPins(generationDirs []string) Pins {
	pins := Pins{}
	for _, dir := range generationDirs {
		pins[dir], _ = os.ReadFile(filepath.Join(dir, pinsFile))
	}
	return pins
}

// Pin spares content from eviction while a generation is in use. Call it before fetching.
// add returns the generation's saved pins with the new ones, and the bytes that are yet to
// come. It fails if readers would have too little room, and does nothing if nothing is evicted.
func (q *Quota) Pin(ctx context.Context, generationDir string, add func(saved []byte) (pins []byte, missing int64)) error {
	if !q.Evicts() {
		return nil
	}
	pin := func() error {
		// The pins of less important generations can give way.
		dirs, _ := q.config.Pinned()
		if rank := slices.Index(dirs, generationDir); rank >= 0 {
			dirs = dirs[:rank]
		}
		pins := readPins(append(dirs, generationDir))
		before := pins[generationDir]
		after, missing := add(slices.Clip(before))
		pins[generationDir] = after
		if err := q.checkRoom(pins, missing); err != nil || bytes.Equal(before, after) {
			return err
		}
		return durable.WriteFile(filepath.Join(generationDir, pinsFile), after, 0o600)
	}
	return q.RetryAfterEvicting(ctx, func() error { return q.exclusively(ctx, pin) })
}

// UnpinOnFailure runs a prefetch, and takes back the pins that it added if it fails. They stay
// if another prefetch has run beside it, since they may be that one's too.
func (q *Quota) UnpinOnFailure(generationDir string, prefetch func() error) error {
	if !q.Evicts() {
		return prefetch()
	}
	turn := q.begun.Add(1)
	defer q.ended.Add(1)
	alone := q.ended.Load() == turn-1
	before := readPins([]string{generationDir})[generationDir]
	err := prefetch()
	if err != nil && alone {
		q.Pause(func() {
			if q.begun.Load() == turn {
				_ = durable.WriteFile(filepath.Join(generationDir, pinsFile), before, 0o600) // Else they go with the generation.
			}
		})
	}
	return err
}

// Unpin gives up all of a generation's pins.
func (q *Quota) Unpin(generationDir string) {
	q.Pause(func() { _ = os.Remove(filepath.Join(generationDir, pinsFile)) }) // Else they go with the generation.
}

// firstPins returns those that never give way.
func (q *Quota) firstPins() Pins {
	dirs, _ := q.config.Pinned()
	return readPins(dirs[:min(len(dirs), 1)])
}
