package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// maxNamePart lets a name and two versions fit in one file name.
const maxNamePart = 72

// UsageError is a request that no mirror could make right.
type UsageError struct{ error }

func usage(format string, args ...any) error { return UsageError{fmt.Errorf(format, args...)} }

// checkBeforeLocking refuses what it can without creating the mirror.
func (r Request) checkBeforeLocking(formats []Publisher, wanted string) error {
	switch {
	case r.Keep < 0:
		return usage("--keep must be at least 1")
	case r.ValidFor != nil && *r.ValidFor < 0, r.KeepFor != nil && *r.KeepFor < 0:
		return usage("--valid-for and --keep-for cannot be negative")
	}
	if err := cmp.Or(checkNamePart("--name", r.Name), checkNamePart("--version", r.Version)); err != nil {
		return err
	}
	// A mirror that is not there has no format of its own.
	if wanted != "" || r.isNewDirectory() {
		return r.suits(formats[formatIndex(formats, wanted)], formats)
	}
	return nil
}

func (r Request) isNewDirectory() bool {
	_, err := os.Stat(r.Directory())
	return r.Directory() != "" && errors.Is(err, fs.ErrNotExist)
}

// formatIndex finds the format of that name, or for "" the default one.
func formatIndex[P Publisher](formats []P, name string) int {
	return max(slices.IndexFunc(formats, func(p P) bool { return p.Describe().Name == name || name == "" && p.Traits().Default }), 0)
}

func checkNamePart(flag, value string) error {
	if !utf8.ValidString(value) {
		return usage("%s %q is not UTF-8", flag, value)
	}
	unfit := func(r rune) bool { return r == '/' || r == '\\' || unicode.IsSpace(r) || !unicode.IsPrint(r) }
	if len(value) > maxNamePart || strings.HasPrefix(value, ".") || strings.ContainsFunc(value, unfit) {
		return usage("%s %q becomes part of file names, so it cannot start with a dot, hold a slash or a space, or be over %d bytes",
			flag, value, maxNamePart)
	}
	return nil
}

// suits checks the request against the traits and options of the chosen format.
func (r Request) suits(chosen Publisher, formats []Publisher) error {
	name, traits := chosen.Describe().Name, chosen.Traits()
	var anyStore []string
	for _, other := range formats {
		described := other.Describe()
		if described.OptionsGiven != "" && described.Name != name {
			return usage("%s can be chosen only with --format %s", described.OptionsGiven, described.Name)
		}
		if other.Traits().AnyStore {
			anyStore = append(anyStore, described.Name)
		}
	}
	switch {
	case !traits.IncludeRules && slices.ContainsFunc(r.Rules, func(rule Rule) bool { return !rule.Exclude }):
		return usage("--include is not for the %s format, which takes --exclude '!PATTERN'", name)
	case r.Name == "" && !traits.SelfNamed:
		return usage("--name is needed")
	case r.Version == "" && !traits.SelfNamed:
		return usage("--version is needed")
	case r.Directory() == "" && !traits.AnyStore:
		return usage("the %s format is published to a directory only; %s takes --format %s", name, r.Mirror, strings.Join(anyStore, " or "))
	}
	return nil
}

// check holds the request to the mirror's history, and sets History, Again and the settings.
func (j *Job) check(ctx context.Context, own holding) error {
	if err := cmp.Or(j.suits(own, j.formats), j.checkRoom(own)); err != nil {
		return err
	}
	if err := j.authenticate(ctx, own); err != nil {
		return err
	}
	var published []time.Time
	j.History = j.Index.History[j.Name]
	for _, repository := range own.repositories {
		if repository.Name == "" || repository.Name == j.Name {
			j.hasVersion, published = true, repository.Published
		}
		if repository.Name == "" || repository.Name == j.Name && (len(j.History) == 0 || own.Traits().Dated && len(repository.Versions) > len(j.History)) {
			j.History = repository.Versions
		}
	}
	switch i := slices.Index(j.History, j.Version); {
	case j.Version == "":
	case i < 0:
		j.History = append(slices.Clip(j.History), j.Version)
	case j.History[len(j.History)-1] == j.Version:
		j.Again = true
	default:
		return j.errReused("before " + j.History[len(j.History)-1])
	}
	j.settle(published)
	return nil
}

// checkName catches a mistyped name, which would add a repository that no client follows.
func (j *Job) checkName(all []holding) {
	var names []string
	for _, h := range all {
		for _, repository := range h.repositories {
			if h.Traits().Shared {
				names = append(names, repository.Name)
			}
		}
	}
	if j.publisher.Traits().Shared && len(names) > 0 && !slices.Contains(names, j.Name) {
		j.refuse(NewName, nil, fmt.Sprintf("%s holds %s, but no repository %q", j.Mirror, someOf(names), j.Name), "correct --name")
	}
}

// checkRoom keeps a format that needs a whole mirror from sharing one.
func (j *Job) checkRoom(own holding) error {
	switch traits := own.Traits(); {
	case traits.Shared || traits.SelfNamed:
	case len(own.repositories) == 0 && len(j.Index.Sums) > 0:
		return fmt.Errorf("%s belongs to something other than a %s mirror: use another directory, or move that file", Locate(j.Mirror, sumfile.Name), own.name())
	case len(own.repositories) > 0 && !own.has(j.Name) && !own.has(""):
		return fmt.Errorf("%s holds %q, and a %s mirror has room for one repository", j.Mirror, own.repositories[0].Name, own.name())
	}
	return nil
}

func (j *Job) errReused(how string) error {
	return fmt.Errorf("%s already has version %s, %s; what is already published never changes, so choose a new version", j.Mirror, j.Version, how)
}

func (j *Job) errUnsigning(index string) error {
	return fmt.Errorf("%s is signed, and clients would refuse an unsigned one: give --sign-key", Locate(j.Mirror, index))
}
