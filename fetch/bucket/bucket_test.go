package bucket

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
)

type env = map[string]string

// machine gives a test a home directory with these files, and no AWS variables but those
// given. Instance metadata is disabled, whatever the code under test does.
func machine(t *testing.T, files, variables env) (home string) {
	home = t.TempDir()
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			t.Setenv(name, "")
			testenv.Check(t, os.Unsetenv(name))
		}
	}
	t.Setenv("HOME", home)
	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	for name, value := range variables {
		t.Setenv(name, strings.ReplaceAll(value, "~", home))
	}
	for name, text := range files {
		testenv.WriteFile(t, filepath.Join(home, name), []byte(strings.ReplaceAll(text, "~", home)))
	}
	return home
}

// recorder stands for every store, and sends nothing.
type recorder struct{ last *http.Request }

func (r *recorder) RoundTrip(req *http.Request) (*http.Response, error) {
	r.last = req
	return &http.Response{StatusCode: http.StatusOK, Body: http.NoBody}, nil
}

// onlyLoopback stops a request for credentials that is not for a test's own server.
func onlyLoopback(req *http.Request) (*url.URL, error) {
	if req.URL.Hostname() != "127.0.0.1" {
		return nil, errors.New("the test has no such server")
	}
	return nil, nil
}

// newAsker returns a function that gives the URL of a location and the key that signs
// for it, or an error's text.
func newAsker(t *testing.T, location string) func() string {
	parsed, err := Parse(location)
	if err != nil {
		return err.Error
	}
	store := new(recorder)
	account := NewAccount(parsed, Options{Transport: func(string) (http.RoundTripper, error) { return store, nil }, Proxy: onlyLoopback, Timeout: time.Minute})
	return func() string {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, location, nil)
		testenv.Check(t, err)
		answer, err := account.RoundTrip(req)
		if err != nil {
			return err.Error()
		}
		defer answer.Body.Close()
		return fmt.Sprintf("%s %s", store.last.URL, regexp.MustCompile(`Credential=\w+`).FindString(store.last.Header.Get("Authorization")))
	}
}

const (
	configFile = "\uFEFF[default]\r\nregion = eu-west-1 # home\r\n[profile own]\r\nservices = local\r\nREGION=own\r\ns3 =\r\n  addressing_style = virtual\r\n" +
		"[services local]\r\ns3 =\r\n  endpoint_url = https://store.example:9000/\r\n[profile open]\r\n[profile both]\r\n[profile both.not]\r\n"
	keysFile = "\uFEFF[default]\naws_access_key_id = A\naws_secret_access_key = a#/+;=\n[own]\naws_access_key_id=B\naws_secret_access_key=b\n" +
		"[both]\nendpoint_url = http://c/v1/s3/\n[half]\naws_access_key_id=C"
)

