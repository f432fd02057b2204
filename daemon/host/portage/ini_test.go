package portage

import (
	"encoding/json"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// configParser prints, for each text in a JSON file, the values that Portage's parser finds.
const configParser = `
import configparser, json, sys
def values(text):
    parser = configparser.ConfigParser()
    try:
        parser.read_string(text)
        return {f"{s}/{k}": parser.get(s, k).strip() for s in parser.sections() for k in parser.options(s)}
    except configparser.Error:
        return None
json.dump([values(text) for text in json.load(open(sys.argv[1]))], sys.stdout)`

func randomINI(random *rand.Rand) string {
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	text := "[first]\n"
	for range random.IntN(7) {
		setting := pick("a", "A", "b", "c", "d e") + pick("=", " = ", ":", " : ") +
			pick("", "x", "x # y", "http://h/p=q", `"x"`, "%%", "x%(a)sy", "%(B)s", "é ", pick("%", "%(a)", "%()s", "[z]"))
		text += pick("", "", "", "", " ", "\t", "   ") +
			pick(setting, setting, setting, setting, "", "# c", "; c=d", "[DEFAULT]", "[s] x", pick("[t]]", "[]", "word", "=x", "[ s ]")) + "\n"
	}
	return text
}

// values returns nil for a text with any error.
func values(text string) map[string]string {
	c, all := newINI(nil), map[string]string{}
	if c.parse("text", text) != nil {
		return nil
	}
	for _, section := range c.names {
		keys := maps.Clone(c.sections[defaultSection])
		maps.Copy(keys, c.sections[section])
		for key := range keys {
			var err error
			if all[section+"/"+key], err = c.get(section, key); err != nil {
				return nil
			}
		}
	}
	return all
}

func TestAgreesWithPythonsConfigParser(t *testing.T) {
	random, texts := rand.New(rand.NewPCG(1, 2)), make([]string, 3000)
	for i := range texts {
		texts[i] = randomINI(random)
	}
	input, err := json.Marshal(texts)
	testenv.Check(t, err)
	path := filepath.Join(t.TempDir(), "texts")
	testenv.WriteFile(t, path, input)
	var want []map[string]string
	testenv.Check(t, json.NewDecoder(strings.NewReader(testenv.Run(t, "python3", "-c", configParser, path))).Decode(&want))
	for i, text := range texts {
		if got := values(text); !maps.Equal(got, want[i]) || (got == nil) != (want[i] == nil) {
			t.Fatalf("%q\n got %#v\nwant %#v", text, got, want[i])
		}
	}
}
