package bucket

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"github.com/aws/smithy-go"
)

// Explain returns the cause and remedy for the code of a store's error, or "".
func (a *Account) Explain(code string) string {
	origin := "that were issued"
	if s := a.current.Load(); s != nil {
		origin = s.origin
	}
	switch {
	case code == "NoSuchBucket":
		return fmt.Sprintf("the bucket %s does not exist: check its name and the endpoint, or create it", a.location.Bucket)
	case code == "InvalidAccessKeyId":
		return "the credentials are wrong: the store does not know the access key " + origin
	case code == "SignatureDoesNotMatch":
		return "the credentials are wrong: the secret key " + origin + " is not that of the access key"
	case strings.Contains(code, "Token"):
		return "the credentials have expired or are wrong: renew the session token " + origin
	case code == "RequestTimeTooSkewed":
		return "this machine's clock is too far from the store's: set it"
	case code == "PermanentRedirect", code == "AuthorizationHeaderMalformed":
		return "the bucket is in another region: set AWS_REGION"
	case code == "AccessDenied" && origin == "":
		return "no credentials were found: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or write ~/.aws/credentials"
	case code == "AccessDenied":
		return "the credentials " + origin + " lack the permission: reading needs s3:GetObject and s3:ListBucket, and publishing also s3:PutObject and s3:DeleteObject"
	}
	return ""
}

// plain returns the cause of an error of the SDK. Their texts quote URLs with their
// queries, and all that a credential_process printed.
func plain(err error) error {
	if process, ok := errors.AsType[*processcreds.ProviderError](err); ok {
		if strings.HasPrefix(process.Err.Error(), "parse failed") {
			return errors.New("what credential_process prints is not the JSON that AWS defines")
		}
		return process.Err
	}
	if request, ok := errors.AsType[*url.Error](err); ok {
		if target, err := url.Parse(request.URL); err == nil {
			return fmt.Errorf("%s: %w", target.Host, request.Err)
		}
		return errors.New("the address of the service is not a valid URL")
	}
	if answer, ok := errors.AsType[smithy.APIError](err); ok && answer.ErrorCode() != "" {
		return fmt.Errorf("the service answered %s: %.300s", answer.ErrorCode(), answer.ErrorMessage())
	}
	return err
}
