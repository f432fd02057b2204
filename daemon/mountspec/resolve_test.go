package mountspec

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/daemon/host/portage"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/base/rawpath"
	"github.com/deltafs/deltafs/internal/testenv"
)

const mountPoint = "/no/such/tree"

// hostWith returns a machine with an fstab line for mountPoint, given its source and options,
// and a repository there with these further keys. Either is left out if it is empty.
func hostWith(t *testing.T, line, keys string) Host {
	root := t.TempDir()
	h := Host{Fstab: filepath.Join(root, "fstab"), Log: slog.New(slog.DiscardHandler), Portage: portage.System{
		Shipped: root + "/none", Getenv: func(name string) string { return map[string]string{"PORTAGE_CONFIGROOT": root}[name] },
	}}
	if source, options, ok := strings.Cut(line, " "); ok {
		testenv.WriteFile(t, h.Fstab, fmt.Appendf(nil, "%s %s deltafs %s 0 0\n", source, mountPoint, options))
	}
	if keys != "" {
		testenv.WriteFile(t, h.Portage.ReposConf(), []byte("[r]\nlocation = "+mountPoint+"\nsync-type = deltafs\nsync-uri = /repo\n"+keys))
	}
	return h
}

func recipeOf(t *testing.T, source, list string) Recipe {
	t.Helper()
	given := Options{}
	testenv.Check(t, given.Parse(list, false))
	return NewRecipe(source, mountPoint, given)
}

func TestCommandOverridesFstabWhichOverridesReposConf(t *testing.T) {
	const key, options = "sync-openpgp-key-path = /portage\n", "sync-deltafs-options = "
	for _, c := range []struct{ source, command, line, keys, want string }{
		{"/given", "", "", "", "/given [] keep 2 every 1h0m0s keyring  false"},
		{"/given", "", "/line keep=4", "", "/given [] keep 2 every 1h0m0s keyring  false"},
		{"/given", "", "", key + options + "keep=5", "/given [] keep 2 every 0s keyring  false"},
		{"", "", "/line keep=4,keyring=/fstab", key + options + "keep=5", "/line [] keep 4 every 0s keyring /fstab false"},
		{"", "", "", key + options + "keep=5,interval=2h", "/repo [] keep 5 every 2h0m0s keyring /portage false"},
		{"", "", "repos.conf keep=4", key + options + "keep=5,keyring=/own", "/repo [] keep 4 every 0s keyring /own false"},
		{"", "keep=9,keep=3", "repos.conf keep=4,interval=1d", key + options + "keep=5", "/repo [] keep 3 every 24h0m0s keyring /portage false"},
		{"", "no-verify", "repos.conf keyring=/fstab", key, "/repo [] keep 2 every 0s keyring  true"},
		{"", "no-verify=false", "/line keyring=/fstab", "", "/line [] keep 2 every 1h0m0s keyring /fstab false"},
		{"", "keyring=/flag", "/line no-verify", "", "/line [] keep 2 every 1h0m0s keyring /flag false"},
		{"", "", "", key + options + "no_verify", "/repo [] keep 2 every 0s keyring  true"},
		{"", "mirror=/a,mirror=/b", "/line mirror=/c", "", "/line [/a /b] keep 2 every 1h0m0s keyring  false"},
	} {
		s, err := hostWith(t, c.line, c.keys).Resolve(recipeOf(t, c.source, c.command))
		got := fmt.Sprintf("%s %v keep %d every %v keyring %s %v", s.Source, s.Mirrors, s.Keep, s.Interval, s.Keyring, s.NoVerify)
		if err != nil || got != c.want {
			t.Errorf("%q\ngives %s, %v", c, got, err)
		}
	}
}

func TestBadOptionsAreWrongUsageInEveryPlace(t *testing.T) {
	for list, want := range map[string]string{
		"keyring=":                   "keyring: the value is empty",
		`keyring=""`:                 "keyring: the value is empty",
		"lazy=":                      "lazy: the value is empty",
		"keyring":                    "needs a value",
		"colour":                     `unknown option "colour"`,
		`name="a,keyring=/k`:         "not closed",
		"token-file=hunter2":         "not its content",
		"password-file=/me:hunter2":  "not its content",
		"mirror=http://a:b,hunter2@": "no option",
		"cache=" + mountPoint + "/c": "would hide",
	} {
		for _, h := range []Host{hostWith(t, "/line "+list, ""), hostWith(t, "", "sync-deltafs-options = "+list)} {
			_, err := h.Resolve(recipeOf(t, "", ""))
			if !errors.Is(err, delta.ErrOptions) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
				t.Errorf("%s gives %v", list, err)
			}
		}
	}
}

