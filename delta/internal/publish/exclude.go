package publish

import (
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

// Rule leaves paths out of a version, by a pattern as on a line of .gitignore. One that
// does not Exclude is for dsync alone, and has all rules read as dsync-flist reads them.
type Rule struct {
	Pattern string
	Exclude bool
}

func encodeRules(rules []Rule) (words []string) {
	if rules != nil {
		words = []string{}
	}
	for _, rule := range rules {
		if rule.Exclude {
			words = append(words, "-"+rule.Pattern)
		} else {
			words = append(words, "+"+rule.Pattern)
		}
	}
	return words
}

func decodeRules(words []string) (rules []Rule) {
	for _, word := range words {
		if word != "" {
			rules = append(rules, Rule{Pattern: word[1:], Exclude: word[0] == '-'})
		}
	}
	return rules
}

// ignoreList is rules with the meaning that .gitignore gives them.
type ignoreList []ignorePattern

type ignorePattern struct {
	// glob is matched against the whole path if anchored, and else against the last name.
	glob                       string
	anchored, dirOnly, negated bool
}

// literalBraces keeps the library from reading braces as alternatives, which git does not.
var literalBraces = strings.NewReplacer(`\\`, `\\`, `\{`, `\{`, `\}`, `\}`, "{", `\{`, "}", `\}`)

func parseRules(rules []Rule) (list ignoreList, err error) {
	for _, rule := range rules {
		var p ignorePattern
		if p.glob = strings.TrimRight(rule.Pattern, " \r"); strings.HasSuffix(p.glob, `\`) && strings.HasPrefix(rule.Pattern[len(p.glob):], " ") {
			p.glob += " "
		}
		p.glob, p.negated = strings.CutPrefix(p.glob, "!")
		p.glob, p.dirOnly = strings.CutSuffix(p.glob, "/")
		p.anchored = strings.Contains(p.glob, "/")
		// To git "./a" matches nothing, and whoever types it means "/a".
		p.glob = literalBraces.Replace(strings.TrimPrefix(strings.TrimPrefix(p.glob, "./"), "/"))
		if strings.HasSuffix(p.glob, "/**") {
			p.glob += "/*" // What is in the directory, but not the directory.
		}
		if p.glob == "" || strings.Contains(p.glob, "[:") || !doublestar.ValidatePattern(p.glob) {
			return nil, usage("%q is not a valid pattern", rule.Pattern)
		}
		list = append(list, p)
	}
	return list, nil
}

// excludes is for a path whose directory is included. The last pattern that matches decides.
func (l ignoreList) excludes(path string, isDir bool) bool {
	for _, p := range slices.Backward(l) {
		subject := path
		if !p.anchored {
			subject = path[strings.LastIndexByte(path, '/')+1:]
		}
		if (isDir || !p.dirOnly) && doublestar.MatchUnvalidated(p.glob, subject) {
			return !p.negated
		}
	}
	return false
}
