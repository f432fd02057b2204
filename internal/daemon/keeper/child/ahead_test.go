package child

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestGuessesFromTheCommandLine(t *testing.T) {
	t.Chdir("/usr")
	for line, want := range map[string]guess{
		"deltafs mount /mnt/":                              {Keeper, "/mnt"},
		"deltafs mount https://a/b tree --cache /c":        {Keeper, "/usr/tree"},
		"/sbin/mount.deltafs keeper /mnt":                  {Keeper, "/mnt"},
		"/sbin/mount.fuse.deltafs repos.conf /mnt -o lazy": {Keeper, "/mnt"},
		"deltafs keeper /mnt":                              {Server, "/mnt"},
		"deltafs daemon /mnt":                              {},
		"deltafs mount":                                    {},
		"deltafs mount --lazy /site /mnt":                  {},
		"deltafs mount https://user:secret@a --lazy /mnt":  {},
		"deltafs mount /site /mnt --foreground":            {},
		"deltafs mount /site /mnt --help":                  {},
		"deltafs sync /mnt":                                {},
	} {
		if got := guessChild(strings.Fields(line)); got != want {
			t.Errorf("%s gives %v, want %v", line, got, want)
		}
	}
}

func TestImportsNothingThatIsInitialisedAfterOS(t *testing.T) {
	dependencies := func(name string) []string {
		out, err := exec.Command(testenv.Tool(t, "go"), "list", "-f", `{{join .Deps " "}}`, name).Output()
		testenv.Check(t, err)
		return strings.Fields(string(out))
	}
	early := append(dependencies("os"), "os", "strconv")
	for _, name := range dependencies(".") {
		if !slices.Contains(early, name) {
			t.Errorf("%s delays the start of a keeper until the libraries are initialised", name)
		}
	}
}
