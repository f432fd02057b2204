package formats

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gitrepo"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
)

func TestGitMountFollowsItsBranch(t *testing.T) {
	t.Parallel()
	repo := gitrepo.New(t)
	repo.Key = gnupg.NewKey(t)
	first := repo.Commit(Files{"dir/same": "1", "dir/edited": "1", "gone": "1"})
	repo.Git("branch", "stable")
	repo.Commit(Files{"dir/edited": "only on main"})
	m := MountSource(t, repo.Serve(2).URL, "--keyring", repo.Key.Keyring, "--ref", "stable")
	ExpectSameContent(t, m.Dir, repo.Checkout(first))
	identity := func() string {
		var st syscall.Stat_t
		testenv.Check(t, syscall.Stat(m.Path("dir/same"), &st))
		return fmt.Sprint(st.Ino, st.Mtim)
	}
	before := identity()

	repo.Git("checkout", "--quiet", "stable")
	repo.Git("rm", "--quiet", "gone")
	second := repo.Commit(Files{"dir/edited": "2", "dir/added": "2"})
	m.Sync()
	m.ExpectVersion(second[:12])
	ExpectSameContent(t, m.Dir, repo.Checkout(second))
	if info, err := os.Stat(m.Path("dir/edited")); err != nil || !info.ModTime().Equal(repo.Clock) || identity() != before {
		t.Errorf("the edited file is %v, %v; the other went from %s to %s", info, err, before, identity())
	}
	said := Deltafs(t, "diff", m.Dir).Stdout + Deltafs(t, "versions", m.Dir).Stdout
	for _, want := range []string{"dir/added", "dir/edited", "gone", first[:12], second[:12], "Change of"} {
		if !strings.Contains(said, want) || strings.Contains(said, "same") {
			t.Errorf("want %q in\n%s", want, said)
		}
	}
	Deltafs(t, "rollback", m.Dir)
	m.ExpectVersion(first[:12])
	Deltafs(t, "unpin", m.Dir)
	m.Sync()

	repo.Git("reset", "--hard", first)
	Fails(t, "--allow-older", "sync", m.Dir)
	m.ExpectVersion(second[:12])
	Deltafs(t, "sync", m.Dir, "--allow-older")
	m.Unmount()
	testenv.Check(t, os.RemoveAll(repo.Dir+"/.git"))
	m.Start()
	if m.ExpectVersion(first[:12]); m.Read("gone") != "1" {
		t.Error("the rewound version is not served offline")
	}
}

func TestGitOverSSHByItsShortForm(t *testing.T) {
	t.Parallel()
	repo := gitrepo.New(t)
	commit := repo.Commit(Files{"file": "1"})
	m := NewMount(t, "me@host.invalid:"+filepath.Base(repo.Dir), "--no-verify")
	ssh := gitrepo.SSH(t, filepath.Dir(repo.Dir), 2)
	Succeed(t, "env", append([]string{"-u", "PATH", "GIT_SSH_COMMAND=" + ssh, m.Program}, m.Args()...))
	m.ExpectVersion(commit[:12])
	commit = repo.Commit(Files{"file": "2"})
	m.Sync()
	m.ExpectVersion(commit[:12])
}

func TestLocalGitRepositoryOfAnotherUserMountsWithNoPath(t *testing.T) {
	t.Parallel()
	repo := gitrepo.New(t)
	commit := repo.Commit(Files{"file": "1"})
	m := NewMount(t, repo.Dir)
	testenv.Run(t, "chown", "-R", "nobody", repo.Dir)
	Succeed(t, "env", append([]string{"-u", "PATH", "GIT_DIR=/nonexistent", m.Program}, m.Args()...))
	m.ExpectVersion(commit[:12])
}

func TestPortageFollowsGitRepositories(t *testing.T) {
	testenv.Tool(t, "python3")
	m, root, repo, key := InstalledMachine(t), testenv.ModuleRoot(t), gitrepo.New(t), gnupg.NewKey(t)
	m.Write("/etc/git.asc", string(testenv.ReadFile(t, key.Keyring)))
	url := repo.Serve(2).URL
	configure := func(name, more string) {
		m.Write("/etc/portage/repos.conf", fmt.Sprintf(
			"[%s]\nlocation = /mnt/tree\nsync-type = deltafs\nsync-uri = %s\nsync-openpgp-key-refresh = false\n%s", name, url, more))
	}
	expect := func(function, want string) string {
		t.Helper()
		return m.Exits(0, want, "python3 -B %s/integration/testdata/call_sync_module.py %[1]s/contrib/portage %s /mnt/tree", root, function)
	}
	repo.Commit(Files{"version": "1", "metadata/timestamp.commit": "another\n"})
	configure("gentoo", "sync-openpgp-key-path = /etc/git.asc\nsync-git-verify-commit-signature = false\n")
	expect("sync", "the signature is missing")
	configure("overlay", "sync-git-verify-commit-signature = true\n")
	expect("sync", "sync-openpgp-key-path")
	configure("overlay", "")
	expect("sync", "returned (0, True)")
	m.ExpectVersion("/mnt/tree", "1")

	repo.Commit(Files{"version": "2"})
	configure("overlay", "sync-openpgp-key-path = /etc/git.asc\nsync-git-verify-commit-signature = yes\n")
	expect("sync", "returned (1, False)")
	m.ExpectVersion("/mnt/tree", "1")
	repo.Key = key
	commit := repo.Commit(Files{"version": "3"})
	expect("sync", "returned (0, True)")
	m.ExpectVersion("/mnt/tree", "3")
	expect("retrieve_head", "returned (0, '"+commit+"')")
}

func TestPublishTurnsCommitsIntoADeltapackMirror(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	repo, site := gitrepo.New(t), t.TempDir()
	for i, source := range [][]string{{repo.Serve(2).URL, "--no-verify"}, {repo.Dir + "/.git"}} {
		commit := repo.Commit(Files{"dir/same": "1", "file": fmt.Sprint(i)})
		if said := PublishDeltapack(t, source[0], site, i+1, source[1:]...); said.Stderr != "" {
			t.Errorf("publishing %s warns: %s", source, said.Stderr)
		}
		ExpectSameContent(t, MountSource(t, site).Dir, repo.Checkout(commit))
	}
}
