package main

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
)

func commandsBelow(cmd *cobra.Command) (all []*cobra.Command) {
	for _, sub := range cmd.Commands() {
		all = append(append(all, sub), commandsBelow(sub)...)
	}
	return all
}

// parse returns the command that args name, and its operands, without running it.
func parse(args ...string) (cmd *cobra.Command, operands []string, err error) {
	root := newRoot()
	root.SilenceUsage = true
	for _, cmd := range commandsBelow(root) {
		cmd.Args = cobra.ArbitraryArgs
		cmd.RunE = func(_ *cobra.Command, args []string) error {
			operands = args
			return nil
		}
	}
	cmd, err = execute(root, args)
	return cmd, operands, err
}

const privateKey = "-----BEGIN PGP PRIVATE KEY BLOCK-----\n\nhunter2\n-----END PGP PRIVATE KEY BLOCK-----"

func TestNoFlagOrOperandTakesNothingOrAPrivateKey(t *testing.T) {
	for _, cmd := range commandsBelow(newRoot()) {
		words := strings.Fields(cmd.CommandPath())[1:]
		for value, want := range map[string]string{"": "is empty", privateKey: "private key"} {
			lines := [][]string{{value}, {"--", value}, {"a", value}}
			cmd.Flags().VisitAll(func(flag *pflag.Flag) { lines = append(lines, []string{"--" + flag.Name + "=" + value}) })
			for _, line := range lines {
				_, _, err := parse(slices.Concat(words, line)...)
				if !errors.Is(err, delta.ErrOptions) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
					t.Errorf("%s %q gives %v", words, line, err)
				}
			}
		}
	}
}

func TestPublishOffersOnlyTheFormatsThatItWrites(t *testing.T) {
	cmd, _, err := parse("publish")
	testenv.Check(t, err)
	if usage := cmd.Flag("format").Usage; !strings.Contains(usage, "deltapack") || strings.Contains(usage, "git") {
		t.Errorf("--format is described as %q", usage)
	}
}

func TestFlagIsNotTakenForAValue(t *testing.T) {
	for _, next := range []string{"--lazy", "--keyring=a"} {
		if _, _, err := parse("mount", "--cache", next); !errors.Is(err, delta.ErrOptions) {
			t.Errorf("%s gives %v", next, err)
		}
	}
}

func TestCommandKeepsItsOwnArguments(t *testing.T) {
	for _, line := range [][]string{{"hold", "dir"}, {"profile", "tree", "dir", "file"}} {
		if _, _, err := parse(append(line, "--", "printf", "", privateKey)...); err != nil {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func TestSecretInPlaceOfAFileIsNotQuoted(t *testing.T) {
	for _, line := range [][]string{
		{"mount", "--token-file", "hunter2"},
		{"units", "--password-file", "me:hunter2"},
		{"get", "--client-key", "hunter2/AAAA"},
		{"publish", "--sign-key", strings.Repeat("hunter2/", 40)},
		{"mount", "--keyring", "hunter2\nAAAA"},
		{"mount", "--keep", "hunter2"},
		{"mount", "--keyring", "https://me:hunter2@host/key.asc"},
	} {
		if _, _, err := parse(line...); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q gives %v", line, err)
		}
	}
	if _, _, err := parse("mount", "--token-file", "/etc/yet/to/come"); err != nil {
		t.Error(err)
	}
}

func TestUnitsHoldNoCredentials(t *testing.T) {
	for location, want := range map[string]bool{
		"https://me:secret@host": true, "https://secret@host": true, "https://host/?sig=secret": true, "https://a:b/c@host": true,
		"https://host/metalink?repo=a&arch=b": false, "s3://bucket?profile=a": false, "/srv/a?b": false,
	} {
		if hasCredentials(location) != want {
			t.Errorf("%s: want %v", location, want)
		}
	}
}

func TestLinksInPathsResolveAsInTheKernel(t *testing.T) {
	here := t.TempDir()
	t.Chdir(here)
	testenv.Check(t, errors.Join(os.MkdirAll("tree/a/b", 0o755), os.Symlink("tree/a/b", "link"), os.Symlink("a/b", "tree/in"), os.Symlink("/etc", "tree/out")))
	cmd, operands, err := parse("sync", "link/../source", "--cache", "link/../cache", "--name", "link/..")
	testenv.Check(t, err)
	got := append(operands, cmd.Flag("cache").Value.String(), cmd.Flag("name").Value.String())
	if want := []string{here + "/tree/a/source", here + "/tree/a/cache", "link/.."}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
	for path, want := range map[string]string{
		"a/b": "a/b", "/a/": "a", "tree": ".", "tree/in": "a/b", here + "/tree/in/..": "a", "in/../b": "a/b", "link": "link", here + "/link": "a/b",
		"out": "out", "missing": "missing",
	} {
		if got := within("tree", path); got != want {
			t.Errorf("%s within the tree is %s, want %s", path, got, want)
		}
	}
}
