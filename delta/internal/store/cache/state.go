package cache

import (
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"slices"
	"time"
)

// The versions of the cache's layout. A state has the lowest that can hold it, so that a
// binary which would remove referenced generations refuses only a cache that has some.
const (
	formatPlain      = 1
	formatReferences = 2
)

// Key names a generation's directory.
type Key string

// KeyOf returns the key of the release that a format identifies by id.
func KeyOf(format, version, id string) Key {
	sum := sha256.Sum256([]byte(format + "\x00" + version + "\x00" + id))
	return Key(hex.EncodeToString(sum[:12]))
}

func (k Key) valid() bool {
	raw, err := hex.DecodeString(string(k))
	return err == nil && len(raw) == 12
}

// Generation is one version of a repository, as stored here.
type Generation struct {
	Key    Key    `json:"key"`
	Format string `json:"format"`
	// Name is the repository's.
	Name    string `json:"name"`
	Version string `json:"version"`
	// ID is the format's identity of the content, usually a hash from the index.
	ID string `json:"id"`
	// PromotedID, if set, is shown and named in place of ID.
	PromotedID string `json:"promoted_id,omitempty"`
	// Variant tells apart twins of one version, such as "xz" and "lzo".
	Variant     string `json:"variant,omitempty"`
	Description string `json:"description,omitempty"`
	// File is the last element of the source when that names a file, not a directory.
	File string `json:"file,omitempty"`
	// Signer is empty when no signature was checked.
	Signer string `json:"signer,omitempty"`
	// Published is zero when the mirror does not say.
	Published time.Time `json:"published,omitzero"`
	Fetched   time.Time `json:"fetched"`
	Complete  bool      `json:"complete"`
	// Epoch is the state's when the generation was built.
	Epoch int `json:"epoch,omitempty"`
	// Extra marks one that stays only for a reference. It is not counted among those
	// kept, and is no step of a rollback.
	Extra bool `json:"extra,omitempty"`
}

// Date returns when g was published, or failing that when it was fetched.
func (g Generation) Date() time.Time {
	if g.Published.IsZero() {
		return g.Fetched
	}
	return g.Published
}

// IDIsHash reports whether the ID names the content, rather than repeating the version.
func (g Generation) IDIsHash() bool { return g.ID != g.Version }

// Stamp orders the indexes of one repository.
type Stamp struct {
	// Signer is empty when no signature was checked.
	Signer string `json:"signer,omitempty"`
	// Time is that of the signature, or else what the index says of itself, or zero.
	Time time.Time `json:"time,omitzero"`
	// Serial orders indexes of the same second; zero when the index has none.
	Serial int64 `json:"serial,omitempty"`
	// Counted marks a serial that counts publications, and so owes nothing to a clock.
	Counted bool `json:"counted,omitempty"`
	// Expires is when the publisher wants the index refused, or zero for never.
	Expires time.Time `json:"expires,omitzero"`
}

// Misdating records an index that was dated in the future when it was followed.
type Misdating struct {
	Seen  time.Time `json:"seen"`
	Dated time.Time `json:"dated"`
}

// Update records how a generation arrived.
type Update struct {
	Route   string `json:"route"`
	Fetched int64  `json:"fetched"`
	Reused  int64  `json:"reused"`
}

// Address is a source or a mirror, as hashes, since a URL may hold secrets.
type Address struct {
	Exact string `json:"exact"`
	// Place leaves out what only grants access.
	Place string `json:"place"`
}

// History is what a cache remembers of the indexes that it has followed.
type History struct {
	// Newest is the stamp of the latest one.
	Newest   Stamp     `json:"newest,omitzero"`
	Misdated Misdating `json:"misdated,omitzero"`
	// Epoch counts the times that the mirror's history was given up, or the source changed.
	Epoch int `json:"epoch,omitempty"`
	// Followed lists the versions that they have named as current, oldest first.
	Followed []string `json:"followed,omitempty"`
}