func TestSettingsComeFromWhereAWSToolsTakeThem(t *testing.T) {
	all := env{"AWS_ENDPOINT_URL": "http://a", "AWS_ENDPOINT_URL_S3": "http://b", "AWS_ACCESS_KEY_ID": "E\n", "AWS_SECRET_ACCESS_KEY": "e\n", "AWS_PROFILE": "open"}
	for _, test := range []struct {
		location string
		env      env
		want     string
	}{
		{"s3://tree/a b+c", nil, "https://tree.s3.eu-west-1.amazonaws.com/a%20b%2Bc Credential=A$"},
		{"S3://a.tree/x", env{"AWS_REGION": "cn-north-1"}, "https://s3.cn-north-1.amazonaws.com.cn/a.tree/x Credential=A$"},
		{"s3://tree/x", env{"AWS_USE_FIPS_ENDPOINT": "true", "AWS_USE_DUALSTACK_ENDPOINT": "true"}, "https://tree.s3-fips.dualstack.eu-west-1.amazonaws.com/x "},
		{"s3://tree/x", env{"AWS_PROFILE": "own"}, "https://tree.store.example:9000/x Credential=B$"},
		{"s3://tree/x", env{"AWS_PROFILE": "own", "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS": "true"}, "https://tree.s3.own.amazonaws.com/x "},
		{"s3://tree/x", all, "http://b/tree/x Credential=E$"},
		{"s3://tree/x?profile=own", all, "https://tree.store.example:9000/x Credential=B$"},
		{"s3://tree/x?profile=both", nil, "http://c/v1/s3/tree/x $"},
		{"s3://tree/x?profile=both.not", nil, "https://tree.s3.us-east-1.amazonaws.com/x $"},
		{"s3://tree", env{"HOME": "/dev/null"}, "https://tree.s3.us-east-1.amazonaws.com/ $"},
		{"s3://tree?profile=open", nil, "https://tree.s3.us-east-1.amazonaws.com/ $"},
		{"s3://tree?profile=none", nil, `has the AWS profile "none"`},
		{"s3://tree", env{"AWS_DEFAULT_PROFILE": "none"}, `has the AWS profile "none"`},
		{"s3://tree?profile=half", nil, "partial credentials"},
		{"s3://tree", env{"AWS_SECRET_ACCESS_KEY": "hunter2"}, "but not both"},
		{"s3://tree", env{"AWS_CONFIG_FILE": "~"}, "is a directory"},
		{"s3://tree", env{"AWS_CONFIG_FILE": "~/broken"}, "broken has a line"},
		{"s3://tree?secret=hunter2", nil, "may only be profile"},
		{"s3://key:hunter2@tree", nil, "takes no credentials"},
		{"s3://localhost:9000/tree", nil, "AWS_ENDPOINT_URL"},
		{"s3://tree", env{"AWS_ENDPOINT_URL": "store:9000"}, "must be http"},
		{"s3://tree", env{"AWS_ENDPOINT_URL": "http://me:hunter2@store"}, "must be http"},
		{"s3://tree", env{"AWS_REGION": "evil.example/"}, "not the name of a region"},
	} {
		machine(t, env{".aws/config": configFile, ".aws/credentials": keysFile, "broken": "[default]\nhunter2\n"}, test.env)
		if got := newAsker(t, test.location)(); !strings.Contains(got+"$", test.want) || strings.Contains(got, "hunter2") {
			t.Errorf("%s with %v: got %q, want %q", test.location, test.env, got, test.want)
		}
	}
}

func TestKeysCanBeReplacedMeanwhile(t *testing.T) {
	home, ask := machine(t, nil, nil), newAsker(t, "s3://tree")
	for _, key := range []string{"A", "B"} {
		testenv.WriteFile(t, filepath.Join(home, ".aws/credentials"), []byte("[default]\naws_secret_access_key=s\naws_access_key_id="+key))
		if got := ask(); !strings.HasSuffix(got, "="+key) {
			t.Errorf("got %q, want the key %s", got, key)
		}
	}
}

// issuers stands for STS, single sign-on and a container's agent. Each names its keys for itself.
func issuers(w http.ResponseWriter, r *http.Request) {
	const expiry = "2099-01-01T00:00:00Z"
	action := r.PostFormValue("Action")
	switch {
	case action == "AssumeRoleWithWebIdentity" && r.PostFormValue("WebIdentityToken") == "jwt",
		action == "AssumeRole" && strings.Contains(r.Header.Get("Authorization"), "Credential=Base/"):
		_, _ = fmt.Fprintf(w, `<%[1]sResponse><%[1]sResult><Credentials><AccessKeyId>%[1]s</AccessKeyId><SecretAccessKey>s</SecretAccessKey>
			<SessionToken>t</SessionToken><Expiration>%s</Expiration></Credentials></%[1]sResult></%[1]sResponse>`, action, expiry)
	case r.URL.Path == "/container" && r.Header.Get("Authorization") == "jwt":
		_, _ = fmt.Fprintf(w, `{"AccessKeyId": "Container", "SecretAccessKey": "s", "Token": "t", "Expiration": %q}`, expiry)
	case r.URL.Path == "/token":
		_, _ = io.WriteString(w, `{"accessToken": "refreshed", "expiresIn": 3600}`)
	case r.URL.Path == "/federation/credentials" && r.Header.Get("X-Amz-Sso_bearer_token") == "refreshed":
		_, _ = io.WriteString(w, `{"roleCredentials": {"accessKeyId": "SSO", "secretAccessKey": "s", "sessionToken": "t", "expiration": 4070908800000}}`)
	default:
		w.WriteHeader(http.StatusForbidden)
		_, _ = io.WriteString(w, "<ErrorResponse><Error><Code>AccessDenied</Code><Message>Not trusted</Message></Error></ErrorResponse>")
	}
}

