package container

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"github.com/diskfs/go-diskfs/partition/gpt"
	"github.com/diskfs/go-diskfs/partition/mbr"

	"github.com/deltafs/deltafs/internal/base/byterange"
)

const (
	smallSector = 512
	largeSector = 4096
	gptMark     = "EFI PART"
	// In a GPT header, the number of entries and the size of each.
	gptEntryCount, gptEntrySize = 80, 84
	// maxEntries bounds a GPT, which usually has room for 128.
	maxEntries = 1024
	// maxPartitions bounds those in use, since each costs a look at the mirror.
	maxPartitions = 32
	// tableRoom at each end of a disk holds a GPT of the usual size.
	tableRoom = 24 << 10
)

type partition struct {
	byterange.Range
	number int
	name   string
	kind   Kind
}

func (p partition) String() string {
	if p.name == "" {
		return fmt.Sprintf("partition %d", p.number)
	}
	return fmt.Sprintf("partition %d (%q)", p.number, p.name)
}

// describe says what each partition holds.
func describe(partitions []partition) string {
	clauses := make([]string, len(partitions))
	for i, p := range partitions {
		clauses[i] = fmt.Sprintf("%s holds %s", p, p.kind)
	}
	return strings.Join(clauses, ", ")
}

func (f *file) inOnlyPartition() (Location, error) {
	all, err := f.partitions()
	if err != nil || len(all) == 0 {
		return Location{}, cmp.Or(err, errUnknown)
	}
	candidates := slices.DeleteFunc(slices.Clone(all), func(p partition) bool { return p.kind != SquashFS })
	switch len(candidates) {
	case 0:
		return Location{}, fmt.Errorf("no partition holds a SquashFS, and %w: %s", ErrUnsupported, describe(all))
	case 1:
		return f.locationOf(candidates[0], all), nil
	}
	return Location{}, badChoice("%s, so choose one by its number or name, with --partition", describe(candidates))
}

func (f *file) inChosenPartition(choice string) (Location, error) {
	all, err := f.partitions()
	if err != nil || len(all) == 0 {
		return Location{}, cmp.Or(err, badChoice("it has no partitions, so none can be chosen"))
	}
	chosen := slices.DeleteFunc(slices.Clone(all), func(p partition) bool { return strconv.Itoa(p.number) != choice })
	if len(chosen) == 0 {
		chosen = slices.DeleteFunc(slices.Clone(all), func(p partition) bool { return p.name != choice })
	}
	switch {
	case len(chosen) == 0:
		return Location{}, badChoice("it has no partition %q: %s", choice, describe(all))
	case len(chosen) > 1:
		return Location{}, badChoice("%s, so choose a partition by its number", describe(chosen))
	case chosen[0].kind != SquashFS:
		return Location{}, badChoice("%s holds no SquashFS: %s", chosen[0], describe(all))
	}
	return f.locationOf(chosen[0], all), nil
}

func (f *file) locationOf(chosen partition, all []partition) Location {
	var used []byterange.Range
	for _, p := range all {
		used = append(used, p.Range)
	}
	gaps := byterange.Merge(used, 0).Gaps(byterange.Range{Offset: tableRoom, Length: f.size - 2*tableRoom})
	return Location{Range: chosen.Range, Kind: SquashFS, Gaps: gaps}
}

// partitions returns those of a GPT, or else the primary ones of an MBR.
func (f *file) partitions() (all []partition, err error) {
	switch {
	case f.has(smallSector, gptMark):
		all, err = f.readGPT(smallSector)
	case f.has(largeSector, gptMark):
		all, err = f.readGPT(largeSector)
	default:
		all = f.readMBR()
	}
	if len(all) > maxPartitions {
		return nil, fmt.Errorf("it has more than the limit of %d partitions", maxPartitions)
	}
	for i := range all {
		all[i].kind = f.kindAt(all[i].Offset)
	}
	return all, err
}

func (f *file) readGPT(sector int64) (all []partition, err error) {
	// The library allocates what a header asks for, and takes the backup if the first is bad.
	if !f.isModestGPT(sector) {
		return nil, fmt.Errorf("its GPT is damaged, or has more than the limit of %d entries", maxEntries)
	}
	table, err := gpt.Read(&disk{io.NewSectionReader(f, 0, f.size), sector, f}, int(sector), int(sector))
	if err != nil {
		return nil, fmt.Errorf("its GPT is damaged: %w", err)
	}
	for _, p := range table.Partitions {
		all = append(all, partition{Range: f.sectors(p.Start, p.End-p.Start+1, sector), number: p.Index, name: p.Name})
	}
	return all, nil
}

func (f *file) isModestGPT(header int64) bool {
	var raw [gptEntrySize + 4]byte
	_, err := f.ReadAt(raw[:], header)
	count, size := binary.LittleEndian.Uint32(raw[gptEntryCount:]), binary.LittleEndian.Uint32(raw[gptEntrySize:])
	return err == nil && count <= maxEntries && size == gpt.PartitionEntrySize
}

func (f *file) readMBR() (all []partition) {
	table, err := mbr.Read(&disk{io.NewSectionReader(f, 0, f.size), smallSector, f}, smallSector, smallSector)
	if err != nil {
		return nil // Nothing tells a damaged MBR from another kind of file.
	}
	for _, p := range table.Partitions {
		if p.Type != mbr.Empty && p.Size > 0 {
			all = append(all, partition{Range: f.sectors(uint64(p.Start), uint64(p.Size), smallSector), number: p.Index})
		}
	}
	return all
}

// sectors returns as much of a run of sectors as lies in the file.
func (f *file) sectors(start, count uint64, sector int64) byterange.Range {
	total := uint64(f.size/sector) + 1
	offset := min(int64(min(start, total))*sector, f.size)
	return byterange.Range{Offset: offset, Length: min(int64(min(count, total))*sector, f.size-offset)}
}

// disk is a file as go-diskfs wants it.
type disk struct {
	*io.SectionReader
	sector int64
	file   *file
}

// Seek is how the library looks for the backup GPT, which must be within the limits too.
func (d *disk) Seek(offset int64, whence int) (int64, error) {
	if whence == io.SeekEnd && !d.file.isModestGPT((d.Size()/d.sector-1)*d.sector) {
		return 0, errors.New("the backup is missing or damaged too")
	}
	return d.SectionReader.Seek(offset, whence)
}

func (*disk) Stat() (fs.FileInfo, error) { return nil, errors.ErrUnsupported }

func (*disk) Close() error { return nil }