// State is everything that a cache remembers. Writing it is the commit.
type State struct {
	FormatVersion int `json:"cache_format"`
	// Source has no credentials.
	Source string `json:"source"`
	// Addresses are those of the source and its mirrors. A state may lack them.
	Addresses []Address `json:"addresses,omitempty"`
	// Selector says what was chosen from the source.
	Selector string `json:"selector,omitempty"`
	// MountPoints are where the current generation was last mounted.
	MountPoints []string `json:"mount_points,omitempty"`
	// Mirror, which has no credentials, is the one that served the last index.
	Mirror string `json:"mirror,omitempty"`
	// Keyring is the file whose keys last accepted an index.
	Keyring string `json:"keyring,omitempty"`
	// Generations are oldest first.
	Generations []Generation `json:"generations"`
	Current     Key          `json:"current,omitempty"`
	Pinned      bool         `json:"pinned,omitempty"`
	// References keep generations, each under a name.
	References map[string]Key `json:"references,omitempty"`
	History
	Checked    time.Time `json:"checked,omitzero"`
	LastUpdate Update    `json:"last_update,omitzero"`
}

// Find returns the generation with the given key.
func (s State) Find(key Key) (Generation, bool) {
	for _, gen := range s.Generations {
		if gen.Key == key {
			return gen, true
		}
	}
	return Generation{}, false
}

// Put replaces the generation of gen's key, or adds gen as the newest.
func (s *State) Put(gen Generation) {
	if i := slices.IndexFunc(s.Generations, func(g Generation) bool { return g.Key == gen.Key }); i >= 0 {
		s.Generations[i] = gen
		return
	}
	s.Generations = append(s.Generations, gen)
}

// Insert is Put, but places a new generation among the others by its date.
func (s *State) Insert(gen Generation) {
	later := slices.IndexFunc(s.Generations, func(g Generation) bool { return g.Date().After(gen.Date()) })
	if _, listed := s.Find(gen.Key); listed || later < 0 {
		s.Put(gen)
	} else {
		s.Generations = slices.Insert(s.Generations, later, gen)
	}
}

// ByPreference returns the current generation, and then the others from the newest on.
func (s State) ByPreference() []Generation {
	s = s.clone()
	s.MakeCurrentNewest()
	slices.Reverse(s.Generations)
	return s.Generations
}

// MakeCurrentNewest moves the current generation behind all others.
func (s *State) MakeCurrentNewest() {
	if gen, ok := s.Find(s.Current); ok {
		s.Generations = append(slices.DeleteFunc(s.Generations, func(g Generation) bool { return g.Key == gen.Key }), gen)
	}
}

// Trim retires the oldest generations but the current one, until keep are left.
func (s *State) Trim(keep int) {
	for _, gen := range s.ByPreference() {
		if !gen.Extra {
			keep--
		}
		if gen.Extra || keep < 0 {
			s.Retire(gen.Key)
		}
	}
}

// Retire drops a generation, unless a reference keeps it.
func (s *State) Retire(key Key) {
	gen, listed := s.Find(key)
	if gen.Extra = true; listed && slices.Contains(slices.Collect(maps.Values(s.References)), key) {
		s.Put(gen)
	} else {
		s.Drop(key)
	}
}

// Refer points a name to a listed generation, or with the empty key removes the name.
func (s *State) Refer(name string, key Key) {
	before, _ := s.Find(s.References[name])
	if delete(s.References, name); key != "" {
		s.References[name] = key
	}
	if before.Extra {
		s.Retire(before.Key)
	}
}

// Replace drops a generation, if it is listed, and hands its references to another.
func (s *State) Replace(old, by Key) {
	for name, key := range s.References {
		if key == old {
			s.References[name] = by
		}
	}
	if _, listed := s.Find(old); listed {
		s.Drop(old)
	}
}

// Drop forgets the generation with the given key, and the references to it.
func (s *State) Drop(key Key) {
	s.Generations = slices.DeleteFunc(s.Generations, func(g Generation) bool { return g.Key == key })
	maps.DeleteFunc(s.References, func(_ string, k Key) bool { return k == key })
	if s.Current == key {
		s.Current, s.Pinned = "", false
	}
}

// ForgetHistory forgets which indexes were followed, so that any other is new.
func (s *State) ForgetHistory() { s.History = History{Epoch: s.Epoch + 1} }

func (s State) clone() State {
	s.Generations = slices.Clone(s.Generations)
	s.Followed = slices.Clone(s.Followed)
	s.References = maps.Collect(maps.All(s.References))
	return s
}
