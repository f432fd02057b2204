package publish

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// toy publishes a listed file for each version, and an unlisted one that it leads to.
type toy struct{}

func (toy) Describe() format.Descriptor { return format.Descriptor{Name: "toy"} }

func (toy) Traits() Traits { return Traits{AnyStore: true} }

func (toy) Survey(_ context.Context, job *Job) (found []Repository, _ error) {
	for name := range job.Index.History {
		found = append(found, Repository{Name: name})
	}
	return found, nil
}

func (f toy) Plan(_ context.Context, job *Job) (Plan, error) {
	return Plan{
		Current: func(context.Context) (Listing, error) { return nil, nil },
		Write:   func(ctx context.Context) error { return f.write(ctx, job) },
	}, nil
}

func (toy) write(ctx context.Context, job *Job) error {
	files, err := job.Mirror.List(ctx, "data")
	if err != nil {
		return err
	}
	for _, file := range files {
		if file.Name == "data/"+job.Previous() {
			job.Retire(file.Name)
		} else {
			job.Drop(file.Name)
		}
	}
	if job.Previous() != "" && !job.Again {
		job.Retire("root-" + job.Previous())
	}
	_, dataErr := job.AddText("data/"+job.Version, Unlisted, []byte(job.Version))
	_, rootErr := job.AddText("root-"+job.Version, Listed, []byte("data/"+job.Version))
	return errors.Join(dataErr, rootErr)
}

// dyingMirror makes no change after a number of them, as if the publisher were killed.
type dyingMirror struct {
	Mirror
	changesLeft int
}

var errDead = errors.New("the publisher is dead")

func (m *dyingMirror) change(do func() error) error {
	if m.changesLeft--; m.changesLeft < 0 {
		return errDead
	}
	return do()
}

func (m *dyingMirror) Remove(ctx context.Context, name string) error {
	return m.change(func() error { return m.Mirror.Remove(ctx, name) })
}

func (m *dyingMirror) Create(name string) (Draft, error) {
	draft, err := m.Mirror.Create(name)
	return dyingDraft{draft, m}, err
}

type dyingDraft struct {
	Draft
	mirror *dyingMirror
}

func (d dyingDraft) Commit(ctx context.Context) error {
	return d.mirror.change(func() error { return d.Draft.Commit(ctx) })
}

func publishToy(t *testing.T, mirror Mirror, version string) error {
	request := Request{Source: t.TempDir(), Mirror: mirror, Name: "a", Version: version, Log: slog.New(slog.DiscardHandler)}
	_, err := Run(t.Context(), request, []Publisher{toy{}}, "")
	return err
}

// follow reads the mirror as a client does, and returns its version.
func follow(t *testing.T, dir string) string {
	t.Helper()
	index, err := sumfile.Load(dir)
	testenv.Check(t, err)
	if len(index.Sums) != 1 {
		t.Fatalf("the index lists %d files", len(index.Sums))
	}
	version := index.History["a"][len(index.History["a"])-1]
	root := testenv.ReadFile(t, filepath.Join(dir, "root-"+version))
	testenv.Check(t, index.Check("root-"+version, root))
	return string(testenv.ReadFile(t, filepath.Join(dir, string(root))))
}

func filesOf(t *testing.T, dir string) string {
	names := strings.Fields(testenv.Run(t, "find", dir, "-type", "f", "-printf", "%P\n"))
	slices.Sort(names)
	return strings.Join(names, " ")
}

func TestDeathAtAnyStepLosesNothingAndLeavesNothing(t *testing.T) {
	for steps, finished := 0, false; !finished; steps++ {
		dir := t.TempDir()
		testenv.WriteFile(t, filepath.Join(dir, "README"), nil)
		testenv.Check(t, errors.Join(publishToy(t, NewDirectory(dir), "1"), publishToy(t, NewDirectory(dir), "2")))
		dying := &dyingMirror{NewDirectory(dir), steps}
		err := publishToy(t, dying, "3")
		finished = dying.changesLeft >= 0
		survivor := follow(t, dir)
		if survivor != "3" && (survivor != "2" || err == nil) {
			t.Fatalf("after %d steps clients get version %s, and the publisher said %v", steps, survivor, err)
		}
		// A run that gets no further than its first sweep must not take what the index leads to.
		for more := range 6 {
			if _ = publishToy(t, &dyingMirror{NewDirectory(dir), more}, "4"); follow(t, dir) == "4" {
				break
			}
			if got := follow(t, dir); got != survivor {
				t.Fatalf("version %s became %s", survivor, got)
			}
		}
		testenv.Check(t, publishToy(t, NewDirectory(dir), "4"))
		if got, want := filesOf(t, dir), fmt.Sprintf("%s README data/%s data/4 root-%[2]s root-4 sha512sum.txt", ledgerPrefix, survivor); got != want {
			t.Fatalf("after %d steps the mirror holds %s, want %s", steps, got, want)
		}
	}
}

func TestRetiredFilesOutlastARepeatedVersion(t *testing.T) {
	dir := t.TempDir()
	for _, version := range []string{"1", "2", "2"} {
		testenv.Check(t, publishToy(t, NewDirectory(dir), version))
	}
	if _, err := os.Stat(filepath.Join(dir, "root-1")); err != nil {
		t.Errorf("a client in mid-update would miss a file: %v", err)
	}
}

func TestOnePublisherAtATime(t *testing.T) {
	dir := t.TempDir()
	lock, err := NewDirectory(dir).Lock(t.Context())
	testenv.Check(t, err)
	if err := publishToy(t, NewDirectory(dir), "1"); err == nil || !strings.Contains(err.Error(), "another deltafs") {
		t.Errorf("a second publisher got %v", err)
	}
	testenv.Check(t, errors.Join(lock.Close(), publishToy(t, NewDirectory(dir), "1")))
}

func TestEachIndexHasALaterSecondThanTheLast(t *testing.T) {
	dir, last := t.TempDir(), int64(0)
	for _, version := range []string{"1", "2", "3"} {
		testenv.Check(t, publishToy(t, NewDirectory(dir), version))
		info, err := os.Stat(filepath.Join(dir, sumfile.Name))
		testenv.Check(t, err)
		if info.ModTime().Unix() <= last {
			t.Errorf("a web server would give the index of version %s the validator of the one before", version)
		}
		last = info.ModTime().Unix()
	}
}
