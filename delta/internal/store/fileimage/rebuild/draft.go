package rebuild

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/filesystem/squashfs"
)

const (
	draftFile   = "rebuild"
	journalFile = "rebuild-journal"
	recordSize  = 16
	// pieceSize bounds a range in memory, and what an interruption loses of a request.
	pieceSize = 64 << 10
)

// draft is the new image while it is put together. It fetches no byte twice.
//
// A journal lists what was fetched, so that an interrupted update resumes. It is never
// synced: what it lists counts as a guess, which the image's hash then judges.
type draft struct {
	dir    string
	size   int64
	client *fetch.Client
	name   string

	file, journal *os.File

	mu        sync.Mutex
	fetched   []fetch.Range
	guessed   []fetch.Range
	received  int64
	sentWhole bool // The server ignored Range.
}

func (d *draft) open() (err error) {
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

func (d *draft) resume() error {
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
		r := fetch.Range{Off: int64(binary.BigEndian.Uint64(record)), Length: int64(binary.BigEndian.Uint64(record[8:]))}
		if r.Off >= 0 && r.Length > 0 && r.Length <= d.size-r.Off {
			d.guessed = append(d.guessed, r)
		}
	}
	return errors.Join(err, d.journal.Truncate(int64(whole)))
}

func (d *draft) discard() error { return errors.Join(d.journal.Truncate(0), d.file.Truncate(0)) }

func (d *draft) close() {
	_ = d.file.Close()
	_ = d.journal.Close()
}

// guess writes bytes that were made here.
func (d *draft) guess(p []byte, off int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.sentWhole {
		return nil
	}
	// The header's request reaches into the first block, and fetched bytes must stand.
	if skip := min(int64(len(p)), squashfs.HeaderSize-off); skip > 0 {
		p, off = p[skip:], off+skip
	}
	d.guessed = append(d.guessed, fetch.Range{Off: off, Length: int64(len(p))})
	_, err := d.file.WriteAt(p, off)
	return err
}

// store writes bytes that came from the mirror.
func (d *draft) store(p []byte, off int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, err := d.file.WriteAt(p, off); err != nil {
		return err
	}
	d.fetched = append(d.fetched, fetch.Range{Off: off, Length: int64(len(p))})
	d.received += int64(len(p))
	_, err := d.journal.Write(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(off)), uint64(len(p))))
	return err
}

// fetchWithin fetches what is missing of one range.
func (d *draft) fetchWithin(ctx context.Context, r fetch.Range) error {
	end := r.Off + r.Length
	return d.fetchMissing(ctx, []fetch.Range{{Length: r.Off}, {Off: end, Length: d.size - end}})
}

// fetchMissing fetches all that is neither here nor in except.
func (d *draft) fetchMissing(ctx context.Context, except []fetch.Range) error {
	d.mu.Lock()
	missing := complement(slices.Concat(d.fetched, d.guessed, except), d.size)
	d.mu.Unlock()
	return d.fetch(ctx, missing)
}

// unsure returns all that this attempt has not fetched.
func (d *draft) unsure() []fetch.Range { return complement(d.fetched, d.size) }

func (d *draft) fetch(ctx context.Context, ranges []fetch.Range) error {
	if len(ranges) == 0 {
		return nil
	}
	return d.client.ReadRanges(ctx, d.name, fetch.Batch{
		Ranges: ranges, Size: d.size, Whole: d.storeWhole,
		Store: func(i int, data []byte) error { return d.store(data, ranges[i].Off) },
	})
}

func (d *draft) storeWhole(body io.Reader) error {
	d.mu.Lock()
	d.sentWhole = true
	d.mu.Unlock()
	buffer := make([]byte, pieceSize)
	for _, r := range complement(nil, d.size) {
		if _, err := io.ReadFull(body, buffer[:r.Length]); err != nil {
			return err
		}
		if err := d.store(buffer[:r.Length], r.Off); err != nil {
			return err
		}
	}
	return nil
}

// complement returns, in pieces, the part of a file that ranges leave out. It sorts them.
func complement(ranges []fetch.Range, size int64) (rest []fetch.Range) {
	slices.SortFunc(ranges, func(a, b fetch.Range) int { return cmp.Compare(a.Off, b.Off) })
	at := int64(0)
	for _, r := range append(ranges, fetch.Range{Off: size}) {
		for ; at < r.Off; at += rest[len(rest)-1].Length {
			rest = append(rest, fetch.Range{Off: at, Length: min(pieceSize, r.Off-at)})
		}
		at = max(at, r.Off+r.Length)
	}
	return rest
}
