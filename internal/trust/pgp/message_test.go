package pgp

import (
	"bytes"
	"errors"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
)

func TestArmoredMessageByGnuPG(t *testing.T) {
	key := gnupg.NewKey(t)
	sign := func(data []byte, args ...string) []byte { return key.GPG(data, append(args, "--armor", "--sign")...) }
	good := sign([]byte(text), "--comment=Current: a-1")
	plain := packetsOf(t, key.GPG([]byte(text), "--compress-algo=none", "--sign"))
	armored := func(packets ...*packet.OpaquePacket) []byte {
		data, err := enarmor("PGP MESSAGE", "", join(t, packets...))
		testenv.Check(t, err)
		return data
	}
	for name, test := range map[string]struct {
		signed []byte
		want   error
	}{
		"compressed":  {good, nil},
		"bzip2":       {sign([]byte(text), "--compress-algo=bzip2"), nil},
		"text mode":   {sign([]byte(text), "--textmode"), nil},
		"CRLF":        {replace(good, "\n", "\r\n"), nil},
		"UTF-16":      {utf16(good), nil},
		"plain":       {armored(plain...), nil},
		"edited":      {armored(plain[0], spoiled(plain[1]), plain[2]), ErrBadSignature},
		"second text": {armored(plain[0], spoiled(plain[1]), plain[1], plain[2]), ErrBadSignature},
		"cut short":   {good[:len(good)-40], ErrBadSignature},
		"bomb":        {sign(make([]byte, maxMessageSize+1)), ErrBadSignature},
		"unsigned":    {key.GPG([]byte(text), "--armor", "--store"), ErrUnsigned},
	} {
		if _, err := verify(key.Keyring, test.signed); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
	if parsed, err := ParseCleartext(good); err != nil || !bytes.Contains(parsed.Outside, []byte("Current: a-1")) {
		t.Errorf("the comment is lost: %v", err)
	}
}

func FuzzArmoredMessage(f *testing.F) {
	f.Add([]byte("\xcb\x07b\x00\x00\x00\x00\x00a"))
	f.Add([]byte("\xa3\x00\xcb\x07b\x00\x00\x00\x00\x00a"))
	f.Fuzz(func(t *testing.T, packets []byte) {
		data, err := enarmor("PGP MESSAGE", "", packets)
		testenv.Check(t, err)
		if parsed, err := ParseCleartext(data); err == nil && len(parsed.covered.data) > max(len(packets), maxMessageSize) {
			t.Errorf("%d bytes became %d", len(packets), len(parsed.covered.data))
		}
	})
}
