package portage

import (
	"slices"
	"strings"
	"unicode"
)

const defaultSection = "DEFAULT"

// ini is the merge of files in the syntax of Python's ConfigParser.
type ini struct {
	// names lists the sections but the default one, in order of appearance.
	names    []string
	sections map[string]map[string]*setting
}

type setting struct {
	position
	lines []string
}

func newINI(defaults map[string]string) *ini {
	c := &ini{sections: map[string]map[string]*setting{defaultSection: {}}}
	for key, value := range defaults {
		c.sections[defaultSection][key] = &setting{lines: []string{strings.ReplaceAll(value, "%", "%%")}}
	}
	return c
}

// iniFile is the state of parsing one file.
type iniFile struct {
	*ini
	position
	section string
	// open is the setting that a line indented beyond indent continues.
	open   *setting
	indent int
	// seen has the sections and keys of this file, where none may repeat.
	seen map[[2]string]bool
}

func (c *ini) parse(file, text string) error {
	f := iniFile{ini: c, position: position{file: file}, seen: map[[2]string]bool{}}
	for line := range strings.Lines(text) {
		f.line++
		if err := f.parseLine(line); err != nil {
			return err
		}
	}
	return nil
}

func (f *iniFile) parseLine(line string) error {
	text := strings.TrimSpace(line)
	indent := slices.IndexFunc([]rune(line), func(r rune) bool { return !unicode.IsSpace(r) })
	switch {
	case strings.HasPrefix(text, "#") || strings.HasPrefix(text, ";"):
		return nil
	case f.open != nil && (text == "" || indent > f.indent):
		f.open.lines = append(f.open.lines, text)
		return nil
	case text == "":
		return nil
	}
	f.indent = indent
	if end := strings.LastIndexByte(text, ']'); text[0] == '[' && end > 1 {
		return f.startSection(text[1:end])
	}
	if f.section == "" {
		return f.errorf("a [section] must come first")
	}
	at := strings.IndexAny(text, "=:")
	if at <= 0 {
		return f.errorf("this is neither a [section] nor key = value")
	}
	key := strings.ToLower(strings.TrimSpace(text[:at]))
	if f.repeats(key) {
		return f.errorf("%s is set twice in [%s]", key, f.section)
	}
	f.open = &setting{f.position, []string{strings.TrimSpace(text[at+1:])}}
	f.sections[f.section][key] = f.open
	return nil
}

func (f *iniFile) startSection(name string) error {
	f.section, f.open = name, nil
	if f.repeats("") && name != defaultSection {
		return f.errorf("[%s] appears twice", name)
	}
	if f.sections[name] == nil {
		f.sections[name], f.names = map[string]*setting{}, append(f.names, name)
	}
	return nil
}

func (f *iniFile) repeats(key string) bool {
	id := [2]string{f.section, key}
	seen := f.seen[id]
	f.seen[id] = true
	return seen
}

func (c *ini) lookup(section, key string) *setting {
	if s := c.sections[section][key]; s != nil {
		return s
	}
	return c.sections[defaultSection][key]
}

// get returns a value with its %(key)s references expanded, or "" if it is not set.
func (c *ini) get(section, key string) (string, error) {
	s := c.lookup(section, key)
	if s == nil {
		return "", nil
	}
	e := expansion{ini: c, section: section}
	err := e.add(s, 1)
	return strings.TrimSpace(e.out.String()), err
}

type expansion struct {
	*ini
	section string
	out     strings.Builder
	// read counts the input too, since references to empty values write nothing.
	read int
}

func (e *expansion) add(s *setting, depth int) error {
	rest := strings.TrimRightFunc(strings.Join(s.lines, "\n"), unicode.IsSpace)
	if e.read += len(rest) + len(s.lines); e.read > maxValueSize {
		return s.errorf("the value expands to over %d bytes", maxValueSize)
	}
	for {
		plain, after, found := strings.Cut(rest, "%")
		if e.out.WriteString(plain); !found {
			return nil
		}
		if depth > maxDepth {
			return s.errorf("the value refers to itself, or through over %d others", maxDepth)
		}
		if rest, found = strings.CutPrefix(after, "%"); found {
			e.out.WriteByte('%')
			continue
		}
		key, tail, _ := strings.Cut(after, ")")
		if rest, found = strings.CutPrefix(tail, "s"); !found || !strings.HasPrefix(key, "(") {
			return s.errorf("write %%%% for a percent sign, as Portage demands")
		}
		target := e.lookup(e.section, strings.ToLower(key[1:]))
		if target == nil {
			return s.errorf("%%%s)s refers to a key that is not set", key)
		}
		if err := e.add(target, depth+1); err != nil {
			return err
		}
	}
}
