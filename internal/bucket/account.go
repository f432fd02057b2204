package bucket

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/minio/minio-go/v7/pkg/credentials"
)

// Account is the way into one location. Its files are read at each call, so that keys
// can be replaced under a running mount. It is safe for concurrent use.
type Account struct {
	Location
	getenv func(name string) string
	// issued keeps the short-lived keys of credential_process or single sign-on.
	issued *credentials.Credentials
}

// NewAccount reads nothing yet.
func NewAccount(location Location, getenv func(name string) string) *Account {
	a := &Account{Location: location, getenv: func(name string) string { return strings.TrimSpace(getenv(name)) }}
	a.issued = credentials.NewFileAWSCredentials("", a.profileName())
	return a
}

// variable returns the first of the variables that is set. A profile that the location
// names overrides them, so that one machine can use several stores.
func (a *Account) variable(names ...string) string {
	for _, name := range names {
		if value := a.getenv(name); value != "" && a.Profile == "" {
			return value
		}
	}
	return ""
}

// Store returns where the bucket is served.
func (a *Account) Store() (Store, error) {
	p, err := a.readProfile()
	if err != nil {
		return Store{}, err
	}
	store := Store{
		Region:     cmp.Or(a.variable("AWS_REGION", "AWS_DEFAULT_REGION"), p.settings["region"]),
		CAFile:     cmp.Or(a.variable("AWS_CA_BUNDLE"), p.settings["ca_bundle"]),
		Addressing: p.settings["s3.addressing_style"],
	}
	if store.Region != "" && !IsRegion(store.Region) {
		return store, fmt.Errorf("%q is not the name of a region", store.Region)
	}
	if endpoint := cmp.Or(a.variable("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"), p.settings["s3.endpoint_url"], p.settings["endpoint_url"]); endpoint != "" {
		store.Endpoint, err = parseEndpoint(endpoint)
	}
	return store, err
}

// Credentials returns the keys to sign with. With none, requests are anonymous.
func (a *Account) Credentials() (credentials.Value, error) {
	keys, origin, err := a.credentials()
	if err == nil && (keys.AccessKeyID == "") != (keys.SecretAccessKey == "") {
		err = fmt.Errorf("there is an access key or a secret key in %s, but not both", origin)
	}
	if keys.SignerType = credentials.SignatureV4; origin == "" {
		keys.SignerType = credentials.SignatureAnonymous
	}
	return keys, err
}

// credentials also says where the keys were found, which is "" for none.
func (a *Account) credentials() (keys credentials.Value, origin string, err error) {
	keys = credentials.Value{
		AccessKeyID: a.variable("AWS_ACCESS_KEY_ID"), SecretAccessKey: a.variable("AWS_SECRET_ACCESS_KEY"), SessionToken: a.variable("AWS_SESSION_TOKEN"),
	}
	if keys.AccessKeyID+keys.SecretAccessKey != "" {
		return keys, "the environment", nil
	}
	p, err := a.readProfile()
	if err != nil {
		return keys, "", err
	}
	origin = fmt.Sprintf("the AWS profile %q", a.profileName())
	keys = credentials.Value{
		AccessKeyID: p.settings["aws_access_key_id"], SecretAccessKey: p.settings["aws_secret_access_key"], SessionToken: p.settings["aws_session_token"],
	}
	switch {
	case p.settings["role_arn"] != "" || a.variable("AWS_ROLE_ARN") != "" && keys.AccessKeyID == "":
		return keys, origin, errors.New("deltafs assumes no AWS role itself: give it keys, or a profile whose credential_process does that")
	case keys.AccessKeyID+keys.SecretAccessKey != "":
		return keys, origin, nil
	case p.settings["credential_process"]+p.settings["sso_role_name"] == "":
		return keys, "", nil
	}
	// The library reads the files again, and both it and the process know only the variable.
	if os.Getenv("HOME") == "" {
		_ = os.Setenv("HOME", a.home())
	}
	if keys, err = a.issued.GetWithContext(nil); err != nil {
		err = fmt.Errorf("get the credentials of %s: %w", origin, err)
	}
	return keys, origin, err
}
