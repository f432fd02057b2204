package pgp

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/deltafs/deltafs/internal/base/textfile"
)

const (
	beginArmoredMessage = "-----BEGIN PGP MESSAGE-----"
	// maxMessageSize bounds what a compressed message expands to.
	maxMessageSize = 16 << 20
)

// parseMessage takes apart what gpg --armor --sign writes.
func parseMessage(data []byte) (*Cleartext, error) {
	blocks, err := dearmor(data[bytes.Index(data, []byte(beginArmoredMessage)):])
	// The armor's own lines are in Outside too, where they match nothing.
	c := &Cleartext{Outside: data}
	if err == nil {
		err = c.readPackets(blocks[0], true)
	}
	if err == nil && c.covered.data == nil {
		err = errors.New("it holds no text, or is encrypted")
	}
	if err != nil {
		return nil, fmt.Errorf("%w: the armored message is unreadable: %w", ErrBadSignature, err)
	}
	c.Text = textfile.Decode(c.covered.data)
	return c, nil
}

func (c *Cleartext) readPackets(packets []byte, outermost bool) error {
	for reader := packet.NewOpaqueReader(bytes.NewReader(packets)); ; {
		raw, err := reader.Next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
		case raw.Tag == tagSignature:
			signatures := bytes.NewBuffer(c.signature)
			err = raw.Serialize(signatures)
			c.signature = signatures.Bytes()
		case raw.Tag == tagLiteral:
			err = c.readText(raw)
		case raw.Tag == tagCompressed && outermost:
			return c.readCompressed(raw)
		}
		if err != nil {
			return err
		}
	}
}

func (c *Cleartext) readText(raw *packet.OpaquePacket) (err error) {
	literal := parseAs[*packet.LiteralData](raw)
	if literal == nil || c.covered.data != nil {
		return errors.New("its text is damaged, or there are several")
	}
	c.covered.label = literal
	c.covered.data, err = io.ReadAll(literal.Body)
	return err
}

func (c *Cleartext) readCompressed(raw *packet.OpaquePacket) error {
	compressed := parseAs[*packet.Compressed](raw)
	if compressed == nil {
		return errors.New("its compression is unknown")
	}
	packets, err := io.ReadAll(io.LimitReader(compressed.Body, maxMessageSize+1))
	if err != nil {
		return err
	}
	if len(packets) > maxMessageSize {
		return fmt.Errorf("it expands past the limit of %d MiB", maxMessageSize>>20)
	}
	return c.readPackets(packets, false)
}
