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

// ownerID returns the number of a user or a group on this system, or "".
func ownerID(kind tag, name string) string {
	if kind == tagUserMap {
		if u, err := user.Lookup(name); err == nil {
			return u.Uid
		}
	} else if g, err := user.LookupGroup(name); err == nil {
		return g.Gid
	}
	return ""
}

// ownerName is the inverse of ownerID. It returns the number of one that has no name.
func ownerName(kind tag, id uint32) string {
	number := fmt.Sprint(id)
	if kind == tagUserMap {
		if u, err := user.LookupId(number); err == nil {
			return u.Username
		}
	} else if g, err := user.LookupGroupId(number); err == nil {
		return g.Name
	}
	return number
}

// owners maps a list's user or group ids to this system's.
type owners struct {
	ids     map[uint64]uint64
	records int
}

func (o *owners) add(rec *record, hasReal bool) error {
	if o.records++; o.records > maxOwners {
		return fmt.Errorf("more than %d users or groups, at %q", maxOwners, rec.name)
	}
	id, err := strconv.ParseUint(ownerID(rec.tag, rec.name), 10, 32)
	if err != nil {
		if id = nobody; hasReal {
			id = rec.realID
		}
	}
	o.ids[rec.id] = id
	return nil
}

// local takes an id that has no map record for a plain number.
func (o *owners) local(id uint64) uint32 {
	if local, ok := o.ids[id]; ok {
		id = local
	}
	if id >= math.MaxUint32 {
		return nobody
	}
	return uint32(id)
}
