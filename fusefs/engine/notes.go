package engine

import (
	"bufio"
	"encoding/gob"
	"fmt"
	"io"
	"math"
	"os"

	"github.com/deltafs/deltafs/snapshot"
)

// notes is the part of the state that has no fixed size. It is written once for each
// version, before the flip. Its field names, and those of its parts, are the format.
type notes struct {
	// Keys has the key of each version that may be in use, by serial number.
	Keys map[uint32]string
	Past []pastListing
	// Epochs lacks that of this version.
	Epochs epochs
	// Changed is what the switch to this version did.
	Changed []changedDir
	// Removed has the names for which lookups restart, from earlier switches too.
	Removed map[dentry]removal
	// OnOldLink has the threads that may be following a link which the switch replaced.
	OnOldLink []uint32
}

// changedDir is a directory that the kernel must hear about.
type changedDir struct {
	ID   uint64
	Attr snapshot.Attr
	// Base is that of the new listing.
	Base  uint64
	Names []changedName
}

type changedName struct {
	Name string
	// Old is the node id that the name had, or zero if it is new or was never used.
	Old     uint64
	Removed bool
}

// notebook is two files that versions use in turn, so the current notes are never overwritten.
type notebook []*os.File

func (b notebook) write(serial uint32, n notes) error {
	file := b[serial%2]
	err := file.Truncate(0)
	if err == nil {
		err = gob.NewEncoder(io.NewOffsetWriter(file, 0)).Encode(n)
	}
	if err != nil {
		return fmt.Errorf("saving the mount's state: %w", err)
	}
	return nil
}

func (b notebook) read(serial uint32) (n notes, err error) {
	if err := gob.NewDecoder(bufio.NewReader(io.NewSectionReader(b[serial%2], 0, math.MaxInt64))).Decode(&n); err != nil {
		return n, fmt.Errorf("reading the mount's state: %w", err)
	}
	return n, nil
}
