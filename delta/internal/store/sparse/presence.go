package sparse

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

const (
	presenceMagic = "dfsmap1\n"
	// presenceEntry is the length of a chunk's little-endian checksum.
	presenceEntry  = 4
	presenceHeader = len(presenceMagic) + sha256.Size
)

// presenceMap is the saved hint of which chunks are on disk: a header that binds
// it to one content, then each chunk's checksum, or zero if it is missing. A nil
// map records nothing.
type presenceMap struct{ file *os.File }

// openPresenceMap returns the saved checksums. It starts afresh if the map is
// cut short or belongs to other content.
func openPresenceMap(config Config, chunks int) (*presenceMap, []uint32, error) {
	file, err := lockShared(config.MapPath)
	if err != nil {
		return nil, nil, err
	}
	binding := sha256.Sum256(fmt.Appendf(nil, "%d %d %s", config.Size, config.ChunkSize, config.Identity))
	header := append([]byte(presenceMagic), binding[:]...)
	content := make([]byte, presenceHeader+chunks*presenceEntry)
	if _, err := file.ReadAt(content, 0); err != nil || !bytes.HasPrefix(content, header) {
		clear(content)
		copy(content, header)
		// Written out in full, so that recording a chunk needs no more space.
		if err = file.Truncate(0); err == nil {
			_, err = file.WriteAt(content, 0)
		}
		if err != nil {
			_ = file.Close()
			return nil, nil, err
		}
	}
	sums := make([]uint32, chunks)
	for chunk := range sums {
		sums[chunk] = binary.LittleEndian.Uint32(content[presenceHeader+chunk*presenceEntry:])
	}
	return &presenceMap{file}, sums, nil
}

// lockShared opens or creates a map, and keeps [Unopened] from it. Where locks fail, its own does too.
func lockShared(path string) (*os.File, error) {
	for {
		file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
		if err != nil {
			return nil, err
		}
		var stat unix.Stat_t
		if fd := int(file.Fd()); unix.Flock(fd, unix.LOCK_SH) != nil || unix.Fstat(fd, &stat) != nil || stat.Nlink > 0 {
			return file, nil
		}
		_ = file.Close() // It was evicted while this waited.
	}
}

func (m *presenceMap) record(chunk int, sum uint32) error {
	if m == nil {
		return nil
	}
	var entry [presenceEntry]byte
	binary.LittleEndian.PutUint32(entry[:], sum)
	_, err := m.file.WriteAt(entry[:], int64(presenceHeader+chunk*presenceEntry))
	return err
}

func (m *presenceMap) clear(run span) error {
	_, err := m.file.WriteAt(make([]byte, (run.end-run.start)*presenceEntry), int64(presenceHeader+run.start*presenceEntry))
	return err
}

func (m *presenceMap) close() error {
	if m == nil {
		return nil
	}
	return m.file.Close()
}
