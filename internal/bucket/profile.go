package bucket

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os/user"
	"path/filepath"
	"strings"

	"gopkg.in/ini.v1"

	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

const (
	defaultProfile = "default"
	maxFileSize    = 1 << 20
)

// profile is one profile of AWS's two files together.
type profile struct {
	// settings has the values nested under a key, such as s3, as "s3.NAME".
	settings map[string]string
	found    bool
}

func (a *Account) profileName() string {
	return cmp.Or(a.Profile, a.variable("AWS_PROFILE", "AWS_DEFAULT_PROFILE"), defaultProfile)
}

func (a *Account) readProfile() (profile, error) {
	configPath, keysPath := a.file("AWS_CONFIG_FILE", "config"), a.file("AWS_SHARED_CREDENTIALS_FILE", "credentials")
	config, configErr := readINI(configPath)
	keys, keysErr := readINI(keysPath)
	if err := cmp.Or(configErr, keysErr); err != nil {
		return profile{}, err
	}
	p, name := profile{settings: map[string]string{}}, a.profileName()
	if name == defaultProfile {
		p.add(config, name)
	}
	p.add(config, "profile "+name)
	p.add(keys, name)
	if !p.found && name != defaultProfile {
		return p, fmt.Errorf("neither %s nor %s has the AWS profile %q", configPath, keysPath, name)
	}
	p.add(config, "services "+p.settings["services"])
	return p, nil
}

// home allows for a mount at boot, which has no HOME.
func (a *Account) home() string {
	home := a.getenv("HOME")
	if home == "" {
		if account, err := user.Current(); err == nil {
			home = account.HomeDir
		}
	}
	return home
}

// file returns the path of one of AWS's files.
func (a *Account) file(variable, name string) string {
	if rest, inHome := strings.CutPrefix(cmp.Or(a.getenv(variable), "~/.aws/"+name), "~/"); inHome {
		return filepath.Join("/", a.home(), rest)
	}
	return a.getenv(variable)
}

func readINI(path string) (*ini.File, error) {
	data, err := bounded.ReadFile(path, maxFileSize)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return parseINI(path, data)
}

func parseINI(path string, data []byte) (*ini.File, error) {
	file, err := ini.LoadSources(ini.LoadOptions{AllowNestedValues: true, InsensitiveKeys: true, SpaceBeforeInlineComment: true}, textfile.Decode(data))
	if err != nil { // Its text would quote a line, which may be a secret.
		return nil, fmt.Errorf("%s has a line that is neither [PROFILE] nor NAME = VALUE", path)
	}
	return file, nil
}

func (p *profile) add(file *ini.File, name string) {
	section, err := file.GetSection(name)
	if err != nil {
		return
	}
	p.found = true
	for _, key := range section.Keys() {
		p.settings[key.Name()] = key.Value()
		for _, line := range key.NestedValues() {
			inner, value, _ := strings.Cut(line, "=")
			p.settings[key.Name()+"."+strings.TrimSpace(inner)] = strings.TrimSpace(value)
		}
	}
}
