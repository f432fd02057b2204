package fetch

import (
	"crypto/sha256"
	"fmt"
	"io"
	"regexp"
)

const (
	// sampleSize reaches the dates of an ISO image at a file's start, and the tables of a
	// SquashFS at its end.
	sampleSize = 40 << 10
	// maxSamples bounds the cache of their hashes, in bytes.
	maxSamples = 256 << 10
)

// sampledValidator is the hashes of a copy's place, of its ETag or date, and of a sample.
var sampledValidator = regexp.MustCompile(`^([0-9a-f]{16})-([0-9a-f]{16})-([0-9a-f]{16})$`)

func shortHash(text string) string { return fmt.Sprintf("%.8x", sha256.Sum256([]byte(text))) }

// Validator returns what tells this copy of the file from others, for [Part.Matches]. That
// is the server's ETag or date, and may be empty.
//
// An ETag means nothing at another URL. So behind a redirect, or among several mirrors,
// the validator also covers a sample of the bytes, which takes up to two requests. It is
// then made of hexadecimal digits and hyphens.
func (p *Part) Validator() (validator string, sampled bool) {
	if from := p.copy; from.source.hasPeers || from.redirect != "" {
		if sample, err := p.sample(); err == nil {
			return shortHash(from.source.String()) + "-" + shortHash(from.validator) + "-" + sample, true
		}
	}
	return p.copy.validator, false
}

// Matches reports whether the part seems to be of the file that validator was made for:
// by its ETag or date if both come from one place, and otherwise by a sample.
func (p *Part) Matches(validator string) bool {
	fields := sampledValidator.FindStringSubmatch(validator)
	if fields == nil {
		return p.copy.validator == validator
	} else if fields[1] == shortHash(p.copy.source.String()) {
		return fields[2] == shortHash(p.copy.validator)
	}
	sample, err := p.sample()
	return err == nil && sample == fields[3]
}

// sample hashes the size and both ends of the very copy that the part comes from.
func (p *Part) sample() (string, error) {
	from, client := p.copy, p.stream.client
	if from.size == unknown || from.rangeIgnored {
		return "", errBadRange
	}
	return client.samples.Get(fmt.Sprintln(from.source, from.size, from.validator), func() (string, error) {
		hash, length := sha256.New(), min(sampleSize, from.size)
		for _, start := range []int64{0, from.size - length} {
			want := request{start: start, end: start + length}
			s := &stream{ctx: p.stream.ctx, client: client, mirrors: failover{{mirror: from.source}}, want: want, size: from.size, limit: from.size}
			_, err := io.Copy(hash, s)
			if _ = s.Close(); err != nil {
				return "", err
			} else if s.origin != nil && s.origin.validator != from.validator {
				return "", errChanging
			}
		}
		return shortHash(fmt.Sprintf("%d %d", from.size, hash.Sum(nil))), nil
	})
}
