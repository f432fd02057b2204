package bucket

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
	"gopkg.in/ini.v1"

	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

const maxFileSize = 1 << 20

// sharedFiles are ~/.aws/config and ~/.aws/credentials at one moment. The SDK takes a
// file that it cannot read for an empty one, and loses the profile after a byte-order
// mark, so they are read here first.
type sharedFiles struct{ config, credentials sharedFile }

type sharedFile struct {
	path, text string
	// recoded means that text is not what the file holds.
	recoded bool
}

func readSharedFiles() (sharedFiles, error) {
	if os.Getenv("HOME") == "" { // As at boot. A credential_process needs it too.
		if account, err := user.Current(); err == nil {
			_ = os.Setenv("HOME", account.HomeDir)
		}
	}
	config, configErr := readSharedFile(cmp.Or(os.Getenv("AWS_CONFIG_FILE"), "~/.aws/config"))
	credentials, err := readSharedFile(cmp.Or(os.Getenv("AWS_SHARED_CREDENTIALS_FILE"), "~/.aws/credentials"))
	return sharedFiles{config, credentials}, cmp.Or(configErr, err)
}

func readSharedFile(path string) (sharedFile, error) {
	if rest, inHome := strings.CutPrefix(path, "~/"); inHome {
		path = filepath.Join("/", os.Getenv("HOME"), rest)
	}
	data, err := bounded.ReadFile(path, maxFileSize)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) { // The home of a service may be /dev/null.
		err = nil
	}
	text := textfile.Decode(data)
	return sharedFile{path, string(text), !bytes.Equal(text, data)}, err
}

// forSDK returns a path that holds the text until release is called.
func (f sharedFile) forSDK() (path string, release func(), err error) {
	if !f.recoded {
		return f.path, func() {}, nil
	}
	fd, err := unix.MemfdCreate("aws", unix.MFD_CLOEXEC)
	if err != nil {
		return "", func() {}, err
	}
	file := os.NewFile(uintptr(fd), f.path)
	_, err = file.WriteString(f.text)
	return fmt.Sprint("/proc/self/fd/", fd), func() { _ = file.Close() }, err
}

// s3Settings returns what AWS's command line reads of a profile and the SDK does not:
// the values nested under s3, and an endpoint_url in the credentials file.
func (f sharedFiles) s3Settings(profile string) (map[string]string, error) {
	settings := map[string]string{}
	for _, file := range []sharedFile{f.config, f.credentials} {
		parsed, err := ini.LoadSources(ini.LoadOptions{
			AllowNestedValues: true, InsensitiveKeys: true, SpaceBeforeInlineComment: true,
			ChildSectionDelimiter: "\x00", // A profile a.b inherits nothing from a.
		}, []byte(file.text))
		if err != nil { // Its text would quote a line, which may be a secret.
			return nil, fmt.Errorf("%s has a line that is neither [PROFILE] nor NAME = VALUE", file.path)
		}
		for _, section := range []*ini.Section{parsed.Section(profile), parsed.Section("profile " + profile)} {
			settings["endpoint_url"] = cmp.Or(section.Key("endpoint_url").Value(), settings["endpoint_url"])
			for _, line := range section.Key("s3").NestedValues() {
				name, value, _ := strings.Cut(line, "=")
				settings[strings.TrimSpace(name)] = strings.TrimSpace(value)
			}
		}
	}
	return settings, nil
}
