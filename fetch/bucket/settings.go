package bucket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/credentials/ec2rolecreds"
	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"github.com/aws/aws-sdk-go-v2/feature/ec2/imds"
	"github.com/aws/smithy-go/logging"

	"github.com/deltafs/deltafs/internal/base/authorities"
)

const (
	defaultProfile = "default"
	// defaultRegion is the one that stores without regions expect in a signature.
	defaultRegion = "us-east-1"
)

// settings are what one state of the shared files, and the variables, say.
type settings struct {
	files  sharedFiles
	store  store
	caFile string
	// credentials is nil for anonymous requests. It renews short-lived keys.
	credentials aws.CredentialsProvider
	// origin completes "the credentials" in a message.
	origin string
}

func (a *Account) load(ctx context.Context, files sharedFiles) (*settings, error) {
	env, err := config.NewEnvConfig()
	if err != nil {
		return nil, err
	}
	if a.location.Profile != "" {
		env = config.EnvConfig{}
	} else if !env.Credentials.HasKeys() && os.Getenv("AWS_ACCESS_KEY_ID")+os.Getenv("AWS_SECRET_ACCESS_KEY") != "" {
		return nil, errors.New("there is an access key or a secret key in the environment, but not both")
	}
	name := cmp.Or(a.location.Profile, env.SharedConfigProfile, defaultProfile)
	s3, err := files.s3Settings(name)
	if err != nil {
		return nil, err
	}
	var profile config.SharedConfig
	endpointOf := func(service string) string {
		var variable string
		if a.location.Profile == "" {
			variable, _, _ = env.GetServiceBaseEndpoint(ctx, service)
		}
		if aws.ToBool(cmp.Or(env.IgnoreConfiguredEndpoints, profile.IgnoreConfiguredEndpoints)) {
			return ""
		}
		inProfile, _, _ := profile.GetServiceBaseEndpoint(ctx, service)
		if service == "S3" {
			inProfile = cmp.Or(inProfile, s3["endpoint_url"])
		}
		return strings.TrimSpace(cmp.Or(variable, env.BaseEndpoint, inProfile, profile.BaseEndpoint))
	}
	cfg, profile, err := a.loadSDK(ctx, files, imds.ClientDisabled, endpointOf)
	if err == nil && namesInstanceMetadata(&profile) {
		cfg, profile, err = a.loadSDK(ctx, files, imds.ClientDefaultEnableState, endpointOf)
	}
	if _, missing := errors.AsType[config.SharedConfigProfileNotExistError](err); missing || err == nil && profile.Profile == "" && name != defaultProfile {
		return nil, fmt.Errorf("neither %s nor %s has the AWS profile %q", files.config.path, files.credentials.path, name)
	} else if err != nil {
		return nil, fmt.Errorf("read the AWS settings: %w", plain(err))
	}
	s := &settings{files: files, caFile: cmp.Or(env.CustomCABundle, profile.CustomCABundle)}
	if namesInstanceMetadata(&profile) || !aws.IsCredentialsProvider(cfg.Credentials, (*ec2rolecreds.Provider)(nil)) {
		s.credentials, s.origin = cfg.Credentials, describe(cfg.Credentials, name)
	}
	s.store = store{
		region:     strings.TrimSpace(cmp.Or(env.Region, profile.Region, defaultRegion)),
		addressing: s3["addressing_style"],
		fips:       cmp.Or(env.UseFIPSEndpoint, profile.UseFIPSEndpoint) == aws.FIPSEndpointStateEnabled,
		dualStack:  cmp.Or(env.UseDualStackEndpoint, profile.UseDualStackEndpoint) == aws.DualStackEndpointStateEnabled,
	}
	if !isLabel(s.store.region) {
		return nil, errors.New("AWS_REGION, or the profile's region, is not the name of a region")
	}
	if endpoint := endpointOf("S3"); endpoint != "" {
		s.store.endpoint, err = parseEndpoint(endpoint)
	}
	return s, err
}

