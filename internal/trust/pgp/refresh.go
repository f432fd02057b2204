package pgp

import (
	"bytes"
	"crypto/sha1"
	"encoding/base32"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/ProtonMail/go-crypto/openpgp"

	"github.com/deltafs/deltafs/internal/base/durable"
)

// MaxUpdateSize bounds the keys that a mirror or a Web Key Directory sends.
const MaxUpdateSize = 2 << 20

// Refresh takes from a key file, which anyone may have written, what the keyring's own
// primary keys have signed: expiries, subkeys and revocations. It saves the keys that
// changed in dir, for [Keyring.Recall], and returns their fingerprints.
func (k *Keyring) Refresh(data []byte, dir string) (changed []string, err error) {
	m := merger{keys: k.keys, closed: true}
	_ = m.readFile(data) // The sound parts count.
	for _, key := range k.keys {
		if !m.changed[key] {
			continue
		}
		var packets bytes.Buffer
		if err := errors.Join(key.Serialize(&packets), os.MkdirAll(dir, 0o700), durable.Sync(filepath.Dir(dir))); err != nil {
			return nil, err
		}
		if err := durable.WriteFile(savedPath(dir, key), packets.Bytes(), 0o600); err != nil {
			return nil, err
		}
		changed = append(changed, fingerprint(key))
	}
	return changed, nil
}

// Recall applies what earlier refreshes have saved in dir.
func (k *Keyring) Recall(dir string) error {
	for _, key := range k.keys {
		data, err := os.ReadFile(savedPath(dir, key))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return fmt.Errorf("reading a refreshed key: %w", err)
		}
		_ = (&merger{keys: openpgp.EntityList{key}, closed: true}).readFile(data)
	}
	return nil
}

func savedPath(dir string, key *openpgp.Entity) string {
	return filepath.Join(dir, fingerprint(key)+".gpg")
}

// Address is a mail address under which a Web Key Directory may publish a key.
type Address struct{ local, domain string }

var zbase32 = base32.NewEncoding("ybndrfg8ejkmcpqxot1uwisza345h769")

var addressPattern = regexp.MustCompile(`(?:^|<)([^\s<>@]+)@((?:[A-Za-z0-9-]+\.)+[A-Za-z][A-Za-z0-9-]*)>?$`)

// maxAddresses bounds the directories that a refresh asks.
const maxAddresses = 8

// Addresses lists a few addresses of the keys that are not revoked, the given signer's first.
func (k *Keyring) Addresses(signer string) (all []Address) {
	keys := k.keys
	if own := k.find(signer); own != nil {
		keys = append(openpgp.EntityList{own}, keys...)
	}
	for _, key := range keys {
		for _, name := range slices.Sorted(maps.Keys(key.Identities)) {
			m := addressPattern.FindStringSubmatch(name)
			if m == nil || len(key.Revocations)+len(key.Identities[name].Revocations) > 0 {
				continue
			}
			if address := (Address{m[1], strings.ToLower(m[2])}); len(all) < maxAddresses && !slices.Contains(all, address) {
				all = append(all, address)
			}
		}
	}
	return all
}

func (a Address) String() string { return a.local + "@" + a.domain }

// Lookup returns the directories in which to look for the address's keys, by the
// advanced method and then by the direct one, and the name of the file in them.
func (a Address) Lookup() (dirs []string, name string) {
	const path = "/.well-known/openpgpkey/"
	lower := strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r - 'A' + 'a'
		}
		return r
	}, a.local)
	sum, end := sha1.Sum([]byte(lower)), "hu?l="+url.QueryEscape(a.local)
	return []string{"https://openpgpkey." + a.domain + path + a.domain + "/" + end, "https://" + a.domain + path + end}, zbase32.EncodeToString(sum[:])
}
