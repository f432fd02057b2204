package formats

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// memoryCap is the RLIMIT_DATA of every command here. Go's heap counts against it.
const memoryCap = 320 << 20

// Commands, in which $DIR and $URL stand for the inputs, and $TMP for an empty directory.
const (
	syncDir     = "sync $URL/ --no-verify --cache $TMP/cache"
	syncFile    = "sync $URL/$FILE --no-verify --cache $TMP/cache"
	mountFile   = "mount $DIR/$FILE $TMP --cache $DIR/cache --foreground"
	inspectFile = "inspect $DIR/$FILE"
)

// input is a crafted file.
type input struct {
	data string
	// size, if set, extends the file with a hole.
	size int64
	// endless makes the mirror follow data with zeros for ever, and state no length.
	endless bool
}

type inputs map[string]input

// refusal is a command that must fail, naming file and cause.
type refusal struct {
	name, command string
	inputs        inputs
	file, cause   string
}

// alone is the refusal of a single file.
func alone(name, command, file string, in input, cause string) refusal {
	return refusal{name, command, inputs{file: in}, file, cause}
}

func TestInputPastALimitIsRefusedUnderAMemoryCap(t *testing.T) {
	t.Parallel()
	for kind, refusals := range map[string]func(*testing.T) []refusal{
		"index": indexRefusals, "squashdelta": sqdeltaRefusals, "vcdiff": vcdiffRefusals, "slicesync": slicesyncRefusals,
		"dsync": dsyncRefusals, "speedupdate": speedupdateRefusals, "deltarepo": deltarepoRefusals,
		"deltapack": deltapackRefusals, "squashfs": squashfsRefusals, "iso": isoRefusals,
	} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			for _, r := range refusals(t) {
				t.Run(r.name, r.check)
			}
		})
	}
}

// A dsync list is held in memory, and its limit lies above the cap. Linux lets a single allocation
// pass the cap, so this one states no length.
func TestMemoryCapEndsAProcessThatNeedsMore(t *testing.T) {
	t.Parallel()
	cmd := alone("", syncFile, "dsync.list", input{data: dsyncHeader, endless: true}, "").capped(t)
	if out, _ := cmd.CombinedOutput(); !regexp.MustCompile(`out of memory|cannot allocate memory|pthread_create failed`).Match(out) {
		t.Errorf("%v:\n%.500s", cmd.ProcessState, out)
	}
}

func (r refusal) check(t *testing.T) {
	result := Finish(t, r.capped(t))
	lines := strings.Split(strings.TrimSpace(result.Stderr), "\n")
	if last := lines[len(lines)-1]; result.Code != 1 || !strings.Contains(last, r.file) || !strings.Contains(last, r.cause) || len(last) > 1000 {
		t.Errorf("want exit 1 and a short error with %q and %q, got exit %d:\n%.2000s", r.file, r.cause, result.Code, result.Stderr)
	}
}

// capped lays out the inputs, and returns the command under the cap.
func (r refusal) capped(t *testing.T) *exec.Cmd {
	if r.command == mountFile {
		testenv.NeedMounts(t)
	}
	dir := t.TempDir()
	places := strings.NewReplacer("$DIR", dir, "$URL", r.inputs.serve(t, dir), "$TMP", t.TempDir(), "$FILE", r.file)
	// Threads' stacks count too, so they are kept small and few.
	args := []string{fmt.Sprint("--data=", memoryCap), "--stack=1048576", "--core=0", Binary}
	for arg := range strings.FieldsSeq(r.command) {
		args = append(args, places.Replace(arg))
	}
	cmd := Command(t, testenv.Tool(t, "prlimit"), args...)
	cmd.Env = append(os.Environ(), "GOMAXPROCS=2")
	return cmd
}

// serve writes the files to dir, and returns the URL of a mirror of it.
func (files inputs) serve(t *testing.T, dir string) string {
	for name, in := range files {
		path := filepath.Join(dir, name)
		testenv.WriteFile(t, path, []byte(in.data))
		if in.size > 0 {
			testenv.Check(t, os.Truncate(path, in.size))
		}
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name := strings.TrimPrefix(r.URL.Path, "/")
		in, ok := files[name]
		switch {
		case !ok:
			http.NotFound(w, r)
		case !in.endless:
			http.ServeFile(w, r, filepath.Join(dir, name))
		case r.Method == http.MethodGet:
			zeros := make([]byte, 256<<10)
			for _, err := io.WriteString(w, in.data); err == nil; {
				_, err = w.Write(zeros)
			}
		}
	}))
	t.Cleanup(server.Close)
	return server.URL
}

// numbered joins what layout gives for each number below n.
func numbered(n int, layout string) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, layout, i)
	}
	return text.String()
}

// littleEndian returns each value in as many bytes as follow it.
func littleEndian(valuesAndSizes ...int64) string {
	var data []byte
	for field := range slices.Chunk(valuesAndSizes, 2) {
		for i := range field[1] {
			data = append(data, byte(field[0]>>(8*i)))
		}
	}
	return string(data)
}
