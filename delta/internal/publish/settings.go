package publish

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const defaultKeep = 7

// A mirror notes each option under the name of its flag, and these facts. Clients read the
// first two, which are in force whether they were given or not.
const (
	keepNote      = "keep"
	keepForNote   = "keep-for"
	entriesNote   = "entries"
	bytesNote     = "bytes"
	privateNote   = "private"
	publishedNote = "published"
)

// Settings are the options that every format's mirror remembers. Each stays as the mirror
// has it while it is zero or nil.
type Settings struct {
	// Compression is the format's default at first.
	Compression string
	// Rules choose what is published, and replace all earlier ones.
	Rules []Rule
	// ValidFor, unless it is 0, is how long clients may follow the new index.
	ValidFor *time.Duration
	// Keep is how many versions stay on the mirror, the new one included; at first 7.
	Keep int
	// KeepFor also keeps each version that was current within that time. It is 14 days
	// for a deltapack mirror that was never given this or Keep.
	KeepFor *time.Duration
}

func (j *Job) noteKey(key string) sumfile.NoteKey {
	// An index has one expiry, however many repositories it lists.
	if j.publisher.Traits().Shared && key != "--valid-for" {
		return sumfile.NoteKey{Repository: j.Name, Key: key}
	}
	return sumfile.NoteKey{Key: key}
}

// Remember returns the values of an option: those given, which the mirror remembers once
// the version is published, or for nil those that it has.
func (j *Job) Remember(key string, given []string) []string {
	if given != nil {
		j.notes[j.noteKey(key)] = given
	}
	return j.notes[j.noteKey(key)]
}

// RememberText is [Job.Remember] for one value, which is empty if it is not given.
func (j *Job) RememberText(key, given string) string {
	if given != "" {
		j.Remember(key, []string{given})
	}
	return cmp.Or(j.Remember(key, nil)...)
}

// RememberBool is [Job.Remember] for an option that is off at first.
func (j *Job) RememberBool(key string, given *bool) bool {
	if given != nil {
		j.RememberText(key, strconv.FormatBool(*given))
	}
	return j.RememberText(key, "") == "true"
}

// rememberDuration reports too whether the option was ever given.
func (j *Job) rememberDuration(key string, given *time.Duration) (time.Duration, bool) {
	if given != nil {
		j.RememberText(key, given.String())
	}
	value, err := time.ParseDuration(j.RememberText(key, ""))
	return value, err == nil
}

// settle fills in the request's settings from the mirror, and decides which versions stay.
// published is as in [Repository].
func (j *Job) settle(published []time.Time) {
	j.notes = maps.Clone(j.Index.Notes)
	j.Compression = j.RememberText("--compression", j.Compression)
	j.Rules = decodeRules(j.Remember("--exclude", encodeRules(j.Rules)))
	if validFor, given := j.rememberDuration("--valid-for", j.ValidFor); given {
		j.ValidFor = &validFor
	}
	if j.Keep == 0 && j.RememberText(keepNote, "") == "" && len(published) > defaultKeep {
		j.Keep = len(published) // Whoever left so many, with no note of it, meant to.
	}
	if j.Keep > 0 {
		j.RememberText("--keep", strconv.Itoa(j.Keep))
	}
	keep, _ := strconv.Atoi(j.RememberText("--keep", ""))
	keepFor, given := j.rememberDuration("--keep-for", j.KeepFor)
	if keep < 1 {
		if keep = defaultKeep; !given {
			keepFor = j.publisher.Traits().KeepFor
		}
	}
	j.Keep = keep
	j.RememberText(keepNote, strconv.Itoa(keep))
	j.RememberText(keepForNote, keepFor.String())
	j.retain(published, keepFor)
}

// retain sets Kept. A version was current until the next one was published.
func (j *Job) retain(published []time.Time, keepFor time.Duration) {
	now, noted := time.Now(), j.Remember(publishedNote, nil)
	dated := j.publisher.Traits().Dated
	for i := 1; !dated && i <= len(published); i++ {
		published[len(published)-i] = now
		if i <= len(noted) {
			seconds, _ := strconv.ParseInt(noted[len(noted)-i], 10, 64)
			published[len(published)-i] = time.Unix(seconds, 0)
		}
	}
	if !j.Again {
		published = append(published, now)
	}
	recent := 1
	for keepFor > 0 && recent < len(published) && now.Sub(published[len(published)-recent]) < keepFor {
		recent++
	}
	if j.Kept = max(j.Keep, recent); j.Purge {
		j.Kept = 1
	}
	if leaving := len(published) - j.Kept; leaving > 0 && (!j.Again || j.Purge) && j.Version != "" {
		onMirror := j.Latest(len(published))
		j.report.Expired = slices.Clone(onMirror[:max(len(onMirror)-j.Kept, 0)])
	}
	// Nothing depends on when the oldest version came.
	times := []string{}
	for i := max(len(published)-j.Kept, 0) + 1; !dated && i < len(published); i++ {
		times = append(times, strconv.FormatInt(published[i].Unix(), 10))
	}
	j.Remember(publishedNote, times)
}

func (j *Job) validFor() time.Duration {
	if j.ValidFor == nil {
		return 0
	}
	return *j.ValidFor
}