func TestCredentialsComeFromEverySourceOfAWSTools(t *testing.T) {
	services := httptest.NewServer(http.HandlerFunc(issuers))
	defer services.Close()
	const role = "arn:aws:iam::111122223333:role/reader"
	files := env{
		"token": "jwt", "other": "hunter2", "a script": `echo "{\"Version\": 1, \"AccessKeyId\": \"$1\", \"SecretAccessKey\": \"s\"}"`,
		".aws/credentials": "[base]\naws_access_key_id = Base\naws_secret_access_key = s\n",
		fmt.Sprintf(".aws/sso/cache/%x.json", sha1.Sum([]byte("work"))): `{"accessToken": "old", "expiresAt": "2001-01-01T00:00:00Z", "refreshToken": "r", "clientId": "i", "clientSecret": "s"}`,
	}
	for _, test := range []struct {
		profile string
		env     env
		want    string
	}{
		{"", env{"AWS_ROLE_ARN": role, "AWS_WEB_IDENTITY_TOKEN_FILE": "~/token"}, "Credential=AssumeRoleWithWebIdentity"},
		{"", env{"AWS_ROLE_ARN": role, "AWS_WEB_IDENTITY_TOKEN_FILE": "~/other"}, "AWS_WEB_IDENTITY_TOKEN_FILE: the service answered AccessDenied: Not trusted"},
		{"", env{"AWS_CONTAINER_CREDENTIALS_FULL_URI": services.URL + "/container", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE": "~/token"}, "Credential=Container"},
		{"", env{"AWS_CONTAINER_CREDENTIALS_FULL_URI": services.URL + "/%zz?hunter2"}, "not a valid URL"},
		{"role_arn = " + role + "\nsource_profile = base", nil, "Credential=AssumeRole"},
		{"sso_session = work\nsso_account_id = 1\nsso_role_name = r\n[sso-session work]\nsso_region = us-east-1\nsso_start_url = " + services.URL, nil, "Credential=SSO"},
		{"credential_process = sh '~/a script' Process", env{"AWS_ROLE_ARN": role}, "Credential=Process"},
		{"credential_process = sh '~/a script'", nil, "missing AccessKeyId"},
		{"credential_process = echo SecretAccessKey=hunter2", nil, "is not the JSON"},
		{"login_session = arn:aws:iam::111122223333:user/me", nil, "login"},
	} {
		files[".aws/config"] = "[default]\n" + test.profile
		machine(t, files, test.env)
		t.Setenv("AWS_ENDPOINT_URL", services.URL)
		if got := newAsker(t, "s3://tree")(); !strings.Contains(got, test.want) || strings.Contains(got, "hunter2") {
			t.Errorf("%q with %v: got %q, want %q", test.profile, test.env, got, test.want)
		}
	}
}

func TestInstanceMetadataIsUsedOnlyWhereTheProfileNamesIt(t *testing.T) {
	for profile, want := range map[string]bool{
		"": false, "defaults_mode = auto": false, "ec2_metadata_service_endpoint_mode = IPv4": true,
		"role_arn = a\nsource_profile = host\n[profile host]\nrole_arn = b\ncredential_source = Ec2InstanceMetadata": true,
	} {
		machine(t, env{".aws/config": "[default]\n" + profile}, nil)
		s, err := NewAccount(Location{Bucket: "tree"}, Options{}).settings(t.Context()) // It gets no credentials.
		testenv.Check(t, err)
		if got := s.credentials != nil; got != want {
			t.Errorf("with %q it is used: %t", profile, got)
		}
	}
}

func FuzzProfile(f *testing.F) {
	f.Add(configFile)
	f.Fuzz(func(_ *testing.T, text string) {
		_, _ = sharedFiles{config: sharedFile{text: text}}.s3Settings(defaultProfile)
	})
}
