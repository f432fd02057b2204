package depot

import (
	"errors"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
)

// minPlain is the least average size of objects that are worth storing outside a bundle.
const minPlain = 32 << 10

// PutFrame stores the objects of a frame, given also as it is compressed, unless all are here.
// Large ones that did not shrink are stored plain, so that a part of one can be read alone.
func (d *Depot) PutFrame(stored []byte, f *object.HashedFrame) error {
	keys := make([]packs.Key, f.Len())
	for i, hash := range f.Sums {
		keys[i] = packs.Key(hash)
	}
	if !slices.ContainsFunc(keys, func(k packs.Key) bool { return !d.Store.Has(k) }) {
		return nil
	}
	if len(stored) < f.Size() || f.Size() < f.Len()*minPlain {
		return d.Store.PutBundle(stored, keys)
	}
	for i, key := range keys {
		if d.Store.Has(key) {
			continue
		}
		if err := d.Store.PutPlain(key, f.Object(i)); err != nil {
			return err
		}
	}
	return nil
}

// Intake compresses the objects that a client makes itself. It is not safe for concurrent use.
type Intake struct {
	depot  *Depot
	frames [object.Kinds]object.HashedFrame
	stored []byte
}

// NewIntake returns an empty one.
func (d *Depot) NewIntake() *Intake { return &Intake{depot: d} }

// AddAs takes a copy of an object, to be stored under a key that the caller vouches for.
func (in *Intake) AddAs(kind object.Kind, key object.Hash, data []byte) error {
	f := &in.frames[kind]
	if !f.Fits(kind, len(data)) {
		if err := in.flush(kind); err != nil {
			return err
		}
	}
	f.Add(data)
	f.Sums = append(f.Sums, key)
	return nil
}

// Flush makes the objects readable.
func (in *Intake) Flush() error { return errors.Join(in.flush(object.Leaf), in.flush(object.Node)) }

func (in *Intake) flush(kind object.Kind) (err error) {
	f := &in.frames[kind]
	if f.Len() == 0 {
		return nil
	}
	var done bool
	if in.stored, done = f.AppendIncompressible(in.stored[:0]); !done {
		in.stored, err = f.AppendCompressed(in.stored, localLevel)
	}
	if err == nil {
		err = in.depot.PutFrame(in.stored, f)
	}
	f.Reset()
	f.Sums = f.Sums[:0]
	return err
}
