// Package bucket turns requests for s3:// URLs into signed ones to a store. The endpoint,
// region and credentials are those that AWS's SDK finds in its variables and files.
// Instance metadata is asked only if the profile names it.
package bucket

import (
	"errors"
	"net/url"
	"path"
	"strings"
)

// Scheme is that of a location in object storage.
const Scheme = "s3"

// IsLocation reports whether location is meant for [Parse].
func IsLocation(location string) bool {
	return strings.HasPrefix(strings.ToLower(location), Scheme+"://")
}

// Location is s3://BUCKET/PREFIX, which may end in ?profile=NAME.
type Location struct {
	Bucket string
	// Prefix has no slash at either end.
	Prefix string
	// Profile overrides the variables, so that one machine can use several stores.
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
	case !isLabel(strings.ReplaceAll(u.Host, ".", "")):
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

// isLabel reports whether name is fit to be part of a host name and a signature.
func isLabel(name string) bool {
	return name != "" && strings.Trim(strings.ToLower(name), "abcdefghijklmnopqrstuvwxyz0123456789_-") == ""
}
