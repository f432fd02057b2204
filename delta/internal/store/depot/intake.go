package depot

import (
	"errors"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
)

// PutFrame stores a compressed frame whose objects have these keys, unless all are here.
func (d *Depot) PutFrame(stored []byte, hashes []object.Hash) error {
	keys, needed := make([]packs.Key, len(hashes)), false
	for i, hash := range hashes {
		keys[i], needed = packs.Key(hash), needed || d.Lacks(object.Ref{Hash: hash})
	}
	if !needed {
		return nil
	}
	return d.Store.PutBundle(stored, keys)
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
	if in.stored, err = f.AppendCompressed(in.stored[:0], localLevel); err == nil {
		err = in.depot.PutFrame(in.stored, f.Sums)
	}
	f.Reset()
	f.Sums = f.Sums[:0]
	return err
}
