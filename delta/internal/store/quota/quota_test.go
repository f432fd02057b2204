package quota

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

const fileSize = Min / 8

// shelf is a holder of numbered files, each last used at its number. A pin is a number as one byte.
type shelf struct {
	t        *testing.T
	dir      string
	lazy     bool
	pinned   []string
	updating bool
	*Quota
}

func newShelf(t *testing.T) *shelf {
	s := &shelf{t: t, dir: t.TempDir(), lazy: true}
	s.Quota = New(Config{
		Dir: s.dir, Size: Min,
		Versions: func() int { return 3 }, Evicts: func() bool { return s.lazy },
		Pinned: func() ([]string, bool) { return slices.Clone(s.pinned), s.updating },
	})
	s.Add(s)
	return s
}

func (s *shelf) numbers() (numbers []int) {
	entries, _ := os.ReadDir(s.dir)
	for _, entry := range entries {
		if number, err := strconv.Atoi(entry.Name()); err == nil {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	return numbers
}

func (s *shelf) Victims(pins Pins) (victims []Victim) {
	spared := slices.Concat(slices.Collect(maps.Values(pins))...)
	for _, number := range slices.Backward(s.numbers()) {
		if slices.Contains(spared, byte(number)) {
			continue
		}
		path := filepath.Join(s.dir, strconv.Itoa(number))
		victims = append(victims, Victim{LastUse: int64(number), Bytes: fileSize, Evict: func() error { return os.Remove(path) }})
	}
	return victims
}

func (s *shelf) put(name string) error {
	return s.Write(s.t.Context(), fileSize, func() error { return os.WriteFile(filepath.Join(s.dir, name), make([]byte, fileSize), 0o600) })
}

func TestOldestGoesFirstAndForeignFilesCount(t *testing.T) {
	s := newShelf(t)
	testenv.WriteFile(t, filepath.Join(s.dir, "state"), make([]byte, 2*fileSize+blockSize))
	for number := range 20 {
		testenv.Check(t, s.put(strconv.Itoa(number)))
		if used := Usage(s.dir); used > Min {
			t.Fatalf("%d bytes are used", used)
		}
	}
	if left := s.numbers(); len(left) < 4 || left[0] != 20-len(left) {
		t.Errorf("%v are left", left)
	}
}

func TestFullDiskEvictsUntilNothingIsLeft(t *testing.T) {
	s := newShelf(t)
	for number := range 4 {
		testenv.Check(t, s.put(strconv.Itoa(number)))
	}
	for _, room := range []int{2, -1} {
		err := s.Write(t.Context(), 1, func() error {
			if len(s.numbers()) > room {
				return syscall.ENOSPC
			}
			return nil
		})
		if len(s.numbers()) != max(room, 0) || errors.Is(err, syscall.ENOSPC) != (room < 0) {
			t.Errorf("with room for %d, %v are left: %v", room, s.numbers(), err)
		}
	}
}

func TestWhatCannotFitIsRefusedWithNothingEvicted(t *testing.T) {
	s := newShelf(t)
	testenv.Check(t, s.put("0"))
	for what, err := range map[string]error{
		"reserving": s.Reserve(t.Context(), Min+1), "keeping": s.CheckRoom(t.Context(), Min*7/8), "an image": s.CheckImage(Min / 3),
	} {
		if err == nil || len(s.numbers()) != 1 {
			t.Errorf("%s: %v, and %v are left", what, err, s.numbers())
		}
	}
	testenv.Check(t, errors.Join(s.CheckRoom(t.Context(), Min/2), s.CheckImage(Min/4)))
}

func TestEagerCacheFailsRatherThanEvicts(t *testing.T) {
	s := newShelf(t)
	s.lazy = false
	written := 0
	for written < 9 && s.put(strconv.Itoa(written)) == nil {
		written++
	}
	if written == 9 || len(s.numbers()) != written {
		t.Errorf("%d were written, and %v are left", written, s.numbers())
	}
}

// prefetch pins and writes some files for a new generation, which becomes the most important.
func (s *shelf) prefetch(numbers ...byte) error {
	dir := s.t.TempDir()
	s.pinned = slices.Insert(s.pinned, 0, dir)
	err := s.Pin(s.t.Context(), dir, func([]byte) ([]byte, int64) { return numbers, int64(len(numbers)) * fileSize })
	for i := 0; err == nil && i < len(numbers); i++ {
		err = s.put(strconv.Itoa(int(numbers[i])))
	}
	return err
}

// readAndExpect fills the cache, and checks which of the files below 100 are left.
func (s *shelf) readAndExpect(want ...int) {
	s.t.Helper()
	for number := 100; number < 110; number++ {
		testenv.Check(s.t, s.put(strconv.Itoa(number)))
	}
	if got := slices.DeleteFunc(s.numbers(), func(number int) bool { return number >= 100 }); !slices.Equal(got, want) {
		s.t.Errorf("%v are left, want %v", got, want)
	}
}

func TestPinsOfOlderVersionsHoldWhileReadersHaveRoom(t *testing.T) {
	s := newShelf(t)
	testenv.Check(t, errors.Join(s.prefetch(1, 2), s.prefetch(3, 4)))
	s.readAndExpect(1, 2, 3, 4)
	testenv.Check(t, s.prefetch(5, 6, 7))
	s.readAndExpect(3, 4, 5, 6, 7)
	s.pinned = s.pinned[:1]
	s.readAndExpect(5, 6, 7)
}

func TestCurrentVersionGivesWayOnlyToANextThatFitsAlone(t *testing.T) {
	s := newShelf(t)
	testenv.Check(t, s.prefetch(1, 2, 3))
	s.updating = true
	tooMany := func() error { return s.prefetch(11, 12, 13, 14, 15, 16, 17) }
	if err := s.RetryAfterEvicting(t.Context(), tooMany); err == nil || len(s.pinned) != 2 {
		t.Errorf("after %d tries: %v", len(s.pinned)-1, err)
	}
	s.pinned = s.pinned[1:]
	testenv.Check(t, s.prefetch(4, 5, 6))
	s.readAndExpect(1, 2, 3, 4, 5, 6)
	testenv.Check(t, s.prefetch(7, 8, 9, 10, 11))
	s.readAndExpect(6, 7, 8, 9, 10, 11) // No more gives way than must.
}
