package pgp

import (
	"bytes"
	"fmt"
	"io"
	"regexp"

	"github.com/ProtonMail/go-crypto/openpgp/clearsign"

	"github.com/deltafs/deltafs/internal/base/textfile"
)

const (
	beginMessage   = "-----BEGIN PGP SIGNED MESSAGE-----"
	beginSignature = "-----BEGIN PGP SIGNATURE-----"
)

var trailingSpace = regexp.MustCompile(`(?m)[ \t]+$`)

// Cleartext is a text file that may be clearsigned, or signed as an armored message.
type Cleartext struct {
	// Text is what the signature covers, or the whole of an unsigned file.
	Text []byte
	// Outside is all that anyone can change without harm to the signature: armor
	// headers, and whatever comes before and after the message.
	Outside []byte

	covered   document
	signature []byte
}

// ParseCleartext takes a file apart, whatever its encoding and line ends. It
// checks no signature.
func ParseCleartext(data []byte) (*Cleartext, error) {
	data = textfile.Decode(data)
	before, message, found := bytes.Cut(data, []byte(beginMessage))
	if !found && bytes.Contains(data, []byte(beginArmoredMessage)) {
		return parseMessage(data)
	}
	if !found {
		return &Cleartext{Text: data}, nil
	}
	// No signature covers the spaces at the ends of lines, and the library trips on them.
	message = trailingSpace.ReplaceAll(message, nil)
	// The library refuses any header but Hash, which it then ignores.
	header, body, _ := bytes.Cut(message, []byte("\n\n"))
	_, trailer, found := bytes.Cut(body, []byte("\n"+beginSignature))
	if !found {
		return nil, fmt.Errorf("%w from the end of the signed text: the file is cut short or stripped", ErrUnsigned)
	}
	block, _ := clearsign.Decode(append([]byte(beginMessage+"\n\n"), body...))
	if block == nil {
		return nil, fmt.Errorf("%w: its armor is malformed or cut short", ErrBadSignature)
	}
	signature, err := io.ReadAll(block.ArmoredSignature.Body)
	if err != nil {
		return nil, fmt.Errorf("%w: its armor is malformed: %w", ErrBadSignature, err)
	}
	return &Cleartext{
		Text:      block.Plaintext,
		Outside:   bytes.Join([][]byte{before, header, trailer}, []byte("\n")),
		covered:   document{block.Bytes, cleartextLabel},
		signature: signature,
	}, nil
}

// Signed reports whether the file carries a signature, good or not.
func (c *Cleartext) Signed() bool { return len(c.signature) > 0 }

// Verify checks the signature over c.Text, as [Keyring.VerifyDetached] does.
func (k *Keyring) Verify(c *Cleartext) (Signature, error) {
	return k.verifyAny(c.covered, c.signature)
}