func TestOptionsOfMountAreKeptOrIgnored(t *testing.T) {
	kept := []string{"_netdev", "x-systemd.after=a.service", "X-mount.mkdir", "rslave", "nosymfollow", `context="u:r:t:s0:c1,c2"`}
	h := hostWith(t, "/line defaults,nousers,user=me,comment=,noexec,exec,"+strings.Join(kept, ","), "")
	s, err := h.Resolve(recipeOf(t, "", "shared"))
	if err != nil || s.NoExec || !slices.Equal(s.Generic, append(kept, "shared")) {
		t.Errorf("got %+v, %v", s, err)
	}
}

func TestListReadsBack(t *testing.T) {
	o := recipeOf(t, "", `lazy,noexec=false,cache=relative,on-switch="a, b",mirror=http://a,mirror=/b,name=true,offset=4096,_netdev`).Flags
	list, err := o.List()
	here, _ := os.Getwd()
	if again := recipeOf(t, "", strings.Join(list, ",")).Flags; err != nil || !reflect.DeepEqual(again, o) ||
		o["cache"][0] != here+"/relative" || !slices.Contains(list, "image-offset=4096") {
		t.Errorf("%v gives %q, %v", o, list, err)
	}
}

func TestReloadReadsAfreshWhatMountCopiedFromFstab(t *testing.T) {
	h := hostWith(t, "/line/ nofail,shared,x-a,keep=4,lazy", "")
	r := h.WithoutFstabLine(recipeOf(t, "/line", "rw,keep=4,lazy,nofail,interval=5m"))
	s, err := hostWith(t, "/edited keep=6,interval=1m", "").Resolve(r)
	if err != nil || s.Source != "/edited" || s.Keep != 6 || s.Lazy || s.Interval != 5*time.Minute {
		t.Errorf("got %+v, %v", s, err)
	}
	if partial := recipeOf(t, "/line", "keep=4"); !reflect.DeepEqual(h.WithoutFstabLine(partial), partial) {
		t.Error("a command that did not come from the line was taken for it")
	}
}

func TestOnlyALineWithAVersionFixesAMountPoint(t *testing.T) {
	for line, want := range map[string]bool{"": false, "/line lazy": false, "/line lazy,version=1": true} {
		if fixed, err := hostWith(t, line, "").FixesInFstab(mountPoint); fixed != want || err != nil {
			t.Errorf("%q gives %t, %v", line, fixed, err)
		}
	}
}

func TestKeyRefreshIsReadAsPortageDoes(t *testing.T) {
	for value, want := range map[string]delta.KeyRefresh{
		"": "wkd", "Yes": "wkd", "off": "wkd", "0": "wkd", "keyserver": "mirror", "No": "off", "false": "off", "false-nowarn": "off",
	} {
		s, err := hostWith(t, "", "sync-openpgp-key-refresh = "+value).Resolve(recipeOf(t, "", ""))
		if err != nil || s.KeyRefresh != want {
			t.Errorf("%q gives %q, %v", value, s.KeyRefresh, err)
		}
	}
}

// A field that JSON cannot hold, such as a function, needs the tag json:"-".
func TestSpecPassesToTheNextServer(t *testing.T) {
	sent, err := hostWith(t, "", "").Resolve(recipeOf(t, "/caf\xe9", "cache=/\xe8,limit-rate=1M,token-file=/etc/token,mirror=/\xff"))
	testenv.Check(t, err)
	data, err := json.Marshal(rawpath.JSON(sent))
	var got Spec
	if err := errors.Join(err, json.Unmarshal(data, rawpath.JSON(&got))); err != nil || !reflect.DeepEqual(got, sent) {
		t.Errorf("%s gives %+v, %v", data, got, err)
	}
}
