// Package gitrepo makes git repositories for tests, and serves them, with the real git.
package gitrepo

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
)

// Repo is a repository with a working tree, on the branch main.
type Repo struct {
	// Dir is the working tree.
	Dir string
	// Clock dates the next commit or tag. Each commit first moves it on by a minute.
	Clock time.Time
	// Key, if set, signs commits and tags.
	Key *gnupg.Key

	t   testing.TB
	env []string
}

// New returns an empty repository. The arguments go to git init.
func New(t testing.TB, args ...string) *Repo {
	t.Helper()
	r := &Repo{Dir: t.TempDir(), Clock: time.Now().Add(-24 * time.Hour).Truncate(time.Second), t: t}
	r.Git(append([]string{"init", "--quiet", "--initial-branch=main", "--template="}, args...)...)
	return r
}

// Env returns an environment in which git reads none of this machine's settings.
func Env() []string {
	return []string{"PATH=" + os.Getenv("PATH"), "GIT_CONFIG_NOSYSTEM=1", "GIT_CONFIG_GLOBAL=/dev/null"}
}

// Git runs git to success, and returns its output without the last newline.
func (r *Repo) Git(args ...string) string {
	r.t.Helper()
	return r.Pipe(nil, args...)
}

// Pipe is Git with standard input.
func (r *Repo) Pipe(input []byte, args ...string) string {
	r.t.Helper()
	cmd := exec.Command(testenv.Tool(r.t, "git"), append([]string{"-c", "gc.auto=0", "-c", "core.fsync=none"}, args...)...)
	var stderr bytes.Buffer
	cmd.Dir, cmd.Env, cmd.Stdin, cmd.Stderr = r.Dir, append(Env(), r.env...), bytes.NewReader(input), &stderr
	for _, role := range []string{"AUTHOR", "COMMITTER"} {
		cmd.Env = append(cmd.Env, "GIT_"+role+"_NAME=Test", "GIT_"+role+"_EMAIL=test@example.invalid", fmt.Sprintf("GIT_%s_DATE=%d +0000", role, r.Clock.Unix()))
	}
	if r.Key != nil {
		// Signatures bear the repository's clock too.
		options := fmt.Sprintf("faked-system-time %d!\n", r.Clock.Unix())
		settings := filepath.Join(r.Key.Home, "gpg.conf")
		testenv.WriteFile(r.t, settings, []byte(options))
		defer os.Remove(settings)
		cmd.Env = append(cmd.Env, "GNUPGHOME="+r.Key.Home)
	}
	out, err := cmd.Output()
	if err != nil {
		r.t.Fatalf("git %q: %v\n%s%s", args, err, out, &stderr)
	}
	return strings.TrimSuffix(string(out), "\n")
}

// Commit writes files, commits the whole working tree, and returns the commit's name.
func (r *Repo) Commit(files map[string]string) string {
	r.t.Helper()
	for name, content := range files {
		testenv.WriteFile(r.t, filepath.Join(r.Dir, name), []byte(content))
	}
	r.Git("add", "--all", "--force")
	return r.CommitTree(r.Git("write-tree"))
}

// CommitTree adds a commit of that tree to the branch, and returns its name.
func (r *Repo) CommitTree(tree string) string {
	r.t.Helper()
	r.Clock = r.Clock.Add(time.Minute)
	args := []string{"commit-tree", tree, "-m", "Change of " + r.Clock.UTC().Format(time.TimeOnly)}
	if parent := r.Git("rev-list", "--max-count=1", "--ignore-missing", "HEAD"); parent != "" {
		args = append(args, "-p", parent)
	}
	if r.Key != nil {
		args = append(args, "-S"+r.Key.Fingerprint)
	}
	commit := r.Git(args...)
	r.Git("update-ref", "HEAD", commit)
	return commit
}

// Tag points an annotated tag at a commit, in place of any of that name.
func (r *Repo) Tag(name, commit string) {
	r.t.Helper()
	r.Clock = r.Clock.Add(time.Minute)
	args := []string{"tag", "--force", "--annotate", "--message", "Release " + name}
	if r.Key != nil {
		args = append(args, "--local-user", r.Key.Fingerprint)
	}
	r.Git(append(args, name, commit)...)
}

// Checkout returns a new directory with git's own checkout of a commit, and nothing else.
func (r *Repo) Checkout(commit string) string {
	r.t.Helper()
	dir := r.t.TempDir()
	apart := *r
	apart.env = []string{"GIT_INDEX_FILE=" + filepath.Join(r.t.TempDir(), "index")}
	apart.Git("--work-tree", dir, "read-tree", "--reset", "-u", commit)
	return dir
}
