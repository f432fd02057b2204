package delta

import "github.com/deltafs/deltafs/delta/internal/format/dsync"

// ListOptions shapes the list of a [Dsync] mirror. The zero value lists the whole
// tree, with only the records that dsync-flist writes.
type ListOptions struct {
	// Rules choose what is published. The first that matches a path decides, and a
	// path that none matches is included.
	Rules      []Rule
	Aggregates []Aggregate
	// Owners records users and groups, HardLinks the names that share a file, and
	// StoreRules the rules.
	Owners, HardLinks, StoreRules bool
}

// Rule includes or excludes paths by a shell pattern. One with a slash is matched
// against the whole path, any other against the last name. A directory's path ends
// in a slash.
type Rule struct {
	Pattern string
	Exclude bool
}

// Aggregate tells clients that File, such as a CD image, holds copies of the files
// that match Pattern, so that they need not fetch those bytes twice.
type Aggregate struct {
	File, Pattern string
}

func (o ListOptions) forFormat() dsync.Options {
	options := dsync.Options{Owners: o.Owners, HardLinks: o.HardLinks, StoreRules: o.StoreRules}
	for _, rule := range o.Rules {
		options.Rules = append(options.Rules, dsync.Rule(rule))
	}
	for _, aggregate := range o.Aggregates {
		options.Aggregates = append(options.Aggregates, dsync.Aggregate(aggregate))
	}
	return options
}
