package cache

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"time"
)

// FormatVersion is the version of the cache's layout that this release writes.
const FormatVersion = 1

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

// State is everything that a cache remembers. Writing it is the commit.
type State struct {
	FormatVersion int `json:"cache_format"`
	// Source has no credentials.
	Source string `json:"source"`
	// Mirror, which has none either, is the one that served the last index.
	Mirror string `json:"mirror,omitempty"`
	// Keyring is the file whose keys last accepted an index.
	Keyring string `json:"keyring,omitempty"`
	// Generations are oldest first.
	Generations []Generation `json:"generations"`
	Current     Key          `json:"current,omitempty"`
	Pinned      bool         `json:"pinned,omitempty"`
	// Newest is the stamp of the latest index followed.
	Newest   Stamp     `json:"newest,omitzero"`
	Misdated Misdating `json:"misdated,omitzero"`
	// Epoch counts the times that the mirror's history was given up.
	Epoch int `json:"epoch,omitempty"`
	// Followed lists the versions that indexes have named as current, oldest first.
	Followed   []string  `json:"followed,omitempty"`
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

// MakeCurrentNewest moves the current generation behind all others.
func (s *State) MakeCurrentNewest() {
	if gen, ok := s.Find(s.Current); ok {
		s.Generations = append(slices.DeleteFunc(s.Generations, func(g Generation) bool { return g.Key == gen.Key }), gen)
	}
}

// Drop forgets the generation with the given key.
func (s *State) Drop(key Key) {
	s.Generations = slices.DeleteFunc(s.Generations, func(g Generation) bool { return g.Key == key })
	if s.Current == key {
		s.Current, s.Pinned = "", false
	}
}

// ForgetHistory forgets which indexes were followed, so that any other is new.
func (s *State) ForgetHistory() {
	s.Newest, s.Misdated, s.Followed = Stamp{}, Misdating{}, nil
	s.Epoch++
}

func (s State) clone() State {
	s.Generations = slices.Clone(s.Generations)
	s.Followed = slices.Clone(s.Followed)
	return s
}
