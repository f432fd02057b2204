package format

// ListOptions shapes a published dsync list. delta.ListOptions documents the fields.
type ListOptions struct {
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
