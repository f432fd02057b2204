package delta

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/abspath"
)

// identity tells one source from another. All that a server could choose a tree by counts,
// since the cache is needed before any server is asked.
type identity struct {
	// addresses are those of the source, and then of its mirrors.
	addresses []cache.Address
	// labels are the same without credentials or a query.
	labels []string
	// plain says that the labels leave nothing out.
	plain bool
}

// tokenName matches the parameters that grant access, as signed URLs have them.
var tokenName = regexp.MustCompile(`(?i)token|sig|key|auth|secret|pass|expir|policy|credential|^x-(amz|goog|oss)-|^s[etpvr]$`)

func identify(opts Options) identity {
	secrets := opts.Fetch.Credentials
	// An offset or a partition is applied to what is cached, so it makes no other source.
	selector := Options{Match: opts.Match, Ref: opts.Ref}.Selector()
	id := identity{plain: selector == "" && secrets == fetch.Credentials{}}
	for _, location := range slices.Concat([]string{opts.Alias, opts.Source}, opts.Mirrors) {
		if location == "" {
			continue
		}
		label, user, query := labelOf(location), "", url.Values{}
		if u, err := url.Parse(strings.TrimSpace(location)); err == nil && strings.Contains(label, "://") {
			user, query = u.User.Username(), parametersOf(u.RawQuery)
		}
		exact := hashOf(label, user, selector, query.Encode(), secrets.CertFile, secrets.PasswordFile, secrets.TokenFile)
		id.plain = id.plain && user == "" && len(query) == 0
		maps.DeleteFunc(query, func(name string, _ []string) bool { return tokenName.MatchString(name) })
		id.addresses = append(id.addresses, cache.Address{Exact: exact, Place: hashOf(label, user, selector, query.Encode())})
		id.labels = append(id.labels, label)
	}
	return id
}

// Selector sums up the options that take different trees from one URL. It is empty if none is set.
func (o Options) Selector() string {
	var choices []string
	for _, option := range [][2]string{{"match", o.Match}, {"ref", o.Ref}, {"offset", fmt.Sprint(o.Offset)}, {"partition", o.Partition}} {
		if option[1] != "" && option != [2]string{"offset", "0"} {
			choices = append(choices, option[0]+"="+option[1])
		}
	}
	return strings.Join(choices, "\x00")
}

// parametersOf splits a query. Unlike url.ParseQuery, it drops nothing that is malformed.
func parametersOf(query string) url.Values {
	values := url.Values{}
	for parameter := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' || r == ';' }) {
		name, value, _ := strings.Cut(parameter, "=")
		values.Add(name, value)
	}
	return values
}

// labelOf is the same for all spellings of a location.
func labelOf(location string) string {
	location = index.Directory(location, indexFiles())
	u, err := url.Parse(strings.TrimSpace(location))
	switch {
	case err == nil && u.Scheme == "file":
		location = u.Path
	case err == nil && u.Host != "":
		host := strings.TrimSuffix(strings.ToLower(u.Host), map[string]string{"http": ":80", "https": ":443"}[u.Scheme])
		return u.Scheme + "://" + host + strings.TrimRight(u.EscapedPath(), "/")
	}
	if path, err := abspath.Of(location); err == nil && fetch.IsPath(location) {
		location = path
	}
	return fetch.Redact(strings.TrimRight(location, "/"))
}

func hashOf(fields ...string) string {
	return fmt.Sprintf("%.16x", sha256.Sum256(fmt.Appendf(nil, "%q", fields)))
}

// Provenance says whose content a cache holds.
type Provenance int

// The values of [Provenance].
const (
	// OwnSource is an empty cache, or one that this source or a declared mirror has filled.
	OwnSource Provenance = iota
	// LikelySource is one that was filled from this URL, by a release that recorded no user
	// or query. It is served, but should be synced first.
	LikelySource
	// OtherSource is one that serves nothing until it has been synced.
	OtherSource
)

func (id identity) provenance(state cache.State) Provenance {
	switch {
	case id.shares(state, func(a cache.Address) string { return a.Exact }), len(state.Generations) == 0:
		return OwnSource
	case len(state.Addresses) > 0 || !id.sharesLabel(state):
		return OtherSource
	case id.plain:
		return OwnSource
	}
	return LikelySource
}

