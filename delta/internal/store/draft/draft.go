// Package draft makes a file from guesses and ranges, and lets its published hash
// decide. A guess may come from anything untrusted: a wrong one costs bytes, never
// the result, and all guesses and corrections together fetch no byte twice.
package draft

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/byterange"
)

const (
	draftFile   = "rebuild"
	journalFile = "rebuild-journal"
	recordSize  = 16
	// pieceSize bounds a range in memory, and what an interruption loses of a request.
	pieceSize = 64 << 10
)

// Draft is the new file while it is put together. It is safe for concurrent use.
//
// A journal lists what was fetched, so that an interrupted update resumes. It is never
// synced: what it lists counts as a guess, which the file's hash then judges.
type Draft struct {
	dir    string
	size   int64
	client *fetch.Client
	name   string

	file, journal *os.File

	mu        sync.Mutex
	fetched   []byterange.Range
	guessed   []byterange.Range
	doubts    []Doubt
	received  int64
	sentWhole bool // The server ignored Range.
}

func (d *Draft) open() (err error) {
	if d.file, err = os.OpenFile(filepath.Join(d.dir, draftFile), os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return err
	}
	if d.journal, err = os.OpenFile(filepath.Join(d.dir, journalFile), os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600); err == nil {
		err = d.resume()
	}
	if err != nil {
		d.close()
	}
	return err
}

func (d *Draft) resume() error {
	info, err := d.file.Stat()
	if err != nil {
		return err
	}
	if info.Size() != d.size {
		return errors.Join(d.discard(), d.file.Truncate(d.size))
	}
	records, err := io.ReadAll(d.journal)
	whole := len(records) / recordSize * recordSize
	for record := range slices.Chunk(records[:whole], recordSize) {
		r := byterange.Range{Offset: int64(binary.BigEndian.Uint64(record)), Length: int64(binary.BigEndian.Uint64(record[8:]))}
		if r.Offset >= 0 && r.Length > 0 && r.Length <= d.size-r.Offset {
			d.guessed = append(d.guessed, r)
		}
	}
	return errors.Join(err, d.journal.Truncate(int64(whole)))
}

func (d *Draft) discard() error { return errors.Join(d.journal.Truncate(0), d.file.Truncate(0)) }

func (d *Draft) close() {
	_ = d.file.Close()
	_ = d.journal.Close()
}

// Size returns the length of the file on the mirror.
func (d *Draft) Size() int64 { return d.size }

// Received counts the bytes that have come from the mirror.
func (d *Draft) Received() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.received
}

// Lacking counts the bytes that are neither fetched nor guessed.
func (d *Draft) Lacking() int64 { return byterange.Total(d.here().Gaps(d.whole())) }

func (d *Draft) whole() byterange.Range { return byterange.Range{Length: d.size} }

func (d *Draft) here(also ...byterange.Range) byterange.Set {
	d.mu.Lock()
	defer d.mu.Unlock()
	return byterange.Merge(slices.Concat(d.fetched, d.guessed, also), 0)
}

// ReadAt reads the draft as it is, with zeros for what it lacks.
func (d *Draft) ReadAt(p []byte, off int64) (int, error) { return d.file.ReadAt(p, off) }

// Fetch fetches what the draft lacks of one range. If the server sends the whole
// file instead, that is kept, and the error declines.
func (d *Draft) Fetch(ctx context.Context, r byterange.Range) error {
	r.Length = min(r.Length, d.size-r.Offset)
	if err := d.fetch(ctx, d.here().Gaps(r)); err != nil || !d.sentWhole {
		return err
	}
	return errNoRanges
}

// FetchExcept fetches all that the draft lacks outside the given ranges.
func (d *Draft) FetchExcept(ctx context.Context, except []byterange.Range) error {
	return d.fetch(ctx, d.here(except...).Gaps(d.whole()))
}

func (d *Draft) fetch(ctx context.Context, ranges []byterange.Range) error {
	return d.fetchSeeing(ctx, ranges, func(byterange.Range, []byte) {})
}

// fetchSeeing shows each piece to see before it is stored.
func (d *Draft) fetchSeeing(ctx context.Context, ranges []byterange.Range, see func(byterange.Range, []byte)) error {
	pieces := byterange.Split(ranges, pieceSize)
	if len(pieces) == 0 {
		return nil
	}
	return d.client.ReadRanges(ctx, d.name, fetch.Batch{
		Ranges: pieces, Size: d.size, Whole: d.storeWhole,
		Store: func(i int, data []byte) error {
			see(pieces[i], data)
			return d.store(data, pieces[i].Offset)
		},
	})
}

// store writes bytes that came from the mirror.
func (d *Draft) store(p []byte, off int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, err := d.file.WriteAt(p, off); err != nil {
		return err
	}
	d.fetched = byterange.Append(d.fetched, byterange.Range{Offset: off, Length: int64(len(p))}, 0)
	d.received += int64(len(p))
	_, err := d.journal.Write(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(off)), uint64(len(p))))
	return err
}

func (d *Draft) storeWhole(body io.Reader) error {
	d.mu.Lock()
	d.sentWhole = true
	d.mu.Unlock()
	buffer := make([]byte, pieceSize)
	for off := int64(0); off < d.size; off += pieceSize {
		piece := buffer[:min(pieceSize, d.size-off)]
		if _, err := io.ReadFull(body, piece); err != nil {
			return err
		}
		if err := d.store(piece, off); err != nil {
			return err
		}
	}
	return nil
}

// Guesser writes bytes that were made here. It leaves alone what the draft held when
// the guesser was made, and is safe for concurrent use.
type Guesser struct {
	draft *Draft
	held  byterange.Set
}

// Guesser starts a round of guesses. What is fetched during it must lie elsewhere.
func (d *Draft) Guesser() *Guesser { return &Guesser{d, d.here()} }

// Lacks reports whether a guess at r would add anything.
func (g *Guesser) Lacks(r byterange.Range) bool { return len(g.held.Gaps(r)) > 0 }

// Guess puts p at off.
func (g *Guesser) Guess(p []byte, off int64) error {
	d := g.draft
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.sentWhole {
		return nil
	}
	for _, gap := range g.held.Gaps(byterange.Range{Offset: off, Length: min(int64(len(p)), d.size-off)}) {
		if _, err := d.file.WriteAt(p[gap.Offset-off:][:gap.Length], gap.Offset); err != nil {
			return err
		}
		d.guessed = byterange.Append(d.guessed, gap, 0)
	}
	return nil
}
