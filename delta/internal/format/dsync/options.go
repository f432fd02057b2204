package dsync

import (
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/publish"
)

// Options shape a published list, which at first has only the records that dsync-flist
// writes. The mirror remembers each, so one that is nil stays as it is.
type Options struct {
	Aggregates []Aggregate
	// Owners records users and groups, HardLinks the names that share a file, and
	// StoreRules the rules.
	Owners, HardLinks, StoreRules *bool
}

// Aggregate tells clients that File, such as a CD image, holds copies of the files
// that match Pattern, so that they need not fetch those bytes twice.
type Aggregate struct {
	File, Pattern string
}

// given describes the options for a message, if any is set.
func (o Options) given() string {
	if o.Aggregates == nil && o.Owners == nil && o.HardLinks == nil && o.StoreRules == nil {
		return ""
	}
	return "aggregates, owners, hard links and stored rules"
}

// listShape is the options as they are in force.
type listShape struct {
	// stored are the rules that the list records.
	stored            filter
	aggregates        []Aggregate
	owners, hardLinks bool
}

func (o Options) settle(job *publish.Job) (shape listShape) {
	shape.owners, shape.hardLinks = job.RememberBool("--owners", o.Owners), job.RememberBool("--hard-links", o.HardLinks)
	if job.RememberBool("--store-rules", o.StoreRules) {
		shape.stored = job.Rules
	}
	var given []string
	if o.Aggregates != nil {
		given = []string{}
	}
	for _, a := range o.Aggregates {
		given = append(given, a.File+"\x00"+a.Pattern)
	}
	for _, value := range job.Remember("--aggregate", given) {
		file, pattern, _ := strings.Cut(value, "\x00")
		shape.aggregates = append(shape.aggregates, Aggregate{file, pattern})
	}
	return shape
}

// ownRules returns the rules if they are to be read as dsync-flist reads them.
func (s listShape) ownRules(rules filter) filter {
	if len(s.stored) > 0 || slices.ContainsFunc(rules, func(r publish.Rule) bool { return !r.Exclude }) {
		return rules
	}
	return nil
}
