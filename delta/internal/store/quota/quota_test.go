package quota

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

const fileSize = Min / 8

// shelf is a holder of numbered files, each last used at its number.
type shelf struct {
	t    *testing.T
	dir  string
	lazy bool
	*Quota
}

func newShelf(t *testing.T) *shelf {
	s := &shelf{t: t, dir: t.TempDir(), lazy: true}
	s.Quota = New(Config{Dir: s.dir, Size: Min, Versions: 3, Current: func() (string, bool) { return "", s.lazy }})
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

func (s *shelf) Victims() (victims []Victim) {
	for _, number := range slices.Backward(s.numbers()) {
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
		"reserving": s.Reserve(t.Context(), Min+1), "keeping": s.CheckKept(t.Context(), Min*7/8), "an image": s.CheckImage(Min / 3),
	} {
		if err == nil || len(s.numbers()) != 1 {
			t.Errorf("%s: %v, and %v are left", what, err, s.numbers())
		}
	}
	testenv.Check(t, errors.Join(s.CheckKept(t.Context(), Min/2), s.CheckImage(Min/4)))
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
