package dsync

import (
	"fmt"
	"math"
	"os/user"
	"strconv"
)

const (
	maxOwners = 10_000
	// nobody owns what belongs to a name that neither this system nor the list can number.
	nobody = 65534
)

// owners maps a list's user or group ids to this system's.
type owners struct {
	lookUp  func(name string) (id string)
	ids     map[uint64]uint32
	records int
}

func newOwners(lookUp func(string) string) owners {
	return owners{lookUp: lookUp, ids: map[uint64]uint32{}}
}

func lookUpUser(name string) string {
	if u, err := user.Lookup(name); err == nil {
		return u.Uid
	}
	return ""
}

func lookUpGroup(name string) string {
	if g, err := user.LookupGroup(name); err == nil {
		return g.Gid
	}
	return ""
}

func (o *owners) add(rec *record, hasReal bool) error {
	if o.records++; o.records > maxOwners {
		return fmt.Errorf("more than %d users or groups, at %q", maxOwners, rec.name)
	}
	id, err := strconv.ParseUint(o.lookUp(rec.name), 10, 32)
	if err != nil {
		if id = nobody; hasReal {
			id = rec.realID
		}
	}
	o.ids[rec.id] = numeric(id)
	return nil
}

// local takes an id that has no map record for a plain number.
func (o *owners) local(id uint64) uint32 {
	if local, ok := o.ids[id]; ok {
		return local
	}
	return numeric(id)
}

func numeric(id uint64) uint32 {
	if id >= math.MaxUint32 {
		return nobody
	}
	return uint32(id)
}

// ownerMap gives a publisher's users or groups their list ids.
type ownerMap struct {
	tag tag
	ids map[uint32]uint64
}

// listID writes the map record of an owner at its first use.
func (m *ownerMap) listID(w *writer, realID uint32) uint64 {
	if id, known := m.ids[realID]; known {
		return id
	}
	rec := record{tag: m.tag, id: uint64(len(m.ids)), realID: uint64(realID), name: strconv.FormatUint(uint64(realID), 10)}
	if m.tag == tagUserMap {
		if u, err := user.LookupId(rec.name); err == nil {
			rec.name = u.Username
		}
	} else if g, err := user.LookupGroupId(rec.name); err == nil {
		rec.name = g.Name
	}
	m.ids[realID] = rec.id
	_ = w.write(&rec) // only entries can fail
	return rec.id
}
