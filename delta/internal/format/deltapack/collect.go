package deltapack

import (
	"context"
	"errors"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/base/bounded"
)

const (
	accountName    = "deltapack.tops"
	accountMagic   = "deltapack tops 1\n"
	maxAccountSize = 1 << 20
	// unknownGarbage is enough to have any store look for it.
	unknownGarbage = math.MaxInt64 / 2
)

// account lets a process tell how much garbage the store may hold without walking whole
// trees. It is safe to lose: the next collection is then a full one.
type account struct {
	// garbage bounds the bytes that only versions which have gone were using.
	garbage int64
	// tops are the versions that objects were fetched for, and that have not been counted as gone.
	tops []object.Ref
}

func (d *depot) readAccount() (a account, err error) {
	data, err := bounded.ReadFile(filepath.Join(d.dir, accountName), maxAccountSize)
	if err == nil {
		fields := object.Unseal(accountMagic, data)
		a.garbage = fields.Int(unknownGarbage)
		for range fields.Count(maxAccountSize) {
			a.tops = append(a.tops, fields.Ref())
		}
		err = fields.End("account")
	}
	if err != nil {
		return account{garbage: unknownGarbage}, err
	}
	return a, nil
}

func (d *depot) writeAccount(a account) error {
	b := object.AppendNumbers(nil, uint64(min(a.garbage, unknownGarbage)), uint64(len(a.tops)))
	for _, top := range a.tops {
		b = top.Append(b)
	}
	return os.WriteFile(filepath.Join(d.dir, accountName), object.Seal(accountMagic, b), privateFile)
}

// noteTop records that objects of a version are about to be stored. With first, the
// cache has no other generation, so that a missing account is no loss.
func (d *depot) noteTop(top object.Ref, first bool) error {
	d.noting.Lock()
	defer d.noting.Unlock()
	a, err := d.readAccount()
	if first && errors.Is(err, fs.ErrNotExist) {
		a = account{}
	}
	if slices.Contains(a.tops, top) {
		return nil
	}
	a.tops = append(a.tops, top)
	return d.writeAccount(a)
}

func topsOf(generationDirs []string) (tops []object.Ref, err error) {
	for _, dir := range generationDirs {
		m, err := readManifest(dir)
		if err != nil {
			return nil, err
		}
		tops = append(tops, m.Top)
	}
	return tops, nil
}

// Dropped implements [treeimage.Tenant].
func (d *depot) Dropped(generationDirs []string) int64 {
	d.noting.Lock()
	defer d.noting.Unlock()
	a, _ := d.readAccount()
	kept, err := topsOf(generationDirs)
	if err != nil {
		return unknownGarbage
	}
	gone := slices.DeleteFunc(a.tops, func(top object.Ref) bool { return slices.Contains(kept, top) })
	if len(gone) == 0 {
		return a.garbage
	}
	err = object.Walk(context.Background(), partial{d}, gone, object.Known{Source: partial{d}, Roots: kept}, func(level []object.Ref) error {
		for _, ref := range level {
			if d.has(ref) {
				a.garbage += int64(ref.Size)
			}
		}
		return nil
	})
	if a.tops = kept; err != nil || d.writeAccount(a) != nil {
		return unknownGarbage
	}
	return a.garbage
}

// Mark implements [treeimage.Tenant].
func (d *depot) Mark(generationDirs []string, keep func(treeimage.Key)) error {
	d.noting.Lock()
	defer d.noting.Unlock()
	tops, err := topsOf(generationDirs)
	if err != nil {
		return err
	}
	err = object.Walk(context.Background(), partial{d}, tops, object.Known{}, func(level []object.Ref) error {
		for _, ref := range level {
			keep(treeimage.Key(ref.Hash))
		}
		return nil
	})
	if err == nil {
		_ = d.writeAccount(account{tops: tops}) // A full disk must not keep its garbage.
	}
	return err
}
