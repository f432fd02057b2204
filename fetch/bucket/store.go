package bucket

import (
	"errors"
	"net"
	"net/url"
	"strings"

	"github.com/aws/smithy-go/encoding/httpbinding"
)

// store is where buckets are served.
type store struct {
	// endpoint is nil for AWS itself.
	endpoint *url.URL
	region   string
	// addressing is "path", "virtual", or anything else for the usual choice.
	addressing      string
	fips, dualStack bool
}

func parseEndpoint(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || strings.ContainsAny(text, "@?#") {
		return nil, errors.New("the S3 endpoint, from AWS_ENDPOINT_URL or endpoint_url, must be http://HOST or https://HOST, with no user or query")
	}
	return &url.URL{Scheme: u.Scheme, Host: u.Host, Path: strings.TrimRight(u.Path, "/")}, nil
}

// address returns the endpoint, or that of AWS for the region.
func (s store) address() url.URL {
	if s.endpoint != nil {
		return *s.endpoint
	}
	service, domain := "s3", "amazonaws.com"
	if s.fips {
		service += "-fips"
	}
	if s.dualStack {
		service += ".dualstack"
	}
	if strings.HasPrefix(s.region, "cn-") {
		domain = "amazonaws.com.cn"
	} else if strings.HasPrefix(s.region, "eusc-") {
		domain = "amazonaws.eu"
	}
	return url.URL{Scheme: "https", Host: service + "." + s.region + "." + domain}
}

// inHostName reports whether a bucket is named in the host, and not in the path.
// A certificate's wildcard does not cover a name with dots.
func (s store) inHostName(bucket string) bool {
	if s.addressing == "virtual" {
		return s.endpoint == nil || net.ParseIP(s.endpoint.Hostname()) == nil
	}
	return s.addressing != "path" && s.endpoint == nil && !strings.ContainsAny(bucket, "._") && bucket == strings.ToLower(bucket)
}

// locate returns the address of an s3:// URL, escaped as a signature needs it.
func (s store) locate(object *url.URL) *url.URL {
	u, query := s.address(), object.Query()
	if s.inHostName(object.Host) {
		u.Host = object.Host + "." + u.Host
	} else {
		u.Path += "/" + object.Host
	}
	u.Path += "/" + strings.TrimPrefix(object.Path, "/")
	query.Del("profile")
	u.RawPath, u.RawQuery = httpbinding.EscapePath(u.Path, false), strings.ReplaceAll(query.Encode(), "+", "%20")
	return &u
}