// shares reports whether the source is one of the state's addresses, or the other way
// round. Two sources are not one because they have a mirror in common.
func (id identity) shares(state cache.State, part func(cache.Address) string) bool {
	leads := func(a, b []cache.Address) bool {
		return len(a) > 0 && slices.ContainsFunc(b, func(other cache.Address) bool { return part(other) == part(a[0]) })
	}
	return leads(id.addresses, state.Addresses) || leads(state.Addresses, id.addresses)
}

// SameSource reports whether other names o's source or one of its mirrors, or the other way round.
func (o Options) SameSource(other Options) bool {
	return identify(o).shares(cache.State{Addresses: identify(other).addresses}, func(a cache.Address) string { return a.Exact })
}

func (id identity) sharesLabel(state cache.State) bool {
	return slices.Contains(id.labels, labelOf(state.Source))
}

// onlyTokenDiffers reports whether the state's source is this one with other credentials, as
// far as the state can tell.
func (id identity) onlyTokenDiffers(state cache.State) bool {
	return id.shares(state, func(a cache.Address) string { return a.Place }) || len(state.Addresses) == 0 && id.sharesLabel(state)
}

var errOtherSource = errors.New("it came from another source")

// checkSource says why the cache serves nothing until it has been synced.
func (s *Syncer) checkSource(state cache.State) error {
	switch {
	case s.identity.provenance(state) != OtherSource:
		return nil
	case s.identity.sharesLabel(state):
		return fmt.Errorf("%w, %s with another user, query, credentials, --match or --ref", errOtherSource, state.Source)
	}
	return fmt.Errorf("%w, %s", errOtherSource, state.Source)
}

// noteSource records in state that it is this source's.
func (s *Syncer) noteSource(state *cache.State) {
	state.Source, state.Addresses, state.Selector = s.origin.Label, s.identity.addresses, s.opts.Selector()
	state.Keyring = cmp.Or(s.keys.Path(), state.Keyring)
}

// isOtherRepository reports whether the indexes that another source's cache has followed
// say nothing of head, which is nil while it is unknown.
func (u *update) isOtherRepository(state cache.State, head *format.Head) bool {
	current, ok := state.Find(state.Current)
	renamed := ok && head != nil && head.Name != current.Name
	foreignKey := state.Newest.Signer != "" && u.keys.VouchFor(state.Newest.Signer) != nil
	chosenAnew := len(state.Addresses) > 0 && state.Selector != u.opts.Selector()
	return chosenAnew || !u.identity.sharesLabel(state) && (renamed || foreignKey)
}

// isRelated reports whether an offer is of the repository that another source put in the cache.
func (u *update) isRelated(state cache.State, o index.Offer) bool {
	return u.identity.onlyTokenDiffers(state) || slices.ContainsFunc(state.Generations, o.Has)
}

// dropUnoffered removes from another source's state what is not known to be this one's
// too, so that neither a rollback nor a version's name leads to the other's tree.
func (u *update) dropUnoffered(state *cache.State, before cache.State, o index.Offer) {
	current, _ := state.Find(state.Current)
	related, retained := u.isRelated(before, o), slices.Collect(maps.Values(before.References))
	for _, gen := range before.Generations {
		switch {
		case gen.Key == current.Key:
		case gen.Version == current.Version && gen.ID == current.ID && related:
			state.Replace(gen.Key, current.Key) // It was built again, since its ID is no hash.
		case !u.identity.onlyTokenDiffers(before) && !o.Has(gen) && (!related || !slices.Contains(retained, gen.Key)):
			state.Drop(gen.Key)
		}
	}
}

// NoteMountPoints records where the current version is mounted, so that [Cached.MountPoints]
// leads to the cache when a mount's source has changed. A pinned cache forgets none.
func (s *Syncer) NoteMountPoints(dirs ...string) error {
	state := s.cache.State()
	if state.Pinned {
		dirs = slices.Concat(dirs, state.MountPoints)
	}
	if dirs = slices.Compact(slices.Sorted(slices.Values(dirs))); slices.Equal(dirs, state.MountPoints) {
		return nil
	}
	return s.cache.Update(func(state *cache.State) { state.MountPoints = dirs })
}
