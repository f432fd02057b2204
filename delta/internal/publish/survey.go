package publish

import (
	"cmp"
	"context"
	"fmt"
	"slices"
)

// holding is what a mirror has of one format.
type holding struct {
	Publisher
	repositories []Repository
	// unreadable is set when the format could not tell.
	unreadable error
}

func (h holding) name() string { return h.Describe().Name }

func (h holding) has(repository string) bool {
	return slices.ContainsFunc(h.repositories, func(r Repository) bool { return r.Name == repository })
}

// survey asks each format in the order in which clients do.
func (j *Job) survey(ctx context.Context, formats []Publisher) (all []holding) {
	for _, publisher := range formats {
		h := holding{Publisher: publisher}
		if publisher.Traits().AnyStore || j.Directory() != "" {
			h.repositories, h.unreadable = publisher.Survey(ctx, j)
		}
		all = append(all, h)
	}
	return all
}

// choose returns the format to publish in, and refuses one that would strand the
// clients of another.
func (j *Job) choose(all []holding, wanted string) (holding, error) {
	present := slices.DeleteFunc(slices.Clone(all), func(h holding) bool { return len(h.repositories) == 0 })
	if wanted == "" {
		return j.mirrorsOwn(all, present)
	}
	chosen := all[formatIndex(all, wanted)]
	if len(chosen.repositories) > 0 || j.inPlace(chosen) {
		return chosen, chosen.unreadable
	}
	for _, other := range present {
		if !other.Traits().Shared || !chosen.Traits().Shared || other.has(j.Name) {
			return chosen, fmt.Errorf("%s is a %s mirror, whose clients would miss a version in the %s format: leave out --format, or publish to another directory",
				j.Mirror, other.name(), wanted)
		}
	}
	return chosen, chosen.unreadable
}

func (j *Job) mirrorsOwn(all, present []holding) (holding, error) {
	named := slices.DeleteFunc(slices.Clone(present), func(h holding) bool { return !h.has(j.Name) })
	switch {
	case len(named) > 1:
		return holding{}, fmt.Errorf("%s holds %q in both the %s and the %s format: choose the one that its clients follow with --format",
			j.Mirror, j.Name, named[0].name(), named[1].name())
	case len(named) == 1:
		return named[0], named[0].unreadable
	case len(present) > 0:
		return present[0], present[0].unreadable
	}
	var unreadable error
	for _, h := range all {
		unreadable = cmp.Or(unreadable, h.unreadable)
	}
	return all[formatIndex(all, "")], unreadable
}
