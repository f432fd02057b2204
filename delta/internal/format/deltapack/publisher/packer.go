package publisher

import (
	"cmp"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

// packer gives new objects the next addresses, and adds their packs to the layout.
type packer struct {
	*publication
	writers [object.Kinds]*packfile.Writer
	// frozen refuses any object, since the version is published already.
	frozen bool
}

// newPacker returns a packer that must be closed.
func (p *publication) newPacker(frozen bool) *packer {
	out := &packer{publication: p, frozen: frozen}
	for kind := range object.Kinds {
		out.writers[kind] = packfile.NewWriter(kind, func(pack packfile.Pack, data []byte) error {
			shelf := &p.archive.layout[kind]
			shelf.Packs = append(shelf.Packs, pack)
			return p.writePack(pack, data)
		})
	}
	return out
}

func (p *publication) writePack(pack packfile.Pack, data []byte) error {
	if p.packed += pack.Size; !p.latest.Top.IsZero() {
		p.archive.keep(pack, data) // The patch reads it.
	}
	if len(p.offered) == 0 && !p.Owns(p.dir()) { // No index leads the next run there yet.
		p.Hold(p.dir(), "")
		if err := p.Save(p.ctx); err != nil {
			return err
		}
	}
	// The same tree gives the same packs, so those that an interrupted run has left need no second upload.
	name := pack.Name(p.Name)
	if p.present[name] == pack.Size && !slices.Contains(p.offered, name) {
		return nil
	}
	return p.uploads.startThen(name, data, packfile.Recycle)
}

// pack writes objects of one kind that have their addresses, and are in order of those.
func (p *publication) pack(kind object.Kind, refs []object.Ref, source object.Source) (packs []packfile.Pack, err error) {
	w := packfile.NewWriter(kind, func(pack packfile.Pack, data []byte) error {
		packs = append(packs, pack)
		return p.writePack(pack, data)
	})
	defer w.Abandon()
	for _, ref := range refs {
		var failure error
		err := source.View(ref, func(data []byte) { failure = w.Add(ref.Address.Ordinal(), data) })
		if err = cmp.Or(err, failure, p.ctx.Err()); err != nil {
			return nil, err
		}
	}
	err = w.Flush()
	return packs, err
}

// flush makes all that was put readable through the archive.
func (out *packer) flush() error {
	for _, w := range out.writers {
		if err := w.Flush(); err != nil {
			return err
		}
	}
	return out.uploads.wait()
}

func (out *packer) close() {
	for _, w := range out.writers {
		w.Abandon()
	}
}

// sink packs the objects that a stock lacks, and adds them to it.
type sink struct {
	*packer
	held stock
}

// Put implements [object.Sink].
func (s sink) Put(kind object.Kind, data []byte) (object.Ref, error) {
	hash := object.Sum(data)
	if ref, held := s.held.find(kind, hash, len(data)); held {
		return ref, nil
	}
	if s.frozen {
		return object.Ref{}, publish.ErrOtherContent
	}
	shelf := &s.archive.layout[kind]
	shelf.Issued++
	ref := object.Ref{Hash: hash, Address: object.AddressOf(kind, shelf.Issued), Size: int32(len(data))}
	s.held.add(ref, false)
	return ref, s.writers[kind].Add(shelf.Issued, data)
}
