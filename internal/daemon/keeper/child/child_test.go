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
	for line, want := range map[string]string{
		"deltafs mount /mnt/":                              "/mnt",
		"deltafs mount https://a/b tree --cache /c":        "/usr/tree",
		"/sbin/mount.deltafs keeper /mnt":                  "/mnt",
		"/sbin/mount.fuse.deltafs repos.conf /mnt -o lazy": "/mnt",
		"deltafs keeper /mnt":                              "",
		"deltafs mount":                                    "",
		"deltafs mount --lazy /site /mnt":                  "",
		"deltafs mount https://user:secret@a --lazy /mnt":  "",
		"deltafs mount /site /mnt --foreground":            "",
		"deltafs mount /site /proc/self/fd/5":              "",
		"deltafs sync /mnt":                                "",
	} {
		if got := guessDir(strings.Fields(line)); got != want {
			t.Errorf("%s gives %q, want %q", line, got, want)
		}
	}
}

func TestImportsNothingThatIsInitialisedLate(t *testing.T) {
	dependencies := func(name string) []string {
		out, err := exec.Command(testenv.Tool(t, "go"), "list", "-f", `{{join .Deps " "}}`, name).Output()
		testenv.Check(t, err)
		return strings.Fields(string(out))
	}
	early := append(dependencies("os/signal"), "os/signal", "strconv")
	for _, name := range dependencies(".") {
		if !slices.Contains(early, name) {
			t.Errorf("%s delays the start of a keeper until the libraries are initialised", name)
		}
	}
}