// loadSDK asks no service for anything yet.
func (a *Account) loadSDK(ctx context.Context, files sharedFiles, metadata imds.ClientEnableState, endpointOf func(service string) string) (cfg aws.Config, profile config.SharedConfig, err error) {
	configPath, releaseConfig, configErr := files.config.forSDK()
	defer releaseConfig()
	credentialsPath, releaseCredentials, credentialsErr := files.credentials.forSDK()
	defer releaseCredentials()
	trusted, err := authorities.Load(a.opts.CAFile)
	if err = cmp.Or(configErr, credentialsErr, err); err != nil {
		return cfg, profile, err
	}
	cfg, err = config.LoadDefaultConfig(ctx,
		config.WithSharedConfigProfile(a.location.Profile),
		config.WithSharedConfigFiles([]string{configPath}),
		config.WithSharedCredentialsFiles([]string{credentialsPath}),
		config.WithDefaultRegion(defaultRegion),
		config.WithEC2IMDSClientEnableState(metadata),
		config.WithDefaultsMode(aws.DefaultsModeStandard), // The mode "auto" asks instance metadata.
		withEndpoints(endpointOf),
		config.WithLogger(logging.Nop{}),
		config.WithHTTPClient(awshttp.NewBuildableClient().WithTimeout(a.opts.Timeout).WithTransportOptions(func(t *http.Transport) {
			t.Proxy, t.TLSClientConfig.RootCAs = a.opts.Proxy, trusted
		})),
		config.WithProcessCredentialOptions(func(o *processcreds.Options) { o.Timeout = a.opts.Timeout }),
		config.WithCredentialsCacheOptions(func(o *aws.CredentialsCacheOptions) { o.ExpiryWindow = time.Minute }),
	)
	for _, source := range cfg.ConfigSources {
		if shared, ok := source.(config.SharedConfig); ok {
			profile = shared
		}
	}
	return cfg, profile, err
}

// withEndpoints has STS and single sign-on obey AWS_ENDPOINT_URL, as in AWS's other tools.
// The SDK sets those clients up before it reads that, and would send AWS a token that is
// meant for another store.
//
//nolint:staticcheck // No other option reaches those clients.
func withEndpoints(endpointOf func(service string) string) config.LoadOptionsFunc {
	return config.WithEndpointResolverWithOptions(aws.EndpointResolverWithOptionsFunc(func(service, region string, _ ...any) (aws.Endpoint, error) {
		if endpoint := endpointOf(service); endpoint != "" {
			return aws.Endpoint{URL: endpoint, SigningRegion: region, Source: aws.EndpointSourceCustom}, nil
		}
		return aws.Endpoint{}, &aws.EndpointNotFoundError{}
	}))
}

// namesInstanceMetadata reports whether a profile, or one that it builds on, asks for
// the role of the machine.
func namesInstanceMetadata(profile *config.SharedConfig) bool {
	return profile != nil && (profile.CredentialSource == "Ec2InstanceMetadata" || profile.EC2IMDSEndpoint != "" ||
		profile.EC2IMDSEndpointMode != imds.EndpointModeStateUnset || namesInstanceMetadata(profile.Source))
}

func describe(provider aws.CredentialsProvider, profile string) string {
	if chain, ok := provider.(aws.CredentialProviderSource); ok && len(chain.ProviderSources()) > 0 {
		switch chain.ProviderSources()[0] {
		case aws.CredentialSourceEnvVars:
			return "in the environment"
		case aws.CredentialSourceEnvVarsSTSWebIDToken:
			return "for the web identity in AWS_WEB_IDENTITY_TOKEN_FILE"
		case aws.CredentialSourceHTTP:
			return "of the container"
		}
	}
	return fmt.Sprintf("of the AWS profile %q", profile)
}

// isStatic reports whether asking for the keys again gives the same ones.
func (s *settings) isStatic() bool {
	return s.credentials == nil || aws.IsCredentialsProvider(s.credentials, credentials.StaticCredentialsProvider{})
}
