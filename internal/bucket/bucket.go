// Package bucket says where an s3:// location is and how to get in, from the
// variables and files that AWS's own tools use. It never asks an instance metadata
// service.
package bucket

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"path"
	"strings"

	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// Scheme is that of a location in object storage.
const Scheme = "s3"

// DefaultRegion is the one that stores without regions expect in a signature.
const DefaultRegion = "us-east-1"

// IsLocation reports whether location is meant for [Parse].
func IsLocation(location string) bool {
	return strings.HasPrefix(strings.ToLower(location), Scheme+"://")
}

// Location is s3://BUCKET/PREFIX, which may end in ?profile=NAME.
type Location struct {
	Bucket string
	// Prefix has no slash at either end.
	Prefix  string
	Profile string
}

// Parse reads a location. No error quotes it, since it may hold a secret.
func Parse(location string) (Location, error) {
	u, err := url.Parse(strings.TrimSpace(location))
	switch {
	case err != nil:
		return Location{}, errors.New("it is not a valid URL: percent-encode special characters")
	case u.User != nil:
		return Location{}, errors.New("it takes no credentials; they come from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or ~/.aws/credentials")
	case u.Port() != "" || s3utils.CheckValidBucketName(u.Host) != nil:
		return Location{}, errors.New("write s3://BUCKET/PREFIX; a store's own address goes in AWS_ENDPOINT_URL")
	}
	query := u.Query()
	l := Location{Bucket: u.Host, Prefix: strings.Trim(path.Clean("/"+u.Path), "/"), Profile: query.Get("profile")}
	if query.Del("profile"); len(query) > 0 {
		return l, errors.New("its query may only be profile=NAME")
	}
	return l, nil
}

func (l Location) String() string { return Scheme + "://" + path.Join(l.Bucket, l.Prefix) }

// Store is where buckets are served.
type Store struct {
	// Endpoint is nil for AWS itself.
	Endpoint *url.URL
	// Region is empty when nothing names one.
	Region string
	// Addressing is "path", "virtual", or anything else for the usual choice.
	Addressing string
	CAFile     string
}

// IsRegion reports whether name is fit to be part of a host name and a signature.
func IsRegion(name string) bool {
	return name != "" && strings.Trim(strings.ToLower(name), "abcdefghijklmnopqrstuvwxyz0123456789_-") == ""
}

// Address returns the endpoint, or that of AWS for the region.
func (s Store) Address() url.URL {
	if s.Endpoint != nil {
		return *s.Endpoint
	}
	domain := "amazonaws.com"
	if strings.HasPrefix(s.Region, "cn-") {
		domain += ".cn"
	}
	return url.URL{Scheme: "https", Host: "s3." + cmp.Or(s.Region, DefaultRegion) + "." + domain}
}

// InHostName reports whether a bucket is named in the host, and not in the path.
// A certificate's wildcard does not cover a name with dots.
func (s Store) InHostName(bucket string) bool {
	if s.Addressing == "virtual" {
		return s.Endpoint == nil || net.ParseIP(s.Endpoint.Hostname()) == nil
	}
	return s.Addressing != "path" && s.Endpoint == nil && !strings.ContainsAny(bucket, "._") && bucket == strings.ToLower(bucket)
}

// URL returns the address of an object, escaped as a signature needs it.
func (s Store) URL(bucket, key string) *url.URL {
	u := s.Address()
	if u.Path = "/" + key; s.InHostName(bucket) {
		u.Host = bucket + "." + u.Host
	} else {
		u.Path = "/" + bucket + u.Path
	}
	u.RawPath = s3utils.EncodePath(u.Path)
	return &u
}

func parseEndpoint(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil || strings.Trim(u.Path, "/") != "" {
		return nil, errors.New("the S3 endpoint, from AWS_ENDPOINT_URL or endpoint_url, must be http://HOST or https://HOST, with a port but no path")
	}
	return &url.URL{Scheme: u.Scheme, Host: u.Host}, nil
}

// Explain returns the cause and remedy for the code of a store's error, or "".
func (a *Account) Explain(code string) string {
	_, origin, _ := a.credentials()
	switch {
	case code == "NoSuchBucket":
		return fmt.Sprintf("the bucket %s does not exist: check its name and the endpoint, or create it", a.Bucket)
	case code == "InvalidAccessKeyId":
		return "the credentials are wrong: the store does not know the access key in " + origin
	case code == "SignatureDoesNotMatch":
		return "the credentials are wrong: the secret key in " + origin + " is not that of the access key"
	case strings.Contains(code, "Token"):
		return "the credentials have expired or are wrong: renew the session token in " + origin
	case code == "RequestTimeTooSkewed":
		return "this machine's clock is too far from the store's: set it"
	case code == "PermanentRedirect", code == "AuthorizationHeaderMalformed":
		return "the bucket is in another region: set AWS_REGION"
	case code == "AccessDenied" && origin == "":
		return "no credentials were found: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or write ~/.aws/credentials"
	case code == "AccessDenied":
		return "the credentials in " + origin + " lack the permission: reading needs s3:GetObject and s3:ListBucket, and publishing also s3:PutObject and s3:DeleteObject"
	}
	return ""
}
