package bucket

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

const (
	configFile = "\uFEFF[default]\r\nregion = eu-west-1 # home\r\n[profile own]\r\nservices = local\r\nREGION=own\r\ns3 =\r\n  addressing_style = virtual\r\n" +
		"[services local]\r\ns3 =\r\n  endpoint_url = https://store.example:9000/\r\n[profile role]\r\nrole_arn = arn\r\n[profile open]\r\n"
	keysFile = "[default]\naws_access_key_id = A\naws_secret_access_key = a#/+;=\n[own]\naws_access_key_id=B\naws_secret_access_key=b\n[half]\naws_access_key_id=C"
)

// describe returns the URL of an object and the keys that sign for it, or an error's text.
func describe(t *testing.T, location, keys string, env map[string]string) string {
	home := t.TempDir()
	testenv.WriteFile(t, filepath.Join(home, ".aws/config"), []byte(configFile))
	testenv.WriteFile(t, filepath.Join(home, ".aws/credentials"), []byte(keys))
	parsed, err := Parse(location)
	if err != nil {
		return err.Error()
	}
	account := NewAccount(parsed, func(name string) string {
		if name == "HOME" {
			return home
		}
		return env[name]
	})
	store, err := account.Store()
	if err != nil {
		return err.Error()
	}
	value, err := account.Credentials()
	if err != nil {
		return err.Error()
	}
	return store.URL(parsed.Bucket, parsed.Prefix).String() + " " + value.AccessKeyID + ":" + value.SecretAccessKey
}

func TestSettingsComeFromWhereAWSToolsTakeThem(t *testing.T) {
	type env = map[string]string
	all := env{"AWS_ENDPOINT_URL": "http://a", "AWS_ENDPOINT_URL_S3": "http://b", "AWS_ACCESS_KEY_ID": "E", "AWS_SECRET_ACCESS_KEY": "e\n", "AWS_PROFILE": "open"}
	for _, test := range []struct {
		location string
		env      env
		want     string
	}{
		{"s3://tree/a b+c/", nil, "https://tree.s3.eu-west-1.amazonaws.com/a%20b%2Bc A:a#/+;="},
		{"S3://a.tree//x", env{"AWS_REGION": "cn-north-1"}, "https://s3.cn-north-1.amazonaws.com.cn/a.tree/x A:"},
		{"s3://tree/x", env{"AWS_PROFILE": "own"}, "https://tree.store.example:9000/x B:b"},
		{"s3://tree/x", all, "http://b/tree/x E:e"},
		{"s3://tree/x?profile=own", all, "https://tree.store.example:9000/x B:b"},
		{"s3://tree?profile=open", nil, "https://tree.s3.us-east-1.amazonaws.com/ :"},
		{"s3://tree?profile=none", nil, `has the AWS profile "none"`},
		{"s3://tree?profile=half", nil, "but not both"},
		{"s3://tree?profile=role", nil, "assumes no AWS role"},
		{"s3://tree?secret=hunter2", nil, "may only be profile"},
		{"s3://key:hunter2@tree", nil, "takes no credentials"},
		{"s3://localhost:9000/tree", nil, "AWS_ENDPOINT_URL"},
		{"s3://tree", env{"AWS_ENDPOINT_URL": "store:9000"}, "must be http"},
		{"s3://tree", env{"AWS_REGION": "evil.example/"}, "not the name of a region"},
	} {
		if got := describe(t, test.location, keysFile, test.env); !strings.Contains(got, test.want) || strings.Contains(got, "hunter2") {
			t.Errorf("%s with %v: got %q, want %q", test.location, test.env, got, test.want)
		}
	}
	if got := describe(t, "s3://tree", "[default]\nhunter2\n", nil); !strings.Contains(got, ".aws/credentials") || strings.Contains(got, "hunter2") {
		t.Errorf("a broken file: %q", got)
	}
}

func TestCredentialProcessIsRun(t *testing.T) {
	script, config := filepath.Join(t.TempDir(), "script"), filepath.Join(t.TempDir(), "config")
	testenv.WriteFile(t, script, []byte(`test "$HOME" && echo '{"Version": 1, "AccessKeyId": "P", "SecretAccessKey": "p"}'`))
	testenv.WriteFile(t, config, []byte("[profile run]\ncredential_process = sh "+script))
	t.Setenv("HOME", "") // As at boot.
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", config+".none")
	t.Setenv("AWS_CONFIG_FILE", config)
	if got := describe(t, "s3://tree?profile=run", "", map[string]string{"AWS_CONFIG_FILE": config}); !strings.HasSuffix(got, " P:p") {
		t.Errorf("got %q", got)
	}
}

func FuzzProfile(f *testing.F) {
	f.Add([]byte(configFile))
	f.Fuzz(func(_ *testing.T, data []byte) {
		if file, err := parseINI("config", data); err == nil {
			(&profile{settings: map[string]string{}}).add(file, defaultProfile)
		}
	})
}
