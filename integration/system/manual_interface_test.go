package system

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

var (
	subcommandLine = regexp.MustCompile(`(?m)^  ([a-z]+) `)
	flagLine       = regexp.MustCompile(`(?m)^  (?:-\w, |    )(--[a-z-]+)`)
	longFlag       = regexp.MustCompile(`(?:^|[\s\[])(--[a-z][a-z-]*)`)
	codeSpan       = regexp.MustCompile("`([^`\n]+)`")
	commandLine    = regexp.MustCompile("(?m)(?:^\\s*(?:\\$ |sudo )?|`)deltafs ([a-z][^`\n|;&#]*)")
	codeBlock      = regexp.MustCompile("(?s)```(?:sh|console)\n.*?```")
	fieldName      = regexp.MustCompile(`^[a-z][a-z_]*$`)
)

// interfaceOf has the flags of each command, by its words, as the help lists them.
type interfaceOf map[string][]string

var (
	readHelp sync.Once
	offered  = interfaceOf{}
)

func offeredInterface(t *testing.T) interfaceOf {
	readHelp.Do(func() { offered.read(t) })
	return offered
}

func (all interfaceOf) read(t *testing.T, words ...string) {
	commands, flags, _ := strings.Cut(Deltafs(t, append(slices.Clone(words), "--help")...).Stdout, "\nFlags:")
	all[strings.Join(words, " ")] = matches(flagLine, flags)
	_, commands, _ = strings.Cut(commands, "Available Commands:")
	for _, sub := range matches(subcommandLine, commands) {
		all.read(t, append(slices.Clone(words), sub)...)
	}
}

// matches returns the first group of each match.
func matches(pattern *regexp.Regexp, text string) (found []string) {
	for _, match := range pattern.FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

// check takes a command line without the program's name.
func (all interfaceOf) check(t *testing.T, page, line string) {
	line, _, _ = strings.Cut(line, " -- ")
	words := append(strings.Fields(line), "")
	flags, ok := all[words[0]+" "+words[1]]
	if !ok {
		flags, ok = all[words[0]]
	}
	if !ok {
		t.Errorf("%s has the unknown command %q", page, line)
	}
	for _, flag := range matches(longFlag, line) {
		if ok && !slices.Contains(flags, flag) {
			t.Errorf("%s has %q, which does not take %s", page, line, flag)
		}
	}
}

func TestManualNamesEveryCommandAndFlag(t *testing.T) {
	t.Parallel()
	var manual strings.Builder
	for _, text := range manualPages(t) {
		manual.WriteString(text)
	}
	for command, flags := range offeredInterface(t) {
		for _, name := range append(flags, command) {
			if !strings.HasPrefix(command, "completion ") && !strings.Contains(manual.String(), name) {
				t.Errorf("the manual lacks %q, of deltafs %s", name, command)
			}
		}
	}
}

func TestManualsCommandsAndFlagsExist(t *testing.T) {
	t.Parallel()
	all, pages := offeredInterface(t), manualPages(t)
	for page, text := range pages {
		if strings.HasPrefix(page, "docs/internals/") {
			continue
		}
		code := strings.ReplaceAll(strings.Join(codeBlock.FindAllString(text, -1), "\n"), "\\\n", " ")
		for _, line := range matches(commandLine, code+"\n"+strings.Join(codeSpan.FindAllString(text, -1), "\n")) {
			if line != "scout" { // ps shows that.
				all.check(t, page, line)
			}
		}
	}
	var everyFlag []string
	for _, flags := range all {
		everyFlag = append(everyFlag, flags...)
	}
	const reference = "docs/commands.md"
	for _, row := range tableRows(pages[reference]) {
		for _, span := range matches(codeSpan, row.first) {
			if strings.HasPrefix(row.heading, "Command") {
				all.check(t, reference, span)
			}
		}
	}
	for _, span := range matches(codeSpan, pages[reference]) {
		for _, flag := range matches(longFlag, span) {
			if !slices.Contains(everyFlag, flag) {
				t.Errorf("%s has the unknown flag %s", reference, flag)
			}
		}
	}
}

// tableRow has the heading of a table's first column, a row's cell in it, and its other cells.
type tableRow struct{ heading, first, rest string }

func tableRows(text string) (rows []tableRow) {
	heading := ""
	for line := range strings.Lines(text) {
		first, rest, inTable := strings.Cut(strings.TrimPrefix(line, "| "), " | ")
		switch {
		case strings.HasPrefix(line, "|---"):
		case !inTable:
			heading = ""
		case heading == "":
			heading = first
		default:
			rows = append(rows, tableRow{heading, first, rest})
		}
	}
	return rows
}

// Some fields are printed only in rare states, so this reads the types that are printed.
func TestManualsJSONFieldsExist(t *testing.T) {
	t.Parallel()
	var fields []string
	for _, dir := range []string{"cmd/deltafs", "delta", "snapshot", "daemon/control"} {
		fields = append(fields, jsonFields(t, filepath.Join(testenv.ModuleRoot(t), dir))...)
	}
	_, section, _ := strings.Cut(manualPages(t)["docs/commands.md"], "\n## JSON\n")
	section, _, _ = strings.Cut(section, "\n## ")
	checked := 0
	for _, row := range tableRows(section) {
		cell := row.rest
		if row.heading == "Field" {
			cell = row.first
		}
		for _, name := range matches(codeSpan, cell) {
			if checked++; fieldName.MatchString(name) && !slices.Contains(fields, name) {
				t.Errorf("the manual has the unknown field %s, in the row of %s", name, row.first)
			}
		}
	}
	if checked == 0 {
		t.Error("the manual lists no fields")
	}
}

// jsonFields returns the names in the JSON tags of the code below dir.
func jsonFields(t *testing.T, dir string) (names []string) {
	testenv.Check(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
		for node := range ast.Preorder(file) {
			if field, ok := node.(*ast.Field); ok && field.Tag != nil {
				tag, _ := strconv.Unquote(field.Tag.Value)
				name, _, _ := strings.Cut(reflect.StructTag(tag).Get("json"), ",")
				names = append(names, name)
			}
		}
		return err
	}))
	return names
}
