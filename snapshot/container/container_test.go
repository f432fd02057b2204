package container

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/diskimage"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

// made returns the file that a tool writes to OUT, from a TREE whose file "word" holds the word.
func made(t testing.TB, word, command string) []byte {
	tree, out := t.TempDir(), filepath.Join(t.TempDir(), "out")
	testenv.WriteFile(t, filepath.Join(tree, "word"), []byte(word))
	args := strings.Fields(strings.NewReplacer("TREE", tree, "OUT", out).Replace(command))
	testenv.Run(t, args[0], args[1:]...)
	return testenv.ReadFile(t, out)
}

func squash(t testing.TB, word string) diskimage.Partition {
	return diskimage.Partition{Name: word, Content: made(t, word, "mksquashfs TREE OUT -noF -mem 64M")}
}

func ext4(t testing.TB) diskimage.Partition {
	return diskimage.Partition{Name: "data", Content: made(t, "", "mkfs.ext4 -q OUT 256k")}
}

func TestSquashFSIsFoundInsideOtherFiles(t *testing.T) {
	one, two := squash(t, "one"), squash(t, "two")
	both := diskimage.Partitioned(t, "gpt", two, one)
	firstTableLost := diskimage.Partitioned(t, "gpt", one)
	firstTableLost[2*smallSector]++
	for name, c := range map[string]struct {
		file   []byte
		choice Choice
	}{
		"bare":       {file: one.Content},
		"AppImage":   {file: diskimage.AppImage(t, one.Content)},
		"GPT":        {file: diskimage.Partitioned(t, "gpt", ext4(t), one)},
		"backup GPT": {file: firstTableLost},
		"MBR":        {file: diskimage.Partitioned(t, "dos", ext4(t), one)},
		"by number":  {both, Choice{Partition: "2"}},
		"by name":    {both, Choice{Partition: "one"}},
		"at offset":  {slices.Concat(two.Content, []byte("odd"), one.Content), Choice{Offset: int64(len(two.Content)) + 3}},
	} {
		t.Run(name, func(t *testing.T) {
			tree, err := Open(bytes.NewReader(c.file), int64(len(c.file)), c.choice)
			testenv.Check(t, err)
			node, err := snapshot.Resolve(tree, "word")
			testenv.Check(t, err)
			word := make([]byte, 3)
			if _, err := tree.ReadAt(node, word, 0); string(word) != "one" {
				t.Errorf("read %q, %v", word, err)
			}
			extents, err := tree.Extents(node)
			if err != nil || string(c.file[extents[0].Offset:][:extents[0].Length]) != "one" {
				t.Errorf("the file is said to lie at %v, %v", extents, err)
			}
		})
	}
}

// withEntries makes the GPT header at an offset claim that many entries.
func withEntries(disk []byte, header int, count uint32) []byte {
	disk = slices.Clone(disk)
	binary.LittleEndian.PutUint32(disk[header+gptEntryCount:], count)
	clear(disk[header+16:][:4])
	binary.LittleEndian.PutUint32(disk[header+16:], crc32.ChecksumIEEE(disk[header:][:92]))
	return disk
}

func TestWhatCannotBeMountedIsNamed(t *testing.T) {
	one := squash(t, "one")
	both := diskimage.Partitioned(t, "gpt", one, squash(t, "two"), ext4(t))
	var packed bytes.Buffer
	testenv.Check(t, gzip.NewWriter(&packed).Close())
	hugeBackup := withEntries(both, len(both)-smallSector, 1<<31)
	hugeBackup[2*smallSector]++
	for _, c := range []struct {
		file   []byte
		choice Choice
		kind   error
		cause  string
	}{
		{ext4(t).Content, Choice{}, ErrUnsupported, "an ext4 filesystem"},
		{made(t, "", "mkfs.erofs OUT TREE"), Choice{}, ErrUnsupported, "an EROFS filesystem"},
		{made(t, "", "mkudffs --new-file OUT 2000"), Choice{}, ErrUnsupported, "a UDF filesystem"},
		{packed.Bytes(), Choice{}, ErrUnsupported, "compressed whole with gzip"},
		{diskimage.AppImage(t, nil), Choice{}, ErrUnsupported, "no filesystem behind it"},
		{diskimage.AppImage(t, []byte("DWARFS")), Choice{}, ErrUnsupported, "a DwarFS filesystem"},
		{diskimage.Partitioned(t, "dos", ext4(t)), Choice{}, ErrUnsupported, "partition 1 holds an ext4 filesystem"},
		{both, Choice{}, ErrChoice, `partition 2 ("two") holds a SquashFS, so choose`},
		{both, Choice{Partition: "4"}, ErrChoice, `no partition "4"`},
		{both, Choice{Partition: "data"}, ErrChoice, "holds no SquashFS"},
		{one.Content, Choice{Partition: "1"}, ErrChoice, "no partitions"},
		{one.Content, Choice{Offset: 1}, ErrChoice, "at offset 1"},
		{one.Content, Choice{Offset: 1 << 40}, ErrChoice, "outside"},
		{withEntries(both, smallSector, 1<<31), Choice{}, nil, "limit of 1024 entries"},
		{hugeBackup, Choice{}, nil, "GPT is damaged"},
		{[]byte("text"), Choice{}, squashfs.ErrNotSquashFS, "nor an ISO 9660 one"},
	} {
		_, err := Find(bytes.NewReader(c.file), int64(len(c.file)), c.choice)
		if err == nil || c.kind != nil && !errors.Is(err, c.kind) || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("got %v, want %q", err, c.cause)
		}
	}
}

type broken struct{}

func (broken) ReadAt([]byte, int64) (int, error) { return 0, io.ErrClosedPipe }

func TestFailedReadIsNotTakenForAnotherKindOfFile(t *testing.T) {
	if _, err := Find(broken{}, 1<<20, Choice{}); !errors.Is(err, io.ErrClosedPipe) {
		t.Error(err)
	}
}

func FuzzFind(f *testing.F) {
	one := squash(f, "one")
	f.Add(diskimage.AppImage(f, one.Content), "")
	f.Add(diskimage.Partitioned(f, "gpt", one)[:tableRoom], "one")
	f.Add(diskimage.Partitioned(f, "dos", one)[:smallSector], "1")
	f.Fuzz(func(t *testing.T, file []byte, partition string) {
		size := int64(len(file))
		location, err := Find(bytes.NewReader(file), size, Choice{Partition: partition})
		for _, extent := range append(location.Gaps, location.Range) {
			if err == nil && (extent.Offset < 0 || extent.Length < 0 || extent.Length > size-extent.Offset) {
				t.Errorf("%+v lies outside %d bytes", location, size)
			}
		}
	})
}
