package dsync

// Options shape a published list. delta.ListOptions documents the fields.
type Options struct {
	Rules                         []Rule
	Aggregates                    []Aggregate
	Owners, HardLinks, StoreRules bool
}

// Rule includes or excludes the paths that match a pattern.
type Rule struct {
	Pattern string
	Exclude bool
}

// Aggregate says that a file holds copies of the files that match a pattern.
type Aggregate struct {
	File, Pattern string
}

// given describes the options for a message, if any is set.
func (o Options) given() string {
	if len(o.Rules)+len(o.Aggregates) == 0 && !o.Owners && !o.HardLinks && !o.StoreRules {
		return ""
	}
	return "rules, aggregates, owners and hard links"
}
