package portage

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// maxAssigned bounds the bytes of all values together.
const maxAssigned = 16 << 20

// makeConf is the variables of files in make.conf's subset of the shell's syntax:
// assignments, quotes, $NAME, ${NAME}, export and source.
type makeConf struct {
	reader
	variables map[string]string
	assigned  int
	depth     int
}

// variables reads Portage's files in its order, in which the last wins.
func (s System) variables() (map[string]string, error) {
	c := makeConf{variables: map[string]string{"PORTAGE_CONFIGROOT": s.root("PORTAGE_CONFIGROOT")}}
	// What a user did not write must not keep a mount from starting.
	for _, path := range slices.Concat([]string{filepath.Join(s.root("ROOT"), "etc/profile.env"), filepath.Join(s.Shipped, "make.globals")}, s.profileDefaults()) {
		_ = c.each(path, 0, c.parse)
	}
	for _, path := range []string{s.etc("make.conf"), s.etc("portage/make.conf")} {
		if err := c.each(path, 0, c.parse); err != nil {
			return nil, err
		}
	}
	return c.variables, nil
}

var (
	gap        = regexp.MustCompile(`^(\s|\\\n|#.*)*`)
	statement  = regexp.MustCompile(`^(?:(source)[ \t]+|(?:export[ \t]+)?([A-Za-z_]\w*)[ \t]*=[ \t]*)`)
	wordPart   = regexp.MustCompile(`^(?s:'[^']*'|"(?:[^"\\]|\\.)*"|(?:[^\s"'\\#]|\\.)+)`)
	substitute = regexp.MustCompile(`(?s)\\[\n"$\\]|\$\w+|\$\{\w+\}`)
)

func (c *makeConf) parse(file, text string) error {
	at := position{file, 1}
	for {
		skipped := gap.FindString(text)
		at.line += strings.Count(skipped, "\n")
		if text = text[len(skipped):]; text == "" {
			return nil
		}
		head := statement.FindStringSubmatch(text)
		if head == nil {
			return at.errorf(`this is not NAME="value"`)
		}
		sources, name := head[1] != "", head[2]
		value, rest := c.word(text[len(head[0]):])
		switch {
		case c.assigned > maxAssigned:
			return at.errorf("the values expand to over %d bytes", maxAssigned)
		case strings.IndexAny(rest, `"'`) == 0:
			return at.errorf("a quote in %s is not closed", cmp.Or(name, "the path"))
		case !sources:
			c.variables[name] = value
		default:
			if err := c.source(file, value); err != nil {
				return err
			}
		}
		at.line += strings.Count(text[:len(text)-len(rest)], "\n")
		text = rest
	}
}

// word returns the value of the shell word that text starts with. As in Portage,
// and not in a shell, single quotes do not keep variables from expanding.
func (c *makeConf) word(text string) (value, rest string) {
	var out strings.Builder
	for part := wordPart.FindString(text); part != ""; part = wordPart.FindString(text) {
		if text = text[len(part):]; part[0] == '"' || part[0] == '\'' {
			part = part[1 : len(part)-1]
		}
		out.WriteString(substitute.ReplaceAllStringFunc(part, c.replacement))
	}
	return out.String(), text
}

func (c *makeConf) replacement(match string) string {
	if match[0] == '\\' {
		return strings.TrimPrefix(match[1:], "\n")
	}
	value := c.variables[strings.Trim(match, "${}")]
	if c.assigned += len(value); c.assigned > maxAssigned {
		return ""
	}
	return value
}

func (c *makeConf) source(from, path string) error {
	if !filepath.IsAbs(path) {
		dir, _ := filepath.Split(from) // Dir and Join would resolve ".." as text.
		path = dir + path
	}
	if _, err := os.Stat(path); err != nil {
		return fmt.Errorf("%s sources a file that cannot be read: %w", from, err)
	}
	c.depth++
	defer func() { c.depth-- }()
	return c.each(path, c.depth, c.parse)
}
